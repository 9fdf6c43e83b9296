"""Markers that are ready to be built piece by piece, with what a job must know to plan for them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Frames, Readable, Shape
from streamlev.morphology.support.filtering import Axes, Radius, sizes_along
from streamlev.settings.options import number, whole


@dataclass(frozen=True)
class MarkerContext:
    """What a local marker is planned for: arrays of `ndim` axes, leveled over `axes`."""

    ndim: int
    axes: Axes
    spacing: Sequence[float] | None = None
    """The voxel size along each of `axes`. One sigma or radius counts voxels of the finest."""
    level_scale: int = 1
    """How many of the data's levels make one level of the recipe."""
    dtype: np.dtype[Any] | None = None
    """The data's type, if it is known. A marker's memory can depend on it."""
    shape: Shape | None = None
    """The shape of the whole array, if it is known."""
    noise: object = None
    """The whole array's `StackNoise`, for the markers that need it measured."""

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


@dataclass(frozen=True)
class LocalMarker:
    """A marker that looks no farther than `reach` along each axis.

    A block with that much halo therefore gives the same bits as the whole array.
    """

    build: Callable[..., Array]
    reach: tuple[int, ...]
    copies: float
    """The most arrays like its input that it holds at once."""
    needs_box: bool = False
    """Whether `build` also takes the block's place in the array, as to tell its channels."""
    slice_bytes: tuple[int, float] = (0, 0.0)
    """An axis, and the further bytes that it holds for each voxel of one slice across that axis."""

    def __call__(
        self, block: Array, box: Box | None = None, source: Readable | None = None
    ) -> Array:
        """The marker of `block`, which is `source[box]`, or by default the whole array."""
        if not self.needs_box:
            return self.build(block)
        return self.build(block, box or tuple(slice(0, size) for size in block.shape))

    def working_bytes(self, dtype: np.dtype[Any], shape: Shape | None = None) -> int:
        """The most bytes a voxel that a call allocates, its result included.

        It holds for a block of `shape`, and by default for a single slice.
        """
        axis, extra = self.slice_bytes
        slices = max(shape[axis], 1) if shape else 1
        return math.ceil(self.copies * np.dtype(dtype).itemsize + extra / slices)


@dataclass(frozen=True)
class FrameMarker:
    """Makes the markers of the wanted frames from (frame, y, x) planes.

    It looks `reach` frames either way, and holds at most `copies` of its input, that included.
    """

    make: Callable[[Sequence[Frames], range], list[Array]]
    reach: int
    copies: float

    def __call__(self, planes: Sequence[Frames], wanted: range) -> list[Array]:
        return self.make(planes, wanted)
