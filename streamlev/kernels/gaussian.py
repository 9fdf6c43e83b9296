"""A separable blur, one output row at a time.

Each sample is `centre + Σ weight·(before + after − 2·centre)`, along z, then y, then x, outermost
pair first. A constant therefore stays exactly constant, and rounding is the same for any block.
"""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel
from streamlev.kernels.simd.arithmetic import load_as
from streamlev.kernels.simd.rows import copy_row, extend_row
from streamlev.kernels.simd.vectors import lanes_of, splat, store


@kernel
def blur(
    source: Array, result: Array, along_z: Array, along_y: Array, along_x: Array, rounded: bool
) -> None:
    """Each `along_*` holds the weights at distance 1, 2, ..., in the float type to work in.

    Rows hold at least a vector of that type.
    """
    depth, height, width = source.shape
    # The rows within reach of the pass along y, already blurred along z.
    ring = np.empty((min(2 * along_y.size + 1, height), width), along_x.dtype)
    line = np.empty(width + 2 * along_x.size, along_x.dtype)
    row = np.empty(width, along_x.dtype)
    in_source = np.empty((along_z.size + 1, 2), np.intp)
    in_ring = np.empty((along_y.size + 1, 2), np.intp)
    in_line = np.empty((along_x.size + 1, 2), np.intp)
    _locate(in_line, along_x.size, line.size, line.size, 1)
    for z in range(depth):
        _locate(in_source, z, depth, depth, height * width)
        ready = 0
        for y in range(height):
            while ready < min(y + along_y.size + 1, height):
                _weigh(source, ready * width, in_source, along_z, ring[ready % len(ring)])
                ready += 1
            _locate(in_ring, y, height, len(ring), width)
            _weigh(ring, 0, in_ring, along_y, row)
            extend_row(row, along_x.size, line)
            _weigh(line, 0, in_line, along_x, row)
            if rounded:
                _round(row)
            copy_row(row, result[z, y])


@inline
def _locate(pairs: Array, centre: int, length: int, period: int, stride: int) -> None:
    """Find the pair at each distance from `centre`, on an axis that is stored modulo `period`."""
    for distance in range(len(pairs)):
        pairs[distance, 0] = max(centre - distance, 0) % period * stride
        pairs[distance, 1] = min(centre + distance, length - 1) % period * stride


@inline
def _weigh(samples: Array, origin: int, pairs: Array, weights: Array, row: Array) -> None:
    for start in range(0, row.size, lanes_of(row)):
        x = min(start, row.size - lanes_of(row))  # The last vector overlaps the one before.
        centre = load_as(row, samples, origin + pairs[0, 0] + x)
        twice, total = centre + centre, splat(row, 0)
        for distance in range(weights.size, 0, -1):
            before = load_as(row, samples, origin + pairs[np.uintp(distance), 0] + x)
            after = load_as(row, samples, origin + pairs[np.uintp(distance), 1] + x)
            total += weights[np.uintp(distance - 1)] * (before + after - twice)
        store(row, x, total + centre)


@inline
def _round(row: Array) -> None:
    for x in range(row.size):
        row[x] = np.rint(row[x])
