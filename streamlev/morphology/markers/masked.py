"""Any local marker, for data in which NaN means "no sample here".

Each missing voxel first takes the value of a sample near it, as the voxels past an array's edge do.
The marker then sees only real samples, and needs no knowledge of masks.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.grid import grow, within
from streamlev.kernels.fill import fill_from_nearest
from streamlev.morphology.markers.fitted import LocalMarker
from streamlev.morphology.support.checks import find_nan


@dataclass(frozen=True, kw_only=True)
class MaskedMarker(LocalMarker):
    sample_type: np.dtype[Any]
    """The data's own dtype. Masked integers travel as floats, which can hold NaN."""

    @classmethod
    def of(cls, marker: LocalMarker, sample_type: np.dtype[Any]) -> "MaskedMarker":
        copies = marker.copies + 1  # The filled block.
        same = marker.needs_box, marker.slice_bytes
        return cls(marker.build, marker.reach, copies, *same, sample_type=sample_type)

    def __call__(
        self, block: Array, box: Box | None = None, source: Readable | None = None
    ) -> Array:
        if find_nan(block) is None:
            samples = block
        elif box is None or source is None:
            samples = _filled(block, self.reach)
        else:
            # A voxel of the halo may be filled from outside the block.
            wider = grow(box, self.reach, source.shape)
            samples = _filled(source[wider], self.reach)[within(box, wider)]
        samples = np.ascontiguousarray(samples, self.sample_type)
        return super().__call__(samples, box).astype(block.dtype, copy=False)


def _filled(block: Array, reach: Shape) -> Array:
    """A copy without NaN, filled along x, then y, then z."""
    values = np.array(block, order="C")
    for axis in reversed(range(values.ndim)):
        if reach[axis]:
            lines = values.reshape(-1, values.shape[axis], math.prod(values.shape[axis + 1 :]))
            fill_from_nearest(lines, reach[axis])
    # What is still missing is too far from any sample to affect its marker.
    values[np.isnan(values)] = 0
    return values
