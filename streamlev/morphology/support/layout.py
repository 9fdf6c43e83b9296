"""Presenting any array to the leveling kernels as C-contiguous (z, y, x) volumes."""

import math
from typing import Any

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.kernels.simd.vectors import VECTOR_BYTES


class VolumeLayout:
    """Leveled axes go last, and all others merge into one. Ordinary arrays are not copied."""

    def __init__(
        self, shape: Shape, dtype: np.dtype[Any], axes: tuple[int, ...], slopes: Shape
    ) -> None:
        """2D images are stacked into one volume. `slopes` is the shape of the rule's slope."""
        self._dtype = dtype
        lanes = VECTOR_BYTES // dtype.itemsize
        leveled = list(axes)
        if shape[axes[-1]] < lanes:
            # The result does not depend on the order of the axes, and short rows waste lanes. But
            # the kernels can change the slope only from one plane to the next.
            leveled.sort(key=lambda axis: 0 if slopes and slopes[axis] > 1 else shape[axis])
        self._order = [axis for axis in range(len(shape)) if axis not in axes] + leveled
        self._shape = tuple(shape[axis] for axis in self._order)
        self._padding = max(lanes - self._shape[-1], 0)
        self.z_reach = int(len(axes) == 3)
        sizes = [shape[axis] for axis in leveled]
        self._volumes = (-1, *sizes) if self.z_reach else (1, -1, math.prod(sizes[:-1]), sizes[-1])
        self._in_plane = leveled[-2:]

    def per_plane(self, values: Array) -> Array:
        """A (volume, z) array, from one that broadcasts against the data."""
        sizes = zip(self._order, self._shape, strict=True)
        counts = [1 if axis in self._in_plane else size for axis, size in sizes]
        ordered = values.transpose(self._order) if values.ndim else values
        return np.broadcast_to(ordered, counts).reshape(self._volumes[:2]).copy()

    def pack(self, array: Array) -> Array:
        """A (volume, z, y, x) array."""
        volumes = array.transpose(self._order).reshape(self._volumes)
        if self._dtype.kind == "b":
            # A true sample may be any byte but zero.
            volumes = np.minimum(volumes.view(np.uint8), 1)
        if self._padding:
            # Copies of the last column move exactly as it does.
            volumes = np.pad(volumes, [(0, 0)] * 3 + [(0, self._padding)], mode="edge")
        return np.require(volumes, requirements=["C", "ALIGNED"])

    def unpack(self, volumes: Array) -> Array:
        array = volumes[..., : self._shape[-1]].view(self._dtype).reshape(self._shape)
        return np.ascontiguousarray(array.transpose(np.argsort(self._order)))


def aligned_like(array: Array) -> Array:
    """An empty array that starts on a cache line, so that fewer vectors straddle two."""
    raw = np.empty(array.nbytes + VECTOR_BYTES, np.uint8)
    start = -raw.ctypes.data % VECTOR_BYTES
    return raw[start : start + array.nbytes].view(array.dtype).reshape(array.shape)


def read_only(array: Array) -> Array:
    """numba compiles again for read-only arrays, so a kernel's inputs always are."""
    view = array.view()
    view.flags.writeable = False
    return view
