"""The variance of the noise by brightness, read from the high frequencies of blocks."""

import math

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.blocks import Blocks, bands, frequency_ranks, least
from streamlev.denoising.noise.model import linear

_BINS = 8
_VOXELS_IN_A_BIN = 1500
_TINY = np.finfo(float).tiny
_LEAK = 1.5
"""The high band counts as noise if signal adds no more than this factor to it."""


def variance_curve(blocks: Blocks) -> tuple[Array, Array]:
    """The power of the high band, by brightness."""
    levels, variances, trusted = _by_brightness(blocks)
    # Where signal reaches the high band, the measurement is only an upper limit.
    known, values = levels[trusted], variances[trusted]
    rise, run = values[-1] - 1.1 * values.min(), known[-1] - known[values.argmin()]
    growth = rise / run if rise > 0 else 0
    beyond = 1.5 * growth * np.maximum(levels - known[-1], 0)
    variances = np.minimum(variances, linear(levels, known, values) + beyond)
    if not growth or variances[-1] < variances.max():
        return levels, variances
    # Shot noise goes on growing in objects brighter than any in the sample.
    far = 8 * (levels[-1] - levels[0])
    return np.append(levels, levels[-1] + far), np.append(variances, variances[-1] + growth * far)


def _by_brightness(blocks: Blocks) -> tuple[Array, Array, Array]:
    """For each bin: its level, the power of its high band, and whether that is noise alone."""
    size = math.prod(blocks.shape)
    lows, highs = map(blocks.mean_power, bands(blocks.shape))
    tops = blocks.mean_power(frequency_ranks(blocks.shape) >= size * 3 // 4)
    # Signal tilts a block's spectrum toward low frequencies, so the least tilt is the noise's.
    tilt = lows / np.maximum(highs, 1e-9 * lows + _TINY)
    like_noise = tilt <= 2 * tilt[least(tilt, max(tilt.size * 3 // 10, 1))[-1]]
    rows = []
    for members in _bins(blocks.levels, max(_VOXELS_IN_A_BIN // size, 3)):
        # Choose blocks by their low band: choosing by the high band would bias its power.
        flat = members[least(lows[members], max(members.size // 2, 2))]
        flat = flat[highs[flat] <= 4 * np.median(highs[flat])]
        shares = like_noise[members].mean(), blocks.saturated[members].mean()
        rows.append((blocks.levels[flat].mean(), highs[flat].mean(), tops[flat].mean(), *shares))
    levels, high, top, flat_share, saturated_share = np.array(rows).T
    flat_bins = flat_share > 0.25 if flat_share.max() > 0.25 else high == high.min()
    # Textured objects have no flat block, but their highest frequencies can still be noise alone.
    from_top = top * np.median(high[flat_bins] / (top + 1e-9 * high + _TINY)[flat_bins])
    # Trust that only in brighter bins. Darker ones are often the jagged edge of a blank border.
    trusted = flat_bins | (high <= _LEAK * from_top) & (levels > levels[flat_bins][0])
    variances = np.where(flat_bins, high, np.minimum(high, from_top))
    return levels, _without_humps(variances, saturated_share > 0.1), trusted


def _without_humps(variances: Array, saturated: Array) -> Array:
    """Noise rises or falls with brightness. A peak between two quieter levels is fine texture."""
    darker = np.minimum.accumulate(variances)
    brighter = np.minimum.accumulate(np.where(saturated, np.inf, variances)[::-1])[::-1]
    return np.asarray(np.minimum(variances, 1.2 * np.maximum(darker, brighter)))


def _bins(levels: Array, fewest: int) -> list[Array]:
    """The blocks' indices by rising brightness, in bins that are narrow where blocks are many."""
    order = np.argsort(levels, kind="stable")
    ordered, bins, stop = levels[order], [], len(order)
    while stop:
        top = ordered[stop - 1]
        width = min((ordered[-1] - ordered[0]) / _BINS, (top - ordered[0]) / 2)
        start = max(int(np.searchsorted(ordered, top - width)), stop - len(order) // _BINS)
        start = min(start, stop - fewest)
        # Equal levels share a bin, so that no two knots coincide.
        start = int(np.searchsorted(ordered, ordered[start])) if start >= fewest else 0
        bins.append(order[start:stop])
        stop = start
    return bins[::-1]
