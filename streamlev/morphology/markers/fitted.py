"""The marker protocol. A marker is fitted to its data, and is then built a block at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from streamlev.arrays import Array, Box, Frames, Readable, Shape
from streamlev.arrays import whole as whole_box
from streamlev.morphology.support.filtering import Axes, Radius, sizes_along
from streamlev.noise_level import NoiseLevel
from streamlev.settings.options import number, whole

_COMPONENT_TREE_BYTES = 80


@dataclass(frozen=True)
class MarkerContext:
    """What a marker is fitted to: arrays of `ndim` axes, leveled over `axes`."""

    ndim: int
    axes: Axes
    spacing: Sequence[float] | None = None
    """The voxel size along each of `axes`. One sigma or radius counts voxels of the finest."""
    dtype: np.dtype[Any] | None = None
    """The data's type, if it is known. A marker's memory can depend on it."""
    shape: Shape | None = None
    """The shape of the whole array, if it is known."""
    connectivity: int = 1
    depth: int = 8
    """For video, the bits in a sample. Its recipe counts 8-bit levels."""

    def sigmas(self, sigma: float | Sequence[float]) -> tuple[float, ...]:
        """In voxels, for each of the `ndim` axes."""
        return sizes_along("sigma", self._in_voxels(sigma, float), number, self.ndim, self.axes)

    def radii(self, radius: Radius) -> tuple[int, ...]:
        """In whole voxels, for each of the `ndim` axes."""
        rounded = self._in_voxels(radius, lambda size: math.floor(size + 0.5))
        return sizes_along("radius", rounded, whole(0), self.ndim, self.axes)

    def on_axes(self, sizes: Sequence[Any]) -> tuple[Any, ...]:
        """Of one size for each of the `ndim` axes, those of `axes`."""
        return tuple(sizes if self.axes is None else np.take(sizes, self.axes).reshape(-1).tolist())

    def _in_voxels(self, size: Any, convert: Callable[[float], Any]) -> Any:
        """One size as the same length along every axis. Sizes given for each axis are kept."""
        spacing = self.spacing
        if (
            isinstance(size, Sequence)
            or spacing is None
            or not all(0 < s < math.inf for s in spacing)
        ):
            return size
        return tuple(convert(size * (min(spacing) / step)) for step in spacing)


class MarkedFrames(NamedTuple):
    planes: list[Array]
    """The marker of each plane, as (frame, y, x)."""
    noise: list[NoiseLevel]


class FittedMarker(ABC):
    """A marker that looks no farther than `reach` along each axis.

    A block with that much halo therefore gives the same samples as the whole array.
    """

    reach: Shape
    copies: float
    """The most block-sized arrays that it holds at once, its result included."""

    @abstractmethod
    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        """The marker of `block`, which is `source[box]`. The caller may overwrite the result."""

    def working_bytes(self, dtype: np.dtype[Any], shape: Shape) -> int:
        """The most bytes a voxel that a call allocates, for a block of `shape`."""
        return math.ceil(self.copies * dtype.itemsize)

    def identity(self) -> str | None:
        """What decides its samples, besides the recipe and the job's input files."""
        return None

    def as_input(self, source: Readable) -> Readable | None:
        """The whole marker, if the engine should read it like a second input."""
        return None

    def with_input(self, stored: Readable) -> "FittedMarker":
        """This marker, once the engine holds its `as_input` as `stored`."""
        return StoredMarker(stored)

    def of_array(self, array: Array) -> Array:
        """The marker of an array that is all in memory."""
        return self(array, whole_box(array.shape), cast(Readable, array))

    def of_frames(self, planes: Sequence[Frames], wanted: range) -> MarkedFrames:
        """The markers of the `wanted` frames, for each (frame, y, x) plane of a video."""
        made = [self.of_array(np.asarray(p))[wanted.start : wanted.stop].copy() for p in planes]
        return MarkedFrames(made, [NoiseLevel()] * len(wanted))


@dataclass(frozen=True)
class Filter(FittedMarker):
    """A marker that needs nothing but the block."""

    apply: Callable[[Array], Array]
    reach: Shape
    copies: float

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        return self.apply(block)


class StoredMarker(FittedMarker):
    """A marker that exists already, as a file or an array."""

    def __init__(self, array: Readable) -> None:
        self.array, self.reach, self.copies = array, (0,) * len(array.shape), 1

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        return self.array[box]

    def as_input(self, source: Readable) -> Readable:
        return self.array


def fit_whole(marker: Callable[..., Array], context: MarkerContext, **size: float) -> Filter:
    """A marker that follows connected components, and so may look across the whole array."""
    assert context.shape is not None
    assert context.dtype is not None
    apply = partial(marker, **size, connectivity=context.connectivity, axes=context.axes)
    return Filter(apply, context.shape, _COMPONENT_TREE_BYTES / context.dtype.itemsize)


def level_scale(depth: int) -> int:
    """How many levels at `depth` bits make one 8-bit level."""
    return 1 << max(depth - 8, 0)
