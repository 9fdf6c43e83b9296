"""Filling runs of NaN from the samples at their ends."""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import lean_kernel


@lean_kernel
def fill_from_nearest(values: Array, reach: int) -> None:
    """Give each NaN the nearest sample along the middle one of three axes, if one is in `reach`."""
    planes, length, width = values.shape
    for plane in range(planes):
        for column in range(width):
            line = values[plane, :, column]
            start = 0
            for stop in range(length + 1):
                if stop < length and np.isnan(line[stop]):
                    continue
                for index in range(start, stop):
                    behind = index - start + 1 if start > 0 else reach + 1
                    ahead = stop - index if stop < length else reach + 1
                    if min(behind, ahead) <= reach:
                        line[index] = line[start - 1] if behind <= ahead else line[stop]
                start = stop + 1
