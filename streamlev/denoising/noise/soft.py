"""Soft noise, which lacks the top frequencies, and how to tell it from a soft picture."""

import math
from dataclasses import replace

import numpy as np

from streamlev.arrays import Array, Shape, whole
from streamlev.denoising.noise.band import FEWEST_BLOCKS, band_of, product_of_profiles, profiles_of
from streamlev.denoising.noise.blocks import LARGEST, Blocks, bands
from streamlev.denoising.noise.fit import NoiseFit, fit_noise
from streamlev.denoising.noise.place import with_place
from streamlev.kernels.denoise.blocks import BLOCK

_LEAST_WHOLE_DEVIATION = 2.5
"""In integer data, rounding and JPEG leave patterns below this that look like soft noise."""
_RAYLEIGH = 0.36
"""In a magnitude image, noise without signal keeps 0.43 of its variance. Dark blocks show less."""
_MOST_EXCESS = 3.5
"""Of the lowest frequencies, over the trend of the others."""
_GRAIN_STRIDE = 4
_STEEPEST_FALL = 7
"""From a block's first frequency to its second. Noise that was enlarged four times has about 5."""
_TINY = np.finfo(float).tiny


def fit_soft_noise(
    slabs: Array, blocks: Blocks, band: Shape, darkest: float, *, is_integer: bool
) -> NoiseFit | None:
    """None if the top frequencies are not empty, or what lies below them may be the picture."""
    fit = _fit_if_noise(blocks, band, blocks.variance)
    bright = _fit_above_floor(blocks, darkest, fit.variance if fit else math.inf)
    if bright and not (fit and math.prod(fit.band) <= math.prod(bright.band)):
        fit = bright
    if not fit or (is_integer and fit.variance < _LEAST_WHOLE_DEVIATION**2):
        return None
    # Packed cells or spots are as even as noise, but their peaks and valleys differ in shape.
    # Linear interpolation is straight between its knots, so smooth noise needs a wider step.
    step, most = (2, 0.07) if _is_smooth(fit) else (1, 0.17)
    is_much = fit.variance > 0.05 * blocks.variance
    return None if is_much and _asymmetry(slabs[..., ::step, ::step], darkest) > most else fit


def leaves_grain(slabs: Array, fit: NoiseFit | None) -> bool:
    """Whether something like noise is too coarse for a block to measure it all."""
    if fit and fit.band != fit.blocks.shape:
        falls = [each[1] / max(each[2], _TINY) for each in profiles_of(fit.flat)[1:]]
        if min(falls) > _STEEPEST_FALL:
            return True
    return _thinned_variance(slabs) > 2 * (fit.variance if fit else 0)


def _thinned_variance(slabs: Array) -> float:
    """That of the noise once most pixels are skipped, which makes coarse noise fine."""
    thinned = slabs[..., ::_GRAIN_STRIDE, ::_GRAIN_STRIDE]
    blocks = Blocks.of(thinned.reshape(-1, 1, *thinned.shape[2:]))
    if len(blocks) < FEWEST_BLOCKS or min(blocks.shape[1:]) < BLOCK:
        return 0
    if soft := _fit_if_noise(blocks, band_of(blocks), blocks.variance):
        return soft.variance
    if not (fit := fit_noise(blocks, blocks.shape)):
        return 0
    low, high = (fit.flat[each].mean() for each in bands(blocks.shape))
    return fit.variance if low < 3 * high and _unevenness(fit) < 1.2 else 0


def _fit_above_floor(blocks: Blocks, darkest: float, overall: float) -> NoiseFit | None:
    """Clipping, or taking the magnitude as MRI does, weakens dark noise and gives it a top again.

    If many blocks are that dark, this fits the others. `overall` is the variance fitted to all.
    """
    variances = blocks.power.mean(axis=(0, 1, 2))
    is_clear = blocks.levels - darkest > 3 * np.sqrt(variances)
    if is_clear.mean() > 0.7 or blocks.levels.var() < 0.3 * variances.mean():
        return None
    choices = map(blocks.where, (is_clear, blocks.levels >= np.quantile(blocks.levels, 0.75)))
    fits = (
        _fit_if_noise(bright, band_of(bright), blocks.variance, 3 * _MOST_EXCESS)
        for bright in choices
    )
    if not (fit := next(filter(None, fits), None)):
        return None
    # Bright blocks are rarely flat, so the dark ones still set a limit.
    dark = variances[blocks.levels <= np.quantile(blocks.levels, 0.25)]
    share = min(min(float(np.median(dark)), overall) / _RAYLEIGH / fit.variance, 1)
    if share < 0.2:
        return None
    return replace(fit, variances=fit.variances * share, variance=fit.variance * share)


def _fit_if_noise(
    blocks: Blocks, band: Shape, total: float, most_excess: float = _MOST_EXCESS
) -> NoiseFit | None:
    """`total` is the variance of the whole picture."""
    if band == blocks.shape or not (fit := fit_noise(blocks, band)):
        return None
    fit = with_place(fit)
    # Toward the lowest frequencies, the spectrum of noise levels off, and a picture's rises.
    lowest = slice(None), [0, 1], [1, 0]
    excess = fit.flat[lowest].sum() / max(product_of_profiles(fit.flat, band)[lowest].sum(), _TINY)
    unevenness, share = _unevenness(fit), fit.variance / total
    # More is allowed where the spectrum is a clear plateau, or where a mistake would hardly show.
    most = 2.5 if share < 0.002 and excess < 2 else 1.8 if excess < 1.5 else 1.4
    is_even = unevenness < most and (unevenness - 1) * share < 0.1
    # A smooth random field may be the picture, if there is little else.
    is_picture = _is_smooth(fit) and share > 0.5
    return fit if excess < most_excess and is_even and not is_picture else None


def _unevenness(fit: NoiseFit) -> float:
    """How much more fine detail middling blocks have than those with the least coarse detail.

    For noise it is 1, as frequencies are independent. In a picture, they rise together.
    """
    inside = whole(fit.band)
    relative = fit.power[inside] / np.maximum(fit.flat[inside], _TINY)[..., None]
    _, high = bands(fit.band)
    coarse, fine = relative[~high][1:].mean(axis=0), relative[high].mean(axis=0)
    fifths = np.array_split(fine[np.argsort(coarse, kind="stable")], 5)
    return float(np.median(fifths[2]) / max(np.median(fifths[0]), _TINY)) if len(fine) > 4 else 1


def _is_smooth(fit: NoiseFit) -> bool:
    """Whether the spectrum falls from the first frequency on, along both axes of a plane."""
    return all(each[1] > 1.35 * each[2] for each in profiles_of(fit.flat)[1:])


def _asymmetry(slabs: Array, darkest: float) -> float:
    """The skew of the Laplacian, from its deciles. Pixels that are clipped are left out."""
    planes = slabs.reshape(-1, *slabs.shape[2:])[:: slabs.size >> 18 | 1].astype(float)
    planes[(planes <= darkest) | (np.abs(planes) > LARGEST)] = np.nan
    laplacian = np.diff(planes, 2, axis=1)[:, :, 1:-1] + np.diff(planes, 2, axis=2)[:, 1:-1]
    if not (known := laplacian[np.abs(laplacian) > 0]).size:
        return 0
    low, median, high = np.quantile(known, [0.1, 0.5, 0.9])
    return float(abs(low + high - 2 * median) / max(high - low, _TINY))
