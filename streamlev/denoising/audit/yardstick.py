"""How far noise alone moves the mean in each window, judged from the raw data."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from streamlev.arrays import Array, Shape
from streamlev.denoising.audit.windows import Taper, bell, tapers_for
from streamlev.denoising.noise.blocks import LARGEST, dct_matrix
from streamlev.denoising.noise.model import NoiseModel
from streamlev.denoising.noise.robust import significant, spread

_MARGIN, _MARGIN_PER_SIGMA = 1.03, 0.03
"""Factors on a window's deviation, for the model's error. Low frequencies are the least certain."""
_FURTHER_MARGIN = 1.1
"""For coarse or varying noise, and along z, where a camera's fixed pattern adds up."""
_DRIFT = 0.03
"""In deviations. Slow noise of this size cannot be told from signal, so every window allows it."""
_DRIFT_OF_STRIPES = 0.3
"""The share of the stripes' deviation that is too broad to be found as stripes."""


@dataclass(frozen=True)
class Yardstick:
    """One channel's noise, as each window sees it."""

    model: NoiseModel
    tapers: tuple[Taper, ...]
    terms: Array
    """As `strongest_scores` takes them, in units of the model's deviation."""

    @classmethod
    def of(cls, model: NoiseModel, shape: Shape, sample: Array) -> Self | None:
        """None without noise. `sample` holds (slab, z, y, x) raw data."""
        tapers = tapers_for(shape)
        sample = np.where(np.abs(sample, dtype=float) < LARGEST, sample, np.nan)
        planes = sample.reshape(-1, *sample.shape[2:])[:: sample.size >> 18 | 1].astype(float)
        # Neighbours that differ by far more than the model says have noise that it missed.
        is_missed = 0 < 8 * model.deviation < spread(np.diff(np.diff(planes), axis=1))
        if (model.leaves_grain or is_missed) and (coarse := _coarse_noise(planes, tapers)):
            model, factors = coarse
        elif model.deviation:
            factors = [_correlation_factor(model, taper) for taper in tapers]
        else:
            return None
        is_unsure = model.leaves_grain or bool(model.by_place) or min(model.band[1:]) < 4
        drift, stripes = _DRIFT, model.faults.stripes
        for lines in filter(None, (stripes.rows, stripes.columns) if stripes else ()):
            drift += _DRIFT_OF_STRIPES * lines.deviation / model.deviation
        terms, photon = [], _photon(model)
        for taper, factor in zip(tapers, factors, strict=True):
            margin = _MARGIN + _MARGIN_PER_SIGMA * max(taper.sigmas)
            is_one_pixel = not any(taper.sigmas[1:])
            margin *= _FURTHER_MARGIN if is_unsure or is_one_pixel else 1
            weights = taper.weights
            # Bernstein's inequality: a sum of few photons has a long tail on the bright side.
            tail = photon * factor * (weights**3).sum() / (weights**2).sum() / 3
            terms.append([significant(x, 4) for x in (factor * margin**2, drift**2, tail)])
        return cls(model, tapers, np.array(terms, np.float32))

    def faintest_spot(self, sigma: float, threshold: float) -> float:
        """The height, in deviations, at which a Gaussian spot is found 19 times in 20."""
        heights, spans = [], np.any([taper.widths for taper in self.tapers], axis=0)
        for taper, (factor, least, tail) in zip(self.tapers, self.terms.tolist(), strict=True):
            weights = taper.weights
            offsets = np.ix_(*(np.arange(-n, n + 1) for n in taper.reach))
            squares = sum(offset**2 for offset, span in zip(offsets, spans, strict=True) if span)
            deviation = math.sqrt(factor * (weights**2).sum() + least)
            lift = threshold**2 * tail / 2
            needed = lift + math.hypot(lift, threshold * deviation) + 1.645 * deviation
            heights.append(needed / (weights * np.exp(-squares / (2 * sigma**2))).sum())
        return float(min(heights))


def _photon(model: NoiseModel) -> float:
    """The height of one photon in deviations, from the variance's growth or from the skew."""
    run = model.levels[-1] - model.levels[0]
    growth = (model.variances[-1] - model.variances[0]) / run if run else 0
    return max(growth / model.deviation, model.skew, 0)


def _correlation_factor(model: NoiseModel, taper: Taper) -> float:
    """The variance of the window's mean, over what it would be for white noise."""
    weights, factor = taper.weights, 1.0
    parts = (
        (weights.sum(axis=(1, 2))[None], np.array([model.depth_spectrum])),
        (weights.sum(axis=0), np.array(model.plane_spectrum)),
    )
    for part, spectrum in parts:
        rows, columns = map(_covariance_from_power, spectrum.shape)
        covariance = rows @ spectrum @ columns.T
        lags = np.ix_(*(np.abs(np.arange(1 - size, size)) for size in spectrum.shape))
        paired = ndimage.correlate(part, covariance[lags], mode="constant") * part
        # Noise that cancels over a window does not where a border cuts that short.
        factor *= max(paired.sum() / (part**2).sum(), 1)
    return factor


def _covariance_from_power(size: int) -> Array:
    """The matrix from the power of a block's frequencies to the covariance at each lag."""
    powers = [np.correlate(row, row, "full")[size - 1 :] for row in dct_matrix(size).astype(float)]
    return np.asarray(np.linalg.inv(np.where(np.arange(size), 2, 1) * powers).round(7))


def _coarse_noise(
    planes: Array, tapers: tuple[Taper, ...]
) -> tuple[NoiseModel, list[float]] | None:
    """For noise that is too smooth for the model.

    Texture counts as noise here, and slices as alike, which both err toward fewer findings.
    """

    def deviation_in(taper: Taper) -> float:
        """From differences between windows that lie too far apart to share any noise."""
        means = planes
        for axis, sigma in enumerate(taper.widths[1:], 1):
            lines = np.moveaxis(ndimage.correlate1d(means, bell(sigma), axis), axis, 0)
            if lag := min(round(3 * sigma) + 6, len(lines) // 2):
                means = np.moveaxis(lines[lag:] - lines[:-lag], 0, axis) / math.sqrt(2)
        return spread(means)

    if not (deviation := significant(deviation_in(Taper((0, 0, 0))), 3)):
        return None
    upright = (replace(taper, slant=0) for taper in tapers)
    factors = [(deviation_in(t) / deviation) ** 2 / (t.weights**2).sum() for t in upright]
    model = NoiseModel(deviation, variances=(deviation**2,), leaves_grain=True)
    return model, [max(factor, 1) for factor in factors]
