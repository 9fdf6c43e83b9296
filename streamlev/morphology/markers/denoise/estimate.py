"""Telling noise from signal in the DCT of small blocks.

Signal lies mostly in low frequencies and in some of the blocks, and noise in all of both. So the
variance is read from high frequencies, and the spectrum from the flattest blocks.

Only elementwise arithmetic, sums and stable sorts are used, which give the same bits on every
processor. BLAS and NumPy's transcendental functions do not.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.morphology.markers.denoise.blocks import Blocks

_FEWEST_VOXELS = 64
_BINS = 8
_RINGS = 8
_VOXELS_IN_A_BIN = 1500
_TINY = np.finfo(float).tiny
_LEAK = 1.5
"""The high band counts as noise if signal adds no more than this factor to it."""
_EDGE_TILT = 3
"""A block of flat regions whose low frequencies are this much stronger holds an edge."""
_MOST_COLOUR = 50
"""Flat blocks hold smooth texture, not blurred noise, if their spectrum falls steeply and they have
much of the image's variance. This limits the fall times that share."""
_SURELY_SIGNAL = 16
"""In variances."""
_DEPTHS = ((8, 0.04), (4, 0.15), (2, 0.7))
"""Each depth, and the most signal that it suits at high frequencies along z, against the lowest."""
_MOST_POWER = 12
"""The most noise power at one frequency, as a multiple of the median. More is taken for signal."""


@dataclass(frozen=True)
class Estimate:
    """The fields are those of a `NoiseModel`."""

    mean_variance: float
    levels: Array
    variances: Array
    plane_spectrum: Array
    depth_spectrum: Array
    depth: int


def estimate(blocks: Blocks) -> Estimate | None:
    """None if the blocks show no noise, or are too few to tell."""
    size = math.prod(blocks.shape)
    if size < 4 or len(blocks) * size < _FEWEST_VOXELS:
        return None
    low, high = _bands(blocks.shape)
    # Dim photon counts are often equal too, but white. Labels and drawings have edges.
    edges = blocks.tied & (blocks.band(low) > _EDGE_TILT * blocks.band(high))
    if edges.mean() > 0.75:
        return None
    blocks = blocks.where(~edges)
    levels, variances = _variance_curve(blocks)
    if not variances.any():
        return None
    expected = np.maximum(_linear(blocks.levels, levels, variances), 1e-6 * variances.max())
    power = blocks.power / expected
    flat = _flat_spectrum(power)
    spectrum = _without_smooth_texture(flat, blocks.variance / expected.mean())
    plane, along_z = _plane_spectrum(spectrum), _depth_spectrum(spectrum)
    if not (plane.any() and along_z.any()):
        return None
    along_z /= along_z.mean()
    plane /= along_z[len(along_z) // 2 :].mean()
    depth = _best_depth(power, along_z[:, None, None] * plane)
    # The curve was measured in the high band, and should hold for the noise at all frequencies.
    whole = plane.mean() / flat[high].mean()
    mean_variance = float(expected.mean() * whole)
    return Estimate(mean_variance, levels, variances * whole, plane / plane.mean(), along_z, depth)


def _variance_curve(blocks: Blocks) -> tuple[Array, Array]:
    """The power of the high band, by brightness."""
    levels, variances, trusted = _by_brightness(blocks)
    # Where signal reaches the high band, the measurement is only an upper limit.
    known, values = levels[trusted], variances[trusted]
    rise, run = values[-1] - 1.1 * values.min(), known[-1] - known[values.argmin()]
    growth = rise / run if rise > 0 else 0
    beyond = 1.5 * growth * np.maximum(levels - known[-1], 0)
    variances = np.minimum(variances, _linear(levels, known, values) + beyond)
    if not growth or variances[-1] < variances.max():
        return levels, variances
    # Shot noise goes on growing in objects brighter than any in the sample.
    far = 8 * (levels[-1] - levels[0])
    return np.append(levels, levels[-1] + far), np.append(variances, variances[-1] + growth * far)


def _by_brightness(blocks: Blocks) -> tuple[Array, Array, Array]:
    """For each bin: its level, the power of its high band, and whether that is noise alone."""
    size = math.prod(blocks.shape)
    lows, highs = map(blocks.band, _bands(blocks.shape))
    tops = blocks.band(_frequency_ranks(blocks.shape) >= size * 3 // 4)
    tilt = lows / np.maximum(highs, 1e-9 * lows + _TINY)
    like_noise = tilt <= 2 * tilt[_least(tilt, max(tilt.size * 3 // 10, 1))[-1]]
    rows = []
    for members in _bins(blocks.levels, max(_VOXELS_IN_A_BIN // size, 3)):
        # Chosen by the low band, since a choice by the high band would bias it.
        flat = members[_least(lows[members], max(members.size // 2, 2))]
        flat = flat[highs[flat] <= 4 * np.median(highs[flat])]
        shares = like_noise[members].mean(), blocks.saturated[members].mean()
        rows.append((blocks.levels[flat].mean(), highs[flat].mean(), tops[flat].mean(), *shares))
    levels, high, top, flat_share, saturated_share = np.array(rows).T
    flat_bins = flat_share > 0.25 if flat_share.max() > 0.25 else high == high.min()
    # Textured objects have no flat block, but their highest frequencies can still be noise alone.
    from_top = top * np.median(high[flat_bins] / (top + 1e-9 * high + _TINY)[flat_bins])
    # Only brighter bins count so. Darker ones are often the jagged edge of a blank surround.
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


def _flat_spectrum(power: Array) -> Array:
    """The mean (z, y, x) power of the flattest blocks."""
    low, _ = _bands(power.shape[:3])
    even = np.indices(low.shape).sum(axis=0) % 2 == 0
    spectrum = np.zeros(low.shape)
    lows = power[low].sum(axis=0)
    count = max(lows.size * 3 // 10, 16)
    # An edge through a block's middle shows in the odd frequencies alone, so both halves can veto.
    power = power[..., lows <= 4 * lows[_least(lows, count)[-1]]]
    # Each half of the frequencies is measured in the blocks that the other half finds flattest.
    for half in (even, ~even):
        flattest = _least(power[low & ~half].sum(axis=0), count)
        spectrum[half] = power[..., flattest][half].mean(axis=1)
    return spectrum


def _without_smooth_texture(spectrum: Array, image_variance: float) -> Array:
    """`spectrum`, or white noise at its floor if even the flattest blocks are full of signal."""
    low, _ = _bands(spectrum.shape)
    floor = spectrum[_frequency_ranks(spectrum.shape) >= spectrum.size * 7 // 8].mean()
    if spectrum[low].mean() * spectrum.mean() > _MOST_COLOUR * floor * image_variance:
        return np.full_like(spectrum, floor)
    return spectrum


def _depth_spectrum(spectrum: Array) -> Array:
    """Read at the plane's high frequencies, where there is least signal."""
    rank = _frequency_ranks(spectrum.shape[1:])
    power: Array = spectrum[:, rank >= rank.size // 2].mean(axis=1)
    if len(power) > 1:
        # What is the same in every slice is signal, however fine.
        power[0] = min(power[0], power[1] * _trend(power[1], power[min(2, len(power) - 1)]))
    return np.minimum(power, _MOST_POWER * float(np.median(power)))


def _plane_spectrum(spectrum: Array) -> Array:
    """Read at the high frequencies along z, and held to the trend of its own highest.

    Blurred noise keeps falling up to the highest frequency. Texture under white noise levels off.
    """
    plane: Array = spectrum[len(spectrum) // 2 :].mean(axis=0)
    rank = _frequency_ranks(plane.shape)
    if len(spectrum) == 1:
        plane[0, 0] = plane[rank == 1][0]
    if plane.size < _RINGS:
        return np.full_like(plane, plane[rank >= rank.size // 2].mean())
    rings = [rank * _RINGS // rank.size == n for n in range(_RINGS)]
    *_, fourth, third, second, top = (np.median(plane[ring]) for ring in rings)
    step = math.sqrt(min(_trend(second, top) * 1.2, _trend(fourth + third, second + top)))
    limit = 1.05 * plane[rings[-2]].mean()
    for ring in rings[-3:0:-1]:
        limit *= step
        if (mean := plane[ring].mean()) > limit:
            plane[ring] *= limit / mean
    plane[rings[0]] = np.minimum(plane[rings[0]], limit * step)
    return np.minimum(plane, _MOST_POWER * float(np.median(plane)))


def _best_depth(power: Array, noise: Array) -> int:
    """How many slices to transform together: fewer, the more the signal changes between them."""
    depth = len(power)
    strong = (power > _SURELY_SIGNAL * noise[..., None]).sum(axis=-1)
    rank = _frequency_ranks(noise.shape[1:])
    coarse = strong[:, (rank > 0) & (rank < rank.size // 2)].sum(axis=1)
    # Outliers of the noise are as common at fine frequencies, where signal is rare.
    fine = strong[:, rank > rank.size // 2].sum(axis=1)
    signal = np.maximum(coarse - fine - 2 * np.sqrt(fine), 0)
    changing = signal[-(-depth // 4) :].mean() / (signal[0] + 20) if depth > 1 else 1
    return min(next((n for n, most in _DEPTHS if changing < most), 1), depth)


def _trend(near: float, far: float) -> float:
    return near / far if near > far > 0 else 1.0


def _bands(shape: Shape) -> tuple[Array, Array]:
    """Masks of the lowest quarter of the frequencies, without the mean, and of the upper half."""
    rank = _frequency_ranks(shape)
    return (rank > 0) & (rank <= rank.size // 4), rank >= rank.size // 2


def _frequency_ranks(shape: Shape) -> Array:
    squares = sum(f * f for f in np.ix_(*(np.arange(size) / size for size in shape)))
    return np.argsort(np.argsort(squares, axis=None, kind="stable")).reshape(shape)


def _least(values: Array, count: int) -> Array:
    """The indices of the smallest values."""
    return np.argsort(values, kind="stable")[:count]


def _linear(levels: Array, knots: Array, values: Array) -> Array:
    """Like `np.interp`, whose multiply and add are fused on some processors."""
    result = np.full(levels.shape, values[0])
    for start, width, rise in zip(knots[:-1], np.diff(knots), np.diff(values), strict=True):
        result += np.clip((levels - start) / width, 0, 1) * rise
    return result
