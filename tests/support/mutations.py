"""Seeded truncations and bit flips of a small file. STREAMLEV_MUTATIONS sets how many."""

import os
import random
import signal
import tracemalloc
from collections import Counter
from contextlib import contextmanager

import pytest

from streamlev.errors import StreamlevError

COUNT = int(os.environ.get("STREAMLEV_MUTATIONS", 20))

_HANG_CPU_SECONDS = 60
_HUGE_BYTES = 1 << 28


def mutations(data, count=COUNT, within=None):
    """Pairs of a description and damaged bytes. `within` is the range of offsets to damage."""
    offsets = within or range(len(data))
    for seed in range(count):
        chance = random.Random(seed)
        if seed % 4 == 0:
            length = chance.choice(offsets)
            yield f"seed {seed}: cut to {length} bytes", data[:length]
            continue
        flips = [(chance.choice(offsets), chance.randrange(8)) for _ in range(seed % 4)]
        damaged = bytearray(data)
        for offset, bit in flips:
            damaged[offset] ^= 1 << bit
        yield f"seed {seed}: flipped (offset, bit) {flips}", bytes(damaged)


def survives_damage(path, use, count=COUNT, within=None):
    """Call `use()` after each mutation of the file at `path`, and then restore the file.

    A call must return or raise `StreamlevError`, without hanging or allocating 256 MB through
    Python or NumPy. Returns the numbers of "results" and of "errors".
    """
    original, endings = path.read_bytes(), Counter()
    try:
        for description, damaged in mutations(original, count, within):
            path.write_bytes(damaged)
            with _bounded(f"{path.name}, {description}"):
                try:
                    use()
                    endings["results"] += 1
                except StreamlevError:
                    endings["errors"] += 1
    finally:
        path.write_bytes(original)
    return endings


@contextmanager
def _bounded(description):
    # CPU time, so that a busy machine fails nothing.
    handler = signal.signal(signal.SIGPROF, lambda *_: pytest.fail("it hangs"))
    signal.setitimer(signal.ITIMER_PROF, _HANG_CPU_SECONDS)
    tracemalloc.start()
    try:
        yield
        assert (peak := tracemalloc.get_traced_memory()[1]) < _HUGE_BYTES, f"it took {peak} bytes"
    except BaseException as error:
        error.add_note(description)
        raise
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
