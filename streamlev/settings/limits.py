"""The limits on input. Each lies well above real data, to catch only damage and mistyping."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from streamlev.errors import InputError

# Stacks.
MAX_AXES = 16
MAX_STACK_BYTES = 2 * 10**15
MAX_AXIS_LENGTH = 1 << 32
MAX_PLANES = 10**8
MAX_CHANNELS = 10**6
MAX_CHUNKS = 10**10
MAX_CHUNK_PADDING_BYTES = 1 << 33
"""How much of a stored chunk may lie outside its array."""
MAX_TILE_PADDING_BYTES = 1 << 27
"""The same for a TIFF's tile."""
MAX_MISSING_PLANES = 2_000_000
"""Planes that a TIFF's metadata declare, and its files do not hold."""

# Video.
MAX_FRAME_SIDE = 16384
MAX_FRAME_PIXELS = 8192 * 8192
FRAME_SIZE_LIMIT = f"the limit is {MAX_FRAME_SIDE} a side, and as many pixels as 8192x8192"
MIN_FPS = Fraction(1, 7 * 24 * 3600)
MAX_FPS = 100_000
"""For `--fps`. A file's own timestamps may lie closer together."""
MAX_SECONDS = 10**9

# Settings and metadata.
MAX_JOB_FILE_BYTES = 1 << 24
MAX_ODD_SPACES = 1000
"""Runs of them in a job file, outside its strings."""
MAX_WORKERS = 100_000
MAX_WHOLE_NUMBER = 10**12
MAX_DIGITS = 308
"""As many as a float can hold."""
MAX_NESTING = 64

_LONG_NUMBER = re.compile(rf"(?<!\d)\d{{{MAX_DIGITS + 1}}}")


def check_shape(name: str, shape: Sequence[int], sample_bytes: int, axes: str = "") -> None:
    """Refuse an array that is too large to be real. `axes` has its letters, if they are known."""
    if len(shape) > MAX_AXES:
        raise InputError(
            f"{name} has {len(shape)} axes, and the limit is {MAX_AXES}; save it with fewer"
        )
    lengths = [int(length) for length in shape]
    if min(lengths, default=0) < 0:
        raise InputError(f"{name} has an axis of negative length; its metadata are damaged")
    named = [(a, length) for a, length in zip(axes, lengths, strict=False) if a.isalpha()]
    for count, limit, unit in (
        (max(lengths, default=0), MAX_AXIS_LENGTH, "samples along an axis"),
        (math.prod(lengths) * sample_bytes, MAX_STACK_BYTES, "bytes"),
        (math.prod(length for a, length in named if a not in "YXS"), MAX_PLANES, "planes"),
        (math.prod(length for a, length in named if a in "CS"), MAX_CHANNELS, "channels"),
    ):
        if count > limit:
            raise InputError(
                f"{name} declares more than {limit:,} {unit}, which is the limit; if its metadata"
                " are not damaged, cut it into parts"
            )


def check_chunks(name: str, shape: Sequence[int], chunks: Sequence[int], sample_bytes: int) -> None:
    padding = (math.prod(chunks) - math.prod(map(min, chunks, shape))) * sample_bytes
    if min(chunks, default=1) < 1 or padding > MAX_CHUNK_PADDING_BYTES:
        raise InputError(f"{name} has chunks of {chunks}; its metadata are damaged")
    if math.prod(-(-size // side) for size, side in zip(shape, chunks, strict=True)) > MAX_CHUNKS:
        raise InputError(
            f"{name} has chunks of {chunks}, and so more than the limit of {MAX_CHUNKS:,};"
            " save it with larger ones"
        )


def check_values(name: str, value: Any) -> None:
    """Refuse settings or JSON that Python could not copy, print or convert to floats."""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        if any(isinstance(item, int) and abs(item) > sys.float_info.max for item in level):
            raise too_many_digits(name)
        tables = (item.values() for item in level if isinstance(item, Mapping))
        lists = (item for item in level if isinstance(item, list | tuple))
        if not (level := [item for items in (*tables, *lists) for item in items]):
            return
    raise nested_too_deeply(name)


def check_setting(name: str, value: Any) -> None:
    """`check_values`, and the same for numbers that are still text."""
    check_values(name, value)
    if isinstance(value, str) and _LONG_NUMBER.search(value):
        raise too_many_digits(name)


def too_many_digits(name: str) -> InputError:
    return InputError(f"{name} has a number of more than {MAX_DIGITS} digits; correct it")


def nested_too_deeply(name: str) -> InputError:
    return InputError(f"{name} has values nested more than {MAX_NESTING} deep; flatten them")
