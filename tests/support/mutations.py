"""Seeded damage to a small file. STREAMLEV_MUTATIONS sets how many."""

import os
import random
import re
import signal
import tracemalloc
from collections import Counter
from contextlib import contextmanager

import pytest

from streamlev.errors import StreamlevError

COUNT = int(os.environ.get("STREAMLEV_MUTATIONS", 20))

_HANG_CPU_SECONDS = 60
_HUGE_BYTES = 1 << 28

_NUMBER = re.compile(rb"\d+(?:\.\d+)?")
_WORD = re.compile(rb"[A-Za-z_]+")
_FIELD = re.compile(rb'"[^"]*"|\[[^][]*]|\{[^{}]*}|<[^<>]*>|[^\s=:,]+')
_ODD_NUMBERS = (
    b"0 1 -1 3 0.5 255 65536 100000000 2147483647 4294967296 1e300 1e-320 nan inf".split()
)
_ODD_NUMBERS += [b"9" * 20, b"9" * 400, b"9" * 5000]
_ODD_FIELDS = [
    b"",
    b'""',
    b"null",
    b"true",
    b"[]",
    b"{}",
    b"[[1]]",
    b"7",
    b'"\\u0000"',
    "²".encode(),
]
_ODD_WORDS = [bytes(4), b"\xff" * 4, b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\0\1", b"\1\0\0\0"]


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


def edits(data, count=COUNT):
    """Like `mutations`, but also with odd numbers and fields, which get past a syntax check."""
    for seed in range(count):
        chance, edited = random.Random(seed), data
        for _ in range(chance.choice((1, 1, 2, 3))):
            edited = _edited(edited, chance) if edited else edited
        yield f"edit seed {seed}", edited


def _edited(data, chance):
    pattern, others = chance.choice(
        [
            *[(_NUMBER, _ODD_NUMBERS)] * 3,
            (_FIELD, _ODD_FIELDS),
            (_FIELD, _FIELD.findall(data)),
            (_WORD, _WORD.findall(data)),
            (None, None),
        ]
    )
    if pattern and (found := list(pattern.finditer(data))):
        start, end = chance.choice(found).span()
        return data[:start] + chance.choice(others) + data[end:]
    return _overwritten(data, chance)


def overwrites(data, count=COUNT):
    """For binary data, whose offsets must stay: extreme integers and random bytes in place."""
    for seed in range(count):
        chance, edited = random.Random(seed), data
        for _ in range(chance.choice((1, 1, 2, 4))):
            edited = _overwritten(edited, chance)
        yield f"overwrite seed {seed}", edited


def _overwritten(data, chance):
    start = chance.randrange(len(data))
    new = chance.choice(_ODD_WORDS) if chance.random() < 0.5 else chance.randbytes(1)
    return (data[:start] + new + data[start + len(new) :])[: len(data)]


def survives(cases, use):
    """Call `use(data)` for each pair of a description and data.

    A call must return or raise `StreamlevError`, without hanging or allocating 256 MB through
    Python or NumPy. Returns the numbers of "results" and of "errors".
    """
    endings = Counter()
    for description, data in cases:
        with _bounded(description):
            try:
                use(data)
                endings["results"] += 1
            except StreamlevError:
                endings["errors"] += 1
    return endings


def survives_damage(path, use, count=COUNT, within=None):
    """`survives`, for mutations of the file at `path`. The file is then restored."""

    def use_damaged(data):
        path.write_bytes(data)
        use()

    original = path.read_bytes()
    cases = ((f"{path.name}, {what}", data) for what, data in mutations(original, count, within))
    try:
        return survives(cases, use_damaged)
    finally:
        path.write_bytes(original)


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
