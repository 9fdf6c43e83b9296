"""Lazy views of an array: transposed, regrouped, sliced, or with its values mapped."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.grid import within


def native(dtype: Any) -> np.dtype[Any]:
    """`dtype` in native byte order, under its usual name: zarr does not know C's `long long`."""
    name: str = np.dtype(dtype).newbyteorder("=").str
    return np.dtype(name)


@dataclass(frozen=True)
class InMemory:
    samples: Array

    @property
    def shape(self) -> Shape:
        return self.samples.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return native(self.samples.dtype)

    @property
    def chunks(self) -> Shape:
        return (1,) * self.samples.ndim

    def __getitem__(self, box: Box, /) -> Array:
        return np.array(self.samples[box], self.dtype, order="C")


@dataclass(frozen=True)
class BlockInArray:
    """An array of `shape`, of which only `block`, the samples in `box`, can be read."""

    shape: Shape
    box: Box
    block: Array

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.block.dtype

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.shape)

    def __getitem__(self, box: Box, /) -> Array:
        return self.block[within(box, self.box)]


@dataclass(frozen=True)
class Blank:
    """Zeros, to plan with before the samples exist."""

    shape: Shape
    dtype: np.dtype[Any]

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.shape)

    def __getitem__(self, box: Box, /) -> Array:
        return np.zeros(extent(box), self.dtype)


@dataclass(frozen=True)
class Arranged:
    """`base` transposed to `order`, where None adds an axis and one left out has length 1."""

    base: Readable
    order: tuple[int | None, ...]

    @property
    def shape(self) -> Shape:
        return self._pick(self.base.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.base.dtype

    @property
    def chunks(self) -> Shape:
        return self._pick(self.base.chunks)

    def _pick(self, sizes: Shape) -> Shape:
        return tuple(1 if axis is None else sizes[axis] for axis in self.order)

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


@dataclass(frozen=True)
class Regrouped:
    """`base` with its first `count` axes replaced by `outer`, which holds as many planes."""

    base: Readable
    count: int
    outer: Shape

    @property
    def shape(self) -> Shape:
        return self.outer + self.base.shape[self.count :]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.base.dtype

    @property
    def chunks(self) -> Shape:
        # A stored chunk of several planes spans the fastest of the new axes.
        room, sizes = math.prod(self.base.chunks[: self.count]), []
        for size in reversed(self.outer):
            sizes.append(min(size, room))
            room = -(-room // size)
        return (*reversed(sizes), *self.base.chunks[self.count :])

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


@dataclass(frozen=True)
class Colored:
    """The colours that the palette indices of `base` stand for, along a new last axis."""

    base: Readable
    palette: Array

    @property
    def shape(self) -> Shape:
        return (*self.base.shape, self.palette.shape[1])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.palette.dtype

    @property
    def chunks(self) -> Shape:
        return (*self.base.chunks, self.palette.shape[1])

    def __getitem__(self, box: Box, /) -> Array:
        colors: Array = self.palette[:, box[-1]][self.base[box[:-1]]]
        return colors


@dataclass(frozen=True)
class Signed:
    """`base`, whose uint16 samples stand for their value less 32768, as int16."""

    base: Readable

    @property
    def shape(self) -> Shape:
        return self.base.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.int16)

    @property
    def chunks(self) -> Shape:
        return self.base.chunks

    def __getitem__(self, box: Box, /) -> Array:
        return flip_sign_bit(self.base[box])


@dataclass(frozen=True)
class Reinterpreted:
    """The bits of `base`, as another type of the same size."""

    base: Readable
    dtype: np.dtype[Any]

    @property
    def shape(self) -> Shape:
        return self.base.shape

    @property
    def chunks(self) -> Shape:
        return self.base.chunks

    @property
    def is_sequential(self) -> bool:
        return getattr(self.base, "is_sequential", False)

    def __getitem__(self, box: Box, /) -> Array:
        return self.base[box].view(self.dtype)


def flip_sign_bit(samples: Array) -> Array:
    """uint16 to int16 by subtracting 32768, or the reverse."""
    flipped: Array = samples.view(np.uint16) ^ np.uint16(0x8000)
    return flipped.view(np.int16) if samples.dtype.kind == "u" else flipped


@dataclass(frozen=True)
class Selected:
    """The part of `base` at fixed indices along some axes. `indices` has None for the others."""

    base: Readable
    indices: tuple[int | None, ...]

    @property
    def shape(self) -> Shape:
        return self._free(self.base.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.base.dtype

    @property
    def chunks(self) -> Shape:
        return self._free(self.base.chunks)

    def _free(self, sizes: Shape) -> Shape:
        return tuple(n for n, index in zip(sizes, self.indices, strict=True) if index is None)

    def __getitem__(self, box: Box, /) -> Array:
        sides = iter(box)
        full = tuple(next(sides) if i is None else slice(i, i + 1) for i in self.indices)
        return self.base[full].reshape(extent(box))
