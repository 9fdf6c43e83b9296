"""Presenting any array to the leveling kernels as C-contiguous (z, y, x) volumes."""

import math
from typing import Any

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.kernels.simd.vectors import VECTOR_BYTES


class VolumeLayout:
    """Leveled axes go last, and all others merge into one. Ordinary arrays are not copied."""

    def __init__(
        self, shape: Shape, dtype: np.dtype[Any], axes: tuple[int, ...], apart: bool
    ) -> None:
        """2D images are stacked into one volume, unless they must be kept `apart`."""
        self._dtype = dtype
        lanes = VECTOR_BYTES // dtype.itemsize
        # The result does not depend on the order of the axes, and short rows waste lanes.
        leveled = list(axes) if shape[axes[-1]] >= lanes else sorted(axes, key=shape.__getitem__)
        self._order = [axis for axis in range(len(shape)) if axis not in axes] + leveled
        self._shape = tuple(shape[axis] for axis in self._order)
        self._padding = max(lanes - self._shape[-1], 0)
        self.z_reach = int(len(axes) == 3)
        sizes = [shape[axis] for axis in leveled]
        if self.z_reach:
            self._volumes = (-1, *sizes)
        else:
            self._volumes = (*((-1, 1) if apart else (1, -1)), math.prod(sizes[:-1]), sizes[-1])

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
