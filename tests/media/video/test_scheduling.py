"""An encoder leaves the priority of threads as it was."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from streamlev import InputError
from streamlev.media.video.encode.encoder import Encoder
from tests.support.videos import make, needs_ffmpeg, simplify

pytestmark = [
    needs_ffmpeg,
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's scheduler"),
]


@pytest.fixture
def source(tmp_path):
    with ThreadPoolExecutor(1) as spare:
        if spare.submit(os.sched_setscheduler, 0, os.SCHED_FIFO, os.sched_param(99)).exception():
            pytest.skip("needs the right to real-time priority")
    return make(tmp_path / "in.y4m", size="64x64", frames=4)


def policies():
    found = set()
    for thread in Path("/proc/self/task").iterdir():
        with suppress(ProcessLookupError):
            found.add(os.sched_getscheduler(int(thread.name)))
    return found


def test_av1_encodes_at_the_callers_priority(source, tmp_path, monkeypatch):
    callers, while_encoding, flush = os.sched_getscheduler(0), set(), Encoder.flush

    def watched(encoder):
        while_encoding.update(policies())
        return flush(encoder)

    monkeypatch.setattr(Encoder, "flush", watched)
    simplify(source, tmp_path / "out.mp4", codec="av1")
    assert while_encoding == policies() == {callers}


def test_a_refused_av1_option_leaves_the_priority_too(source, tmp_path):
    callers, options = os.sched_getscheduler(0), {"svtav1-params": "tile-rows=99"}
    with pytest.raises(InputError):
        simplify(source, tmp_path / "out.mp4", codec="av1", encoder_options=options)
    assert policies() == {callers}
