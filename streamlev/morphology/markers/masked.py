"""Any local marker, for data in which NaN means "no sample here".

Each missing voxel first takes the value of a sample near it, as the voxels past an array's edge do.
The marker then sees only real samples, and needs no knowledge of masks.
"""

import math
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.grid import grow, within
from streamlev.kernels.fill import fill_from_nearest
from streamlev.morphology.markers.fitted import FittedMarker
from streamlev.morphology.support.checks import find_nan


class MaskedMarker(FittedMarker):
    def __init__(self, marker: FittedMarker, sample_type: np.dtype[Any]) -> None:
        """`sample_type` is the data's own dtype. Masked integers become floats, to hold NaN."""
        self._marker, self._sample_type, self.reach = marker, sample_type, marker.reach

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        samples = block
        if find_nan(block) is not None:
            # A voxel of the halo may be filled from outside the block.
            wider = grow(box, self.reach, source.shape)
            samples = _filled(source[wider], self.reach)[within(box, wider)]
        samples = np.ascontiguousarray(samples, self._sample_type)
        return self._marker(samples, box, source).astype(block.dtype, copy=False)

    def working_bytes(self, dtype: np.dtype[Any], shape: Shape) -> int:
        return self._marker.working_bytes(dtype, shape) + dtype.itemsize  # The filled block.


def _filled(block: Array, reach: Shape) -> Array:
    """A copy without NaN, filled along x, then y, then z."""
    values = np.array(block, order="C")
    for axis in reversed(range(values.ndim)):
        if reach[axis]:
            lines = values.reshape(-1, values.shape[axis], math.prod(values.shape[axis + 1 :]))
            fill_from_nearest(lines, reach[axis])
    # Voxels that remain NaN are too far from any valid voxel to affect its marker.
    values[np.isnan(values)] = 0
    return values
