"""Storing a chunk that has settled further, over its last state."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamlev.arrays import Array, whole
from streamlev.engine.grid import Grid, Position
from streamlev.engine.scratch import ScratchArray, Working
from streamlev.media.locations import is_url

_SLAB_BYTES = 1 << 18


def rewrite_chunk(array: Working, position: Position, old: Array, new: Array) -> None:
    """Turn a chunk of a nested array from `old` into `new`. A kill may leave a mix of the two.

    A file is patched where it differs. Replacing it would make ext4 write all of it to the disk.
    """
    if isinstance(array, ScratchArray) and not is_url(array.location):
        # If this fails, the ordinary way succeeds or explains why not.
        with suppress(OSError):
            _patch(Path(array.location, "c", *map(str, position)), array, old, new)
            return
    if not np.array_equal(old, new):
        array[Grid(array.shape, array.chunks).box_at(position)] = new


def _patch(file: Path, array: ScratchArray, old: Array, new: Array) -> None:
    plane_bytes = math.prod(array.chunks[1:]) * array.dtype.itemsize
    depth = min(max(_SLAB_BYTES // plane_bytes, 1), len(new))
    slab = np.zeros((depth, *array.chunks[1:]), array.dtype)
    with file.open("r+b") as opened:
        for first in range(0, len(new), depth):
            part = new[first : first + depth]
            if not np.array_equal(part, old[first : first + depth]):
                slab[whole(part.shape)] = part
                opened.seek(first * plane_bytes)
                opened.write(slab[: len(part)].data.cast("B"))
