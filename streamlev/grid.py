"""Cutting an array into chunks, and arithmetic on boxes."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from streamlev.arrays import Box, Shape

Position = tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """Chunks numbered in C order. Those at the far ends may be smaller."""

    shape: Shape
    chunks: Shape

    @cached_property
    def counts(self) -> Shape:
        return tuple(-(-size // side) for size, side in zip(self.shape, self.chunks, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, number: int) -> Position:
        position = []
        for count in reversed(self.counts):
            number, index = divmod(number, count)
            position.append(index)
        return tuple(reversed(position))

    def number(self, position: Position) -> int:
        number = 0
        for index, count in zip(position, self.counts, strict=True):
            number = number * count + index
        return number

    def box(self, number: int) -> Box:
        return self.box_at(self.position(number))

    def box_at(self, position: Position) -> Box:
        return tuple(
            slice(index * side, min((index + 1) * side, size))
            for index, side, size in zip(position, self.chunks, self.shape, strict=True)
        )

    def boxes(self) -> Iterator[Box]:
        return map(self.box, range(len(self)))

    def touching(self, box: Box) -> Iterator[Position]:
        """The chunks that share a sample with `box`."""
        sides = zip(box, self.chunks, strict=True)
        return itertools.product(*(range(s.start // n, -(-s.stop // n)) for s, n in sides))


def grow(box: Box, halo: Shape, shape: Shape) -> Box:
    """`box` with its halo, as far as the array goes."""
    return tuple(
        slice(max(side.start - width, 0), min(side.stop + width, size))
        for side, width, size in zip(box, halo, shape, strict=True)
    )


def overlap(first: Box, second: Box) -> Box:
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def within(inner: Box, outer: Box) -> Box:
    """`inner`, counted from the corner of `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )


def layer(axis: int, index: int) -> tuple[slice | int, ...]:
    """The index that picks one layer of an array along `axis`."""
    return (*[slice(None)] * axis, index)


def along(axes: tuple[int, ...], width: int, ndim: int) -> Shape:
    """A halo of `width` along `axes`, and none along the others."""
    return tuple(width * (axis in axes) for axis in range(ndim))


def contiguous_run(shape: Shape, most_samples: int) -> Shape:
    """The largest box of at most `most_samples` that is unbroken in C order."""
    sides = []
    for size in reversed(shape):
        sides.append(max(min(size, most_samples), 1))
        most_samples //= max(size, 1)
    return tuple(reversed(sides))


def cells(box: Box, chunks: Shape) -> Iterator[tuple[Shape, Box, Box]]:
    """Each chunk that meets `box`: its index, and their overlap within it and within `box`."""
    grid = Grid(tuple(side.stop for side in box), chunks)
    for index in grid.touching(box):
        part = overlap(box, chunk := grid.box_at(index))
        yield index, within(part, chunk), within(part, box)


def pieces(box: Box, chunks: Shape) -> Iterator[tuple[Box, Box]]:
    """`box` cut at the borders of chunks: each piece within the array, and within `box`."""
    grid = Grid(tuple(side.stop for side in box), chunks)
    for index in grid.touching(box):
        piece = overlap(box, grid.box_at(index))
        yield piece, within(piece, box)
