"""An array as the graph of neighbours that the kernels for connected sets walk."""

import itertools
import math

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.morphology.support.checks import leveled_axes
from streamlev.morphology.support.filtering import Axes
from streamlev.settings.options import checked, whole


class Graph:
    """Flat indices into a copy with a margin, so that every sample has all its neighbours."""

    def __init__(self, shape: Shape, connectivity: int, axes: Axes) -> None:
        connectivity = checked("connectivity", connectivity, whole(1, 3))
        linked = [axis for axis in leveled_axes(len(shape), axes) if shape[axis] > 1]
        margins = [int(axis in linked) for axis in range(len(shape))]
        self._shape = tuple(n + 2 * margin for n, margin in zip(shape, margins, strict=True))
        self._inside = tuple(slice(1, -1) if margin else slice(None) for margin in margins)
        strides = [math.prod(self._shape[axis + 1 :]) for axis in linked]
        shifts = itertools.product((-1, 0, 1), repeat=len(linked))
        near = [shift for shift in shifts if 0 < np.count_nonzero(shift) <= connectivity]
        self.offsets = np.array([np.dot(shift, strides) for shift in near], np.intp)

    def pack(self, array: Array | int, dtype: type, margin: int = 0) -> Array:
        padded: Array = np.full(self._shape, margin, dtype)
        padded[self._inside] = array
        return padded.ravel()

    def unpack(self, flat: Array) -> Array:
        return flat.reshape(self._shape)[self._inside]

    def in_raster_order(self) -> Array:
        return np.flatnonzero(self.pack(1, bool))

    def from_lowest(self, samples: Array) -> Array:
        """The indices sorted by `samples`; ties keep the raster order."""
        return self.in_raster_order()[np.argsort(samples, axis=None, kind="stable")]
