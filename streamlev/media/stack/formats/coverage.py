"""The mask of a file that holds only some of its frames, tiles or blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Shape, extent


def regions(boxes: Sequence[Box], ndim: int) -> Array:
    """Boxes as the regions of an `Unrecorded`."""
    sides = [[(side.start, side.stop, 1, 1) for side in box] for box in boxes]
    return np.array(sides, np.int64).reshape(-1, ndim, 4)


@dataclass(frozen=True)
class Unrecorded:
    """True outside the regions that a file holds. Planes with the same regions share a layout."""

    shape: Shape
    layout_numbers: Array
    """An index into `layouts` for each place along the first axes."""
    layouts: tuple[Array, ...]
    """Each is (region, axis, 4) over the other axes: a start, a stop, a stride and a block length.

    As in an HDF5 hyperslab, a region takes a block of samples at every stride.
    """

    @classmethod
    def planes(cls, shape: Shape, is_recorded: Array) -> "Unrecorded":
        """Whole planes are missing. `is_recorded` spans the axes outside a plane."""
        plane = tuple(slice(0, size) for size in shape[is_recorded.ndim :])
        layouts = regions([], len(plane)), regions([plane], len(plane))
        return cls(shape, is_recorded.astype(np.uint8), layouts)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool)

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.shape)

    def __getitem__(self, box: Box, /) -> Array:
        count = self.layout_numbers.ndim
        numbers, missing = self.layout_numbers[box[:count]], np.empty(extent(box), bool)
        for number in np.unique(numbers):
            missing[numbers == number] = _outside(self.layouts[number], box[count:])
        return missing


def _outside(layout: Array, window: Box) -> Array:
    starts, stops = np.array([(side.start, side.stop) for side in window]).T
    meets = ((layout[..., 0] < stops) & (layout[..., 1] > starts)).all(axis=1)
    outside = np.ones(extent(window), bool)
    for region in layout[meets]:
        indices = []
        for (start, stop, stride, block), side in zip(region, window, strict=True):
            places = np.arange(max(start, side.start), min(stop, side.stop))
            indices.append(places[(places - start) % stride < block] - side.start)
        if (region[:, 2] <= region[:, 3]).all():
            # Slices are many times faster than lists of indices.
            outside[tuple(slice(at[0], at[-1] + 1) if at.size else slice(0) for at in indices)] = 0
        else:
            outside[np.ix_(*indices)] = False
    return outside
