"""The median of a box, selected by a network of comparisons for a vector of samples at once."""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel
from streamlev.kernels.simd.rows import copy_row, extend_row
from streamlev.kernels.simd.vectors import lanes_of, load, maximum, minimum, store


@kernel
def box_median(source: Array, result: Array, rz: int, ry: int, rx: int, network: Array) -> None:
    """`network` lists pairs of slots to put in order, and leaves the median in the middle slot."""
    depth, height, width = source.shape
    lanes = lanes_of(result)
    lines = np.empty(((2 * rz + 1) * (2 * ry + 1), width + 2 * rx + lanes), result.dtype)
    slots = np.empty((len(lines) * (2 * rx + 1), lanes), result.dtype)
    medians = np.empty(width + lanes, result.dtype)
    for z in range(depth):
        for y in range(height):
            for line in range(len(lines)):
                near_z = min(max(z - rz + line // (2 * ry + 1), 0), depth - 1)
                near_y = min(max(y - ry + line % (2 * ry + 1), 0), height - 1)
                extend_row(source[near_z, near_y], rx, lines[line])
            for x in range(0, width, lanes):
                _gather(lines, x, 2 * rx + 1, slots)
                _order(slots, network)
                store(medians, x, load(slots, len(slots) // 2 * lanes))
            copy_row(medians, result[z, y])


@inline
def _gather(lines: Array, x: int, span: int, slots: Array) -> None:
    for line in range(len(lines)):
        for shift in range(span):
            samples = load(lines, line * lines.shape[1] + x + shift)
            store(slots, (line * span + shift) * lanes_of(slots), samples)


@inline
def _order(slots: Array, network: Array) -> None:
    for pair in range(len(network)):
        low, high = network[pair, 0] * lanes_of(slots), network[pair, 1] * lanes_of(slots)
        first, second = load(slots, low), load(slots, high)
        store(slots, low, minimum(first, second))
        store(slots, high, maximum(first, second))
