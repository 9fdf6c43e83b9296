"""What the `video` command does before its libraries have loaded."""

import os
import threading

import pytest

from streamlev import Resources
from streamlev.cli.allocator import fetching_memory
from streamlev.jobs import video_forecast
from streamlev.jobs.video_forecast import expected_bytes
from tests.support import ROOT, run_python

SAMPLE = str(ROOT / "sample_data/street.mp4")


@pytest.fixture(autouse=True)
def roomy_machine(monkeypatch):
    monkeypatch.setattr(video_forecast, "machine_memory", lambda: 16e9)


def grey_clip(path, width, height):
    path.write_bytes(f"YUV4MPEG2 W{width} H{height} F25:1 Cmono\nFRAME\n".encode())
    os.truncate(path, path.stat().st_size + width * height)
    return str(path)


def test_the_forecast_grows_with_the_frame_up_to_a_limit(tmp_path):
    sizes = [(64, 64), (128, 64), (3840, 2160), (7680, 4320)]
    small, double, large, huge = (
        expected_bytes(grey_clip(tmp_path / "in.y4m", *size), Resources()) for size in sizes
    )
    assert 0 < 2 * small == double < large == huge < 500e6


@pytest.mark.parametrize(
    "given", [{"memory": "8GB"}, {"scratch": "named"}, {"scheduler": "tcp://127.0.0.1:1"}]
)
def test_nothing_is_forecast_for_a_job_that_may_need_less(given):
    assert expected_bytes(SAMPLE, Resources(**given)) == 0


def test_nothing_is_forecast_in_a_small_container(monkeypatch):
    monkeypatch.setattr(video_forecast, "machine_memory", lambda: 1e9)
    assert expected_bytes(SAMPLE, Resources()) == 0


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_the_forecast_leaves_pipes_and_bad_input_to_the_job(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "junk.mp4").write_bytes(b"junk" * 99)
    sources = ["-", *(str(tmp_path / name) for name in ("pipe", "junk.mp4", "missing.mp4", "."))]
    assert [expected_bytes(source, Resources()) for source in sources] == [0] * 5


def test_the_forecast_loads_none_of_the_engines_libraries():
    code = """
import sys, streamlev.jobs.video_forecast
print(*{"dask", "numba", "zarr"} & sys.modules.keys())
"""
    assert run_python(code).stdout == "\n"


@pytest.mark.parametrize("size", [0, 50_000_000, 2**60])
def test_fetching_memory_ends_with_its_block_and_hides_no_error(size):
    before = set(threading.enumerate())
    with pytest.raises(ImportError), fetching_memory(size):
        raise ImportError
    assert set(threading.enumerate()) <= before
