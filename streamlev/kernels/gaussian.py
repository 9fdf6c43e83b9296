"""A separable blur, one output row at a time.

Each sample is `centre + Σ weight·(before + after − 2·centre)`, along z, then y, then x, outermost
pair first. A constant therefore stays exactly constant, and no bit depends on where a block starts.
"""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel
from streamlev.kernels.rows import copy_row, extend_row


@kernel
def blur(
    source: Array, result: Array, along_z: Array, along_y: Array, along_x: Array, rounded: bool
) -> None:
    """Each `along_*` holds the weights at distance 1, 2, ..., in the float type to work in."""
    depth, height, width = source.shape
    # The rows that the pass along y can still need, already blurred along z.
    ring = np.empty((min(2 * along_y.size + 1, height), width), along_x.dtype)
    line = np.empty(width + 2 * along_x.size, along_x.dtype)
    total = np.empty(width, along_x.dtype)
    for z in range(depth):
        ready = 0
        for y in range(height):
            while ready < min(y + along_y.size + 1, height):
                _across_planes(source, z, ready, along_z, total, ring[ready % len(ring)])
                ready += 1
            _across_rows(ring, y, height, along_y, total)
            extend_row(total, along_x.size, line)
            _along_row(line, along_x, total)
            if rounded:
                _round(total)
            copy_row(total, result[z, y])


@inline
def _across_planes(
    source: Array, z: int, y: int, weights: Array, centre: Array, total: Array
) -> None:
    copy_row(source[z, y], centre)
    _clear(total)
    for distance in range(weights.size, 0, -1):
        before = source[max(z - distance, 0), y]
        after = source[min(z + distance, len(source) - 1), y]
        _add_pair(total, weights[distance - 1], before, centre, after)
    _add(total, centre)


@inline
def _across_rows(ring: Array, y: int, height: int, weights: Array, total: Array) -> None:
    centre = ring[y % len(ring)]
    _clear(total)
    for distance in range(weights.size, 0, -1):
        before = ring[max(y - distance, 0) % len(ring)]
        after = ring[min(y + distance, height - 1) % len(ring)]
        _add_pair(total, weights[distance - 1], before, centre, after)
    _add(total, centre)


@inline
def _along_row(line: Array, weights: Array, total: Array) -> None:
    reach = weights.size
    centre = line[reach:]
    _clear(total)
    for distance in range(reach, 0, -1):
        before, after = line[reach - distance :], line[reach + distance :]
        _add_pair(total, weights[distance - 1], before, centre, after)
    _add(total, centre)


@inline
def _add_pair(total: Array, weight: float, before: Array, centre: Array, after: Array) -> None:
    real = total.dtype.type
    for x in range(total.size):
        total[x] += weight * ((real(before[x]) + real(after[x])) - (centre[x] + centre[x]))


@inline
def _clear(total: Array) -> None:
    for x in range(total.size):
        total[x] = 0


@inline
def _add(total: Array, row: Array) -> None:
    for x in range(total.size):
        total[x] += row[x]


@inline
def _round(total: Array) -> None:
    for x in range(total.size):
        total[x] = np.rint(total[x])
