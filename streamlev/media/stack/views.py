"""Lazy views of an array: transposed, regrouped, sliced, or with its values mapped."""

import itertools
import math
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.grid import within


def native(dtype: Any) -> np.dtype[Any]:
    """`dtype` in native byte order, under its usual name: zarr does not know C's `long long`."""
    name: str = np.dtype(dtype).newbyteorder("=").str
    return np.dtype(name)


class InMemory:
    def __init__(self, samples: Array) -> None:
        self.samples, self.shape = samples, samples.shape
        self.dtype, self.chunks = native(samples.dtype), (1,) * samples.ndim

    def __getitem__(self, box: Box, /) -> Array:
        return np.array(self.samples[box], self.dtype, order="C")


class BlockInArray:
    """An array of `shape`, of which only `block`, the samples in `box`, can be read."""

    def __init__(self, shape: Shape, box: Box, block: Array) -> None:
        self.box, self.block = box, block
        self.shape, self.dtype, self.chunks = shape, block.dtype, (1,) * len(shape)

    def __getitem__(self, box: Box, /) -> Array:
        return self.block[within(box, self.box)]


class Blank:
    """Zeros, to plan with before the samples exist."""

    def __init__(self, shape: Shape, dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype, self.chunks = shape, dtype, (1,) * len(shape)

    def __getitem__(self, box: Box, /) -> Array:
        return np.zeros(extent(box), self.dtype)


class Arranged:
    """`base` transposed to `order`, where None adds an axis and one left out has length 1."""

    def __init__(self, base: Readable, order: tuple[int | None, ...]) -> None:
        self.base, self.order, self.dtype = base, order, base.dtype
        self.shape = tuple(1 if axis is None else base.shape[axis] for axis in order)
        self.chunks = tuple(1 if axis is None else base.chunks[axis] for axis in order)

    def __getitem__(self, box: Box, /) -> Array:
        sides = dict(zip(self.order, box, strict=True))
        axes = range(len(self.base.shape))
        block = self.base[tuple(sides.get(axis, slice(0, 1)) for axis in axes)]
        return np.ascontiguousarray(arranged_block(block, self.order))


def arranged_block(block: Array, order: tuple[int | None, ...]) -> Array:
    """A view of `block` with its axes in the `order` of an `Arranged`."""
    kept = [axis for axis in order if axis is not None]
    dropped = [axis for axis in range(block.ndim) if axis not in kept]
    shape = [1 if axis is None else block.shape[axis] for axis in order]
    return block.transpose(kept + dropped).reshape(shape)


def reshaped(base: Readable, shape: Shape) -> Readable | None:
    """`base` as `shape`, if the two differ only in axes of length 1."""
    if base.shape == shape:
        return base
    if [size for size in base.shape if size != 1] != [size for size in shape if size != 1]:
        return None
    long_axes = (axis for axis, size in enumerate(base.shape) if size != 1)
    return Arranged(base, tuple(None if size == 1 else next(long_axes) for size in shape))


class Regrouped:
    """`base` with its first `count` axes replaced by `outer`, which holds as many planes."""

    def __init__(self, base: Readable, count: int, outer: Shape) -> None:
        self.base, self.count, self.outer = base, count, outer
        self.shape, self.dtype = outer + base.shape[count:], base.dtype
        # A stored chunk of several planes spans the fastest of the new axes.
        room, sizes = math.prod(base.chunks[:count]), []
        for size in reversed(outer):
            sizes.append(min(size, room))
            room = -(-room // size)
        self.chunks = (*reversed(sizes), *base.chunks[count:])

    def __getitem__(self, box: Box, /) -> Array:
        outer, inner = box[: len(self.outer)], box[len(self.outer) :]
        if not self.count:
            return self.base[inner].reshape(extent(box))
        numbers = np.ravel_multi_index(np.mgrid[outer], self.outer).reshape(-1) if outer else [0]
        places = np.transpose(np.unravel_index(numbers, self.base.shape[: self.count])).tolist()
        block = np.empty((len(places), *extent(inner)), self.dtype)
        # Read each run of consecutive planes at once, so that a chunk is decoded once for it.
        for (*lead, shift), run in itertools.groupby(
            range(len(places)), lambda n: (*places[n][:-1], places[n][-1] - n)
        ):
            rows = list(run)
            start, stop = rows[0], rows[-1] + 1
            sides = (*(slice(i, i + 1) for i in lead), slice(start + shift, stop + shift))
            block[start:stop] = self.base[sides + inner].reshape(-1, *block.shape[1:])
        return block.reshape(extent(box))


class Colored:
    """The colours that the palette indices of `base` stand for, along a new last axis."""

    def __init__(self, base: Readable, palette: Array) -> None:
        self.base, self.palette, self.dtype = base, palette, palette.dtype
        self.shape, self.chunks = (*base.shape, palette.shape[1]), (*base.chunks, palette.shape[1])

    def __getitem__(self, box: Box, /) -> Array:
        colors: Array = self.palette[:, box[-1]][self.base[box[:-1]]]
        return colors


class Signed:
    """`base`, whose uint16 samples stand for their value less 32768, as int16."""

    def __init__(self, base: Readable) -> None:
        self.base, self.shape, self.chunks = base, base.shape, base.chunks
        self.dtype = np.dtype(np.int16)

    def __getitem__(self, box: Box, /) -> Array:
        return flip_sign_bit(self.base[box])


class Reinterpreted:
    """The bits of `base`, as another type of the same size."""

    def __init__(self, base: Readable, dtype: np.dtype[Any]) -> None:
        self.base, self.shape, self.chunks, self.dtype = base, base.shape, base.chunks, dtype
        self.is_sequential: bool = getattr(base, "is_sequential", False)

    def __getitem__(self, box: Box, /) -> Array:
        return self.base[box].view(self.dtype)


def flip_sign_bit(samples: Array) -> Array:
    """uint16 to int16 by subtracting 32768, or the reverse."""
    flipped: Array = samples.view(np.uint16) ^ np.uint16(0x8000)
    return flipped.view(np.int16) if samples.dtype.kind == "u" else flipped


class Selected:
    """The part of `base` at fixed indices along some axes. `indices` has None for the others."""

    def __init__(self, base: Readable, indices: tuple[int | None, ...]) -> None:
        self.base, self.indices, self.dtype = base, indices, base.dtype
        free = [axis for axis, index in enumerate(indices) if index is None]
        self.shape = tuple(base.shape[axis] for axis in free)
        self.chunks = tuple(base.chunks[axis] for axis in free)

    def __getitem__(self, box: Box, /) -> Array:
        sides = iter(box)
        full = tuple(next(sides) if i is None else slice(i, i + 1) for i in self.indices)
        return self.base[full].reshape(extent(box))
