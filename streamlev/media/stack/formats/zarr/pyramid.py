"""The coarser levels of a multiscale image."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import cast

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.grid import pieces
from streamlev.media.stack.formats.zarr.array import NewArray
from streamlev.media.stack.model import Stack
from streamlev.media.stack.views import BlockInArray
from streamlev.media.stack.writer import BoxWriter, Copy

_SMALLEST_SIDE = 64
_PIECE_SAMPLES = 1 << 20


@dataclass(frozen=True)
class Level:
    """`factors` are how many voxels of the level before go into one, along each axis."""

    shape: Shape
    factors: Shape


def halving_levels(stack: Stack) -> list[Level]:
    """Levels down to a thumbnail. A coarse axis is halved only once the others have caught up."""
    shape, levels = stack.array.shape, []
    axes = stack.spatial_axes
    spacing = dict(zip(axes, stack.relative_spacing(axes), strict=True))
    while max(shape[axis] for axis in axes) > _SMALLEST_SIDE:
        finest = min(size for axis, size in spacing.items() if shape[axis] > 1)
        halved = [a for a, size in spacing.items() if shape[a] > 1 and size < finest * math.sqrt(2)]
        factors = tuple(2 if axis in halved else 1 for axis in range(len(shape)))
        shape = tuple(-(-size // factor) for size, factor in zip(shape, factors, strict=True))
        spacing = {axis: size * factors[axis] for axis, size in spacing.items()}
        levels.append(Level(shape, factors))
    return levels


def levels_shaped(shapes: Sequence[Shape]) -> list[Level] | None:
    """The levels after `shapes[0]`, if each is the one before divided by whole numbers."""
    levels = []
    for finer, coarser in itertools.pairwise(shapes):
        if len(finer) != len(coarser):
            return None
        factors = tuple(map(_factor, finer, coarser))
        if 0 in factors:
            return None
        levels.append(Level(coarser, factors))
    return levels


def _factor(finer: int, coarser: int) -> int:
    """The usual factor that gives `coarser`, rounding either way; 0 if none does."""
    fitting = (f for f in (1, 2, 4, 3, 8, 5) if coarser in (finer // f, -(-finer // f)))
    return next(fitting, 0) if coarser else 0


class Shrunk:
    """The mean of each block of `base`, or its first sample if the samples are `categorical`.

    A mean leaves out NaN and the `no_data` value.
    """

    def __init__(
        self, base: Readable, level: Level, categorical: bool, no_data: float | None = None
    ) -> None:
        self.base, self.level, self.categorical, self.no_data = base, level, categorical, no_data
        # A chunk is what comes from one chunk of `base`, or from a row of them if they are small.
        sides = [-(-side // f) for side, f in zip(base.chunks, level.factors, strict=True)]
        for axis in reversed(range(len(sides))):
            room = max(_PIECE_SAMPLES // math.prod((*sides, *level.factors)), 1)
            sides[axis] = min(sides[axis] * room, level.shape[axis])
        self.shape, self.dtype, self.chunks = level.shape, base.dtype, tuple(sides)

    def __getitem__(self, box: Box, /) -> Array:
        # Piece by piece, since all that `box` stands for is many times its size.
        block = np.empty(extent(box), self.dtype)
        for piece, in_box in pieces(box, self.chunks):
            block[in_box] = self._shrink(piece)
        return block

    def _shrink(self, box: Box) -> Array:
        factors = self.level.factors
        sides = zip(box, factors, self.base.shape, strict=True)
        block = self.base[tuple(slice(s.start * f, min(s.stop * f, n)) for s, f, n in sides)]
        if self.categorical:
            return block[tuple(slice(None, None, factor) for factor in factors)]
        wanted = [size * factor for size, factor in zip(extent(box), factors, strict=True)]
        if wanted != list(block.shape):
            padding = [(0, size - has) for size, has in zip(wanted, block.shape, strict=True)]
            block = np.pad(block, padding, mode="edge")
        return _means_of_samples(block, factors, self.no_data)


@dataclass(frozen=True)
class Pyramid:
    """The arrays of a multiscale image: the finest, and one for each of `levels`."""

    arrays: Sequence[NewArray]
    levels: Sequence[Level]
    categorical: bool
    no_data: float | None

    def coarser_levels(self, *, is_resumed: bool) -> Iterator[Copy]:
        """Once the finest level is written, the copies that complete the others."""
        finer, copy = self.arrays[0].finish(), Copy if is_resumed else _CopyMissing
        for number, (array, level) in enumerate(zip(self.arrays[1:], self.levels, strict=True), 1):
            shrunk = Shrunk(finer, level, self.categorical, self.no_data)
            yield copy(f"pyramid level {number}", shrunk, BoxWriter(array, array.chunks))
            finer = array.finish()

    def write(self, box: Box, block: Array, /) -> int:
        """Write a box of the finest level, and every file of a coarser one that lies inside it."""
        checksum = self.arrays[0].write(box, block)
        for (finer, array), level in zip(itertools.pairwise(self.arrays), self.levels, strict=True):
            held = BlockInArray(finer.shape, box, block)
            shrunk = Shrunk(held, level, self.categorical, self.no_data)
            box = tuple(
                map(_files_inside, box, finer.shape, level.factors, array.chunks, array.shape)
            )
            if min(extent(box)) <= 0:
                break
            array.write(box, block := shrunk[box])
        return checksum

    def checksum(self, box: Box, /) -> int:
        return self.arrays[0].checksum(box)


def _files_inside(side: slice, finer_size: int, factor: int, file: int, size: int) -> slice:
    """Along one axis, the run of whole coarser files that is made from `side` alone."""
    stop = size if side.stop == finer_size else side.stop // (factor * file) * file
    return slice(math.ceil(side.start / (factor * file)) * file, min(stop, size))


@dataclass(frozen=True)
class _CopyMissing(Copy):
    """Writes only the missing files. One that this run has written is whole and final."""

    def copy_box(self, box: Box) -> None:
        array = cast(NewArray, self.target.sink)
        for piece, _ in pieces(box, array.chunks):
            if not array.holds(piece):
                array.write(piece, self.source[piece])


def _means_of_samples(block: Array, factors: Shape, no_data: float | None) -> Array:
    """Block means that skip missing voxels. A block with no sample stays missing."""
    present = None
    if no_data is not None or (block.dtype.kind == "f" and np.isnan(block.min())):
        present = ~np.isnan(block) & (block != no_data)
    means = _block_means(block, factors)
    if present is None or present.all():
        return means
    # Whole blocks keep their plain mean, so that no bit depends on how the level is cut up.
    share = _block_means(present.astype(np.float64), factors)
    with np.errstate(invalid="ignore"):
        of_present = _block_means(np.where(present, block, 0).astype(np.float64), factors) / share
    rounded = of_present if block.dtype.kind == "f" else np.floor(of_present + 0.5)
    np.copyto(means, rounded, "unsafe", where=(share > 0) & (share < 1))
    np.copyto(
        means, block[tuple(slice(None, None, factor) for factor in factors)], where=share == 0
    )
    return means


def _block_means(block: Array, factors: Shape) -> Array:
    dtype, count = block.dtype, math.prod(factors)
    if dtype.kind == "f" or dtype.itemsize == 8:
        wide = np.promote_types(dtype, np.float32)
    else:
        itemsize = 2 * dtype.itemsize if count <= 128 else 8
        wide = np.dtype(f"{'i' if dtype.kind == 'i' else 'u'}{itemsize}")
    with np.errstate(over="ignore", invalid="ignore"):
        # Strided sums, an axis at a time, are many times faster than `mean` over small axes.
        for axis, factor in enumerate(factors):
            parts = [block[(*[slice(None)] * axis, slice(i, None, factor))] for i in range(factor)]
            block = reduce(lambda total, part: np.add(total, part, dtype=wide), parts)
        means = block / count if wide.kind == "f" else (block + count // 2) // count
        return np.asarray(means).astype(dtype)
