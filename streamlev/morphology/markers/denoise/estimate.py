"""Telling noise from signal in the DCT of small blocks.

Only elementwise arithmetic, sums and stable sorts are used, which give the same bits on every
processor. BLAS and NumPy's transcendental functions do not.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.kernels.denoise.blocks import BLOCK

_FEWEST_VOXELS = 64
_BIN_VOXELS = 1500
_BINS = 8
_MOST_POWER = 12.0


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II, a frequency to a row. Rounding makes it the same everywhere."""
    rows = [
        [
            math.cos(math.pi * k * (n + 0.5) / size) * math.sqrt((2 if k else 1) / size)
            for n in range(size)
        ]
        for k in range(size)
    ]
    return np.array(rows).round(9).astype(np.float32)


@dataclass(frozen=True)
class Blocks:
    """The blocks of a sample that are not constant. Arrays have one block along their last axis."""

    levels: Array
    """The mean of each."""
    power: Array
    """The squared (z, y, x) DCT coefficients, with 0 for the mean."""
    tied: Array
    """Whether most neighbours in the block are equal."""

    @classmethod
    def of(cls, slabs: Iterable[Array], missing: Callable[[Array], Array] | None) -> Self:
        parts = []
        for slab in slabs:
            absent = ~np.isfinite(slab) if missing is None else missing(slab) | ~np.isfinite(slab)
            blocks = _cut(slab)
            usable = ~_cut(absent).any(axis=(0, 1, 2))
            usable &= (blocks != blocks[:, :1, :1]).any(axis=(0, 1, 2))
            parts.append(blocks[..., usable])
        blocks = np.concatenate(parts, axis=-1)
        count = math.prod(blocks.shape[:3])
        ties = (blocks[:, :, 1:] == blocks[:, :, :-1]).sum(axis=(0, 1, 2))
        power = blocks.astype(np.float64)
        levels = power.sum(axis=(0, 1, 2)) / count
        power -= levels
        for axis in range(3):
            power = _transform(power, axis)
        power *= power
        return cls(levels, power, ties > count / 2)


def _cut(slab: Array) -> Array:
    depth, height, width = slab.shape
    rows, columns = min(height, BLOCK), min(width, BLOCK)
    cropped = slab[:, : height // rows * rows, : width // columns * columns]
    split = cropped.reshape(depth, height // rows, rows, width // columns, columns)
    return split.transpose(0, 2, 4, 1, 3).reshape(depth, rows, columns, -1)


def _transform(blocks: Array, axis: int) -> Array:
    result = np.zeros_like(blocks)
    samples, coefficients = np.moveaxis(blocks, axis, 0), np.moveaxis(result, axis, 0)
    for row, total in zip(dct_matrix(len(samples)), coefficients, strict=True):
        for weight, sample in zip(row, samples, strict=True):
            total += weight * sample
    return result


@dataclass(frozen=True)
class Estimate:
    mean_variance: float
    levels: Array
    variances: Array
    plane_spectrum: Array
    depth_spectrum: Array


def estimate(blocks: Blocks) -> Estimate | None:
    """None if the blocks show no noise, or are too few to tell."""
    shape = blocks.power.shape[:3]
    size = math.prod(shape)
    if size < 4 or blocks.levels.size * size < _FEWEST_VOXELS:
        return None
    rank = _frequency_ranks(shape)
    low, high = (rank > 0) & (rank <= max(size // 4, 1)), rank >= size // 2
    lows, highs = blocks.power[low].mean(axis=0), blocks.power[high].mean(axis=0)
    tilt = lows / np.maximum(highs, 1e-9 * lows)
    noisy = ~(blocks.tied & (tilt > 3))
    if noisy.mean() < 0.25:
        return None
    levels, power, highs, tilt = (
        blocks.levels[noisy],
        blocks.power[..., noisy],
        highs[noisy],
        tilt[noisy],
    )
    knots, variances = _curve(levels, highs, tilt, size)
    if not variances.any():
        return None
    expected = np.maximum(_linear(levels, knots, variances), 1e-6 * variances.max())
    plane, depth = _spectra(power / expected, rank)
    variances = variances / (depth[:, None, None] * plane)[high].mean()
    return Estimate(float(_linear(levels, knots, variances).mean()), knots, variances, plane, depth)


def _linear(levels: Array, knots: Array, values: Array) -> Array:
    """`np.interp`, whose own multiply and add are fused on some processors."""
    result = np.full(levels.shape, values[0])
    for start, width, rise in zip(knots, np.diff(knots), np.diff(values), strict=False):
        result += np.clip((levels - start) / width, 0, 1) * rise
    return result


def _frequency_ranks(shape: Shape) -> Array:
    z, y, x = np.ix_(*(np.arange(size) / size for size in shape))
    order = np.argsort(z * z + y * y + x * x, axis=None, kind="stable")
    return np.argsort(order).reshape(shape)


def _least(values: Array, share: float, fewest: int = 1) -> Array:
    return np.argsort(values, kind="stable")[: max(int(values.size * share), fewest)]


def _bins(levels: Array, fewest: int) -> list[Array]:
    order = np.argsort(levels, kind="stable")
    ordered = levels[order]
    width = (ordered[-1] - ordered[0]) / _BINS
    bins, stop = [], len(order)
    while stop:
        by_width = int(
            np.searchsorted(
                ordered, ordered[stop - 1] - min(width, (ordered[stop - 1] - ordered[0]) / 2)
            )
        )
        start = min(max(by_width, stop - len(order) // _BINS), stop - fewest)
        start = int(np.searchsorted(ordered, ordered[start])) if start >= fewest else 0
        bins.append(order[start:stop])
        stop = start
    return bins[::-1]


def _curve(levels: Array, highs: Array, tilt: Array, size: int) -> tuple[Array, Array]:
    usual = tilt[_least(tilt, 0.3)[-1]]
    rows = []
    for members in _bins(levels, max(_BIN_VOXELS // size, 3)):
        flat = members[tilt[members] <= 2 * usual]
        sure = flat.size >= max(members.size / 4, 2)
        if not sure:
            flat = members[_least(tilt[members], 0.5)]
        flat = flat[highs[flat] <= 4 * np.median(highs[flat])]
        rows.append((levels[flat].mean(), highs[flat].mean(), sure))
    knots, variances, sure = map(np.array, zip(*rows, strict=True))
    if not sure.any():
        sure = variances == variances.min()
    known, values = knots[sure], variances[sure]
    growth = max(values[-1] - 1.1 * values.min(), 0) / (known[-1] - known[values.argmin()] or 1)
    limit = _linear(knots, known, values) + 1.5 * growth * np.maximum(knots - known[-1], 0)
    variances = np.minimum(variances, limit)
    if growth and variances[-1] == variances.max():
        far = 8 * (knots[-1] - knots[0])
        return np.append(knots, knots[-1] + far), np.append(variances, variances[-1] + growth * far)
    return knots, variances


def _spectra(power: Array, rank: Array) -> tuple[Array, Array]:
    depth, rows, columns, _ = power.shape
    z, y, x = np.indices(rank.shape)
    spectrum = np.zeros(rank.shape)
    low = (rank > 0) & (rank <= max(rank.size // 4, 2))
    for half in (0, 1):
        measured = (z + y + x) % 2 == half
        chosen = power[..., _least(power[low & ~measured].sum(axis=0), 0.3, 16)]
        spectrum[measured] = chosen[measured].mean(axis=1)
    fine = _frequency_ranks((1, rows, columns))[0]
    along_z = spectrum[:, fine >= fine.size // 4].mean(axis=1)
    plane = spectrum[depth // 2 :].mean(axis=0)
    if depth > 1:
        along_z[0] = min(along_z[0], along_z[1] * (along_z[1] / along_z[2] if depth > 2 else 1))
    ring = (fine >= 3) & (fine < 8)
    if ring.any():
        plane[fine < 3] = np.minimum(plane[fine < 3], 1.1 * plane[ring].mean())
    if depth == 1:
        plane[0, 0] = plane[(fine > 0) & (fine < 3)].mean()
    plane = np.minimum(plane, _MOST_POWER * np.median(plane))
    return plane / plane.mean(), along_z / along_z.mean()
