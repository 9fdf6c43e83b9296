"""How noise and signal are shared among frequencies, from (z, y, x, block) arrays of power.

The power is relative to the noise at each block's brightness, so that all blocks count alike.
"""

import math

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.blocks import bands, frequency_ranks, least

_RINGS = 8
_MOST_COLOUR = 50
"""Flat blocks hold smooth texture, not blurred noise, if their spectrum falls steeply and they have
much of the image's variance. This limits the fall times that share."""
_MOST_POWER = 12
"""The most noise power at one frequency, as a multiple of the median. More is taken for signal."""
_SURELY_SIGNAL = 16
"""In variances."""
_DEPTHS = ((8, 0.04), (4, 0.15), (2, 0.7))
"""Each depth, and the most signal that it suits at high frequencies along z, against the lowest."""


def flat_spectrum(power: Array) -> Array:
    """The mean (z, y, x) power of the flattest blocks."""
    low, _ = bands(power.shape[:3])
    even = np.indices(low.shape).sum(axis=0) % 2 == 0
    spectrum = np.zeros(low.shape)
    lows = power[low].sum(axis=0)
    count = max(lows.size * 3 // 10, 16)
    # An edge through a block's middle shows in the odd frequencies alone, so test both halves.
    power = power[..., lows <= 4 * lows[least(lows, count)[-1]]]
    # Each half of the frequencies is measured in the blocks that the other half finds flattest.
    for half in (even, ~even):
        flattest = least(power[low & ~half].sum(axis=0), count)
        spectrum[half] = power[..., flattest][half].mean(axis=1)
    return spectrum


def without_smooth_texture(spectrum: Array, image_variance: float) -> Array:
    """`spectrum`, or white noise at its floor if even the flattest blocks are full of signal."""
    low, _ = bands(spectrum.shape)
    floor = spectrum[frequency_ranks(spectrum.shape) >= spectrum.size * 7 // 8].mean()
    if spectrum[low].mean() * spectrum.mean() > _MOST_COLOUR * floor * image_variance:
        return np.full_like(spectrum, floor)
    return spectrum


def depth_spectrum(spectrum: Array) -> Array:
    """The noise spectrum along z, from high in-plane frequencies, which have the least signal."""
    rank = frequency_ranks(spectrum.shape[1:])
    power: Array = spectrum[:, rank >= rank.size // 2].mean(axis=1)
    if len(power) > 1:
        # What is the same in every slice is signal, however fine.
        power[0] = min(power[0], power[1] * _trend(power[1], power[min(2, len(power) - 1)]))
    return np.minimum(power, _MOST_POWER * float(np.median(power)))


def plane_spectrum(spectrum: Array) -> Array:
    """The in-plane noise spectrum, from high z frequencies, capped at its high-frequency trend.

    Blurred noise keeps falling up to the highest frequency. Texture under white noise levels off.
    """
    plane: Array = spectrum[len(spectrum) // 2 :].mean(axis=0)
    rank = frequency_ranks(plane.shape)
    if len(spectrum) == 1:
        plane[0, 0] = plane[rank == 1][0]
    if plane.size < _RINGS:
        return np.full_like(plane, plane[rank >= rank.size // 2].mean())
    # Rings of equal area, from low frequencies to high. `step` is the rise allowed for each.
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


def best_depth(power: Array, noise: Array) -> int:
    """How many slices to transform together: fewer, the more the signal changes between them."""
    depth = len(power)
    strong = (power > _SURELY_SIGNAL * noise[..., None]).sum(axis=-1)
    rank = frequency_ranks(noise.shape[1:])
    coarse = strong[:, (rank > 0) & (rank < rank.size // 2)].sum(axis=1)
    # Outliers of the noise are as common at fine frequencies, where signal is rare.
    fine = strong[:, rank > rank.size // 2].sum(axis=1)
    signal = np.maximum(coarse - fine - 2 * np.sqrt(fine), 0)
    changing = signal[-(-depth // 4) :].mean() / (signal[0] + 20) if depth > 1 else 1
    return min(next((n for n, most in _DEPTHS if changing < most), 1), depth)


def _trend(near: float, far: float) -> float:
    """How much the power rises toward lower frequencies; 1 if it does not."""
    return near / far if near > far > 0 else 1.0
