"""Cutting a box at the borders of stored chunks."""

import itertools
from collections.abc import Iterator

from streamlev.arrays import Box, Shape


def cells(box: Box, chunks: Shape) -> Iterator[tuple[Shape, Box, Box]]:
    """Each chunk that meets `box`: its index, and their overlap within it and within `box`."""
    sides = [list(_overlaps(side, size)) for side, size in zip(box, chunks, strict=True)]
    for overlaps in itertools.product(*sides):
        index, in_chunk, in_box = zip(*overlaps, strict=True) if overlaps else ((), (), ())
        yield index, in_chunk, in_box


def pieces(box: Box, chunks: Shape) -> Iterator[tuple[Box, Box]]:
    """`box` cut at the borders of chunks: each piece within the array, and within `box`."""
    for _, _, in_box in cells(box, chunks):
        sides = zip(box, in_box, strict=True)
        yield tuple(slice(a.start + b.start, a.start + b.stop) for a, b in sides), in_box


def _overlaps(side: slice, size: int) -> Iterator[tuple[int, slice, slice]]:
    for index in range(side.start // size, -(-side.stop // size)):
        origin = index * size
        start, stop = max(side.start, origin), min(side.stop, origin + size)
        in_box = slice(start - side.start, stop - side.start)
        yield index, slice(start - origin, stop - origin), in_box
