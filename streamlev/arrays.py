"""The array types that every layer shares."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

Box: TypeAlias = tuple[slice, ...]
"""A region: one slice an axis, each with an explicit start and stop inside the array."""

Planes: TypeAlias = tuple[Array, ...]
"""One video frame as 2D planes. The first carries the most detail, as luma does."""

Frames: TypeAlias = Array | Sequence[Array]
"""One plane of a run of frames: a (frame, y, x) array, or a (y, x) array a frame."""


class Readable(Protocol):
    """An array read a box at a time. It can be pickled, and read from several threads."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def chunks(self) -> Shape:
        """The smallest box that is decoded as a whole: a chunk, a strip or a plane."""

    def __getitem__(self, box: Box, /) -> Array: ...


def whole(shape: Shape) -> Box:
    return tuple(slice(0, size) for size in shape)


def extent(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def bytes_of(array: Array) -> memoryview:
    """An array's bytes in C order. For a contiguous array, that is its own memory."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
