"""Shrinking the DCT of overlapping blocks, in two passes over a plane.

The first pass keeps the coefficients above a threshold. Its result is the *pilot*, from which the
second takes a Wiener gain for each coefficient. In both, a sample is the weighted mean of the
blocks that cover it, and blocks that keep less noise weigh more.

A *lattice* places the blocks: those whose top is in row `y` start at column `lattice[y % 8]`, and
follow side by side. A negative entry leaves the row out. Blocks that would cross an edge are moved
inside, so planes are at least 8 × 8.
"""

from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.denoise.blocks import (
    AREA,
    BLOCK,
    block_sum,
    exceeds,
    load_block,
    neighbour_sum,
    store_block,
)
from streamlev.kernels.denoise.dct import dct, inverse_dct
from streamlev.kernels.jit import inline, lean_kernel
from streamlev.kernels.simd.vectors import lanes_of, load, maximum, splat, store

NEIGHBOUR_SHARE = 0.25
"""How much each of its four neighbours in frequency adds to the pilot's power at a coefficient."""
LEAST_VARIANCE = np.float32(1e-4)
FAINTEST_PILOT = np.float32(0.1)
"""A block whose pilot has less energy than this many variances is dropped without a transform."""

_LIMITS, _PRECISIONS, _FLOORS = (n * AREA for n in range(3))
_ZERO, _ONE = np.float32(0), np.float32(1)


@lean_kernel
def shrink(
    planes: Array,
    height: int,
    width: int,
    lattices: Array,
    curve: Array,
    tables: Array,
    scales: Array,
    origin: tuple[int, int],
    work: Array,
    variances: Array,
) -> None:
    """Denoise the planes of one slab in place: one plane for each frequency along z.

    Args:
        planes: The samples are in the first `height` rows and `width` columns. Each row is a whole
            number of vectors long.
        lattices: One for each pass.
        curve: Rows of knots, variances and gradients. They give a block's noise variance from the
            sum of its samples in the first plane.
        tables: Three 8 × 8 tables for each plane, in the order of `dct`: the squared thresholds and
            the inverse noise powers, both for a variance of 1, and the least gains.
        scales: A factor on the variance for each 8 × 8 cell. Its last row and column repeat.
        origin: The row and column at which the planes start, from the corner of the first cell.
        work: Three planes like those of `planes`. The last two hold zeros, and are left so.
        variances: Room for (2, height + 8, width // 8 + 2) numbers.
    """
    pilot, sums, weights = work[0], work[1], work[2]
    for n in range(len(planes)):
        plane, table = planes[n], tables[n]
        for second in range(2):
            for y in range(1 - BLOCK, height):
                start = lattices[second, y % BLOCK]
                if start < 0:
                    continue
                known = variances[second, y + BLOCK]
                for column in range(0 if start else 1, (width - 1 - start) // BLOCK + 2):
                    x = start + (column - 1) * BLOCK
                    top, left = _inside(y, height), _inside(x, width)
                    index = top * planes.shape[2] + left
                    if n == 0:
                        variance = block_variance(plane, index, curve)
                        variance *= _scale(scales, origin[0] + top, origin[1] + left)
                        known[column] = max(variance, LEAST_VARIANCE)
                    if second:
                        weight = _wiener(plane, pilot, index, known[column], table, sums)
                    else:
                        weight = _threshold(plane, index, known[column], table, sums)
                    _add(weights, index, weight)
            _average(sums, weights, plane if second else pilot)


@inline
def block_variance(plane: Array, index: int, curve: Array) -> Any:
    total, knot = block_sum(load_block(plane, index, plane.shape[1])), 0
    for later in range(1, curve.shape[1]):
        knot += total > curve[0, later]
    return curve[1, knot] + max(total - curve[0, knot], _ZERO) * curve[2, knot]


@inline
def _scale(scales: Array, top: int, left: int) -> Any:
    rows, columns = scales.shape
    return scales[min((top + 4) // BLOCK, rows - 1), min((left + 4) // BLOCK, columns - 1)]


@inline
def _threshold(plane: Array, index: int, variance: Any, table: Array, sums: Array) -> Any:
    coefficients = dct(load_block(plane, index, plane.shape[1]))
    gains = exceeds(coefficients * coefficients, load_block(table, _LIMITS, BLOCK) * variance)
    gains = maximum(gains, load_block(table, _FLOORS, BLOCK))
    kept = block_sum(gains)
    weight = _ONE / (variance * (_ONE + kept))
    if kept:
        _add(sums, index, inverse_dct(coefficients * gains) * weight)
    return weight


@inline
def _wiener(
    plane: Array, pilot: Array, index: int, variance: Any, table: Array, sums: Array
) -> Any:
    guide = load_block(pilot, index, plane.shape[1])
    if not table[2, 0, 0] and block_sum(guide * guide) < FAINTEST_PILOT * variance:
        return _ONE / variance
    guide = dct(guide)
    power = guide * guide * load_block(table, _PRECISIONS, BLOCK)
    power += neighbour_sum(power) * NEIGHBOUR_SHARE
    gains = maximum(power / (power + variance), load_block(table, _FLOORS, BLOCK))
    weight = _ONE / (variance * (_ONE + block_sum(gains * gains)))
    _add(sums, index, inverse_dct(dct(load_block(plane, index, plane.shape[1])) * gains) * weight)
    return weight


@inline
def _add(plane: Array, index: int, amount: Any) -> None:
    pitch = plane.shape[1]
    store_block(plane, index, pitch, load_block(plane, index, pitch) + amount)


@inline
def _inside(start: int, size: int) -> int:
    return min(max(start, 0), size - BLOCK)


@inline
def _average(sums: Array, weights: Array, result: Array) -> None:
    """Also leaves `sums` and `weights` at zero for the next pass."""
    for index in range(0, sums.size, lanes_of(sums)):
        store(result, index, load(sums, index) / load(weights, index))
        store(sums, index, splat(sums, 0))
        store(weights, index, splat(sums, 0))
