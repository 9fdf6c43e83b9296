"""Noise that varies with place or time: a factor on the variance that the brightness calls for.

No map of it is stored, as a sample cannot cover a large stack. The sample only shows whether the
factor varies, and between which limits. The filter then measures it where it works.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamlev.arrays import Array, whole
from streamlev.denoising.noise.blocks import bands
from streamlev.denoising.noise.fit import NoiseFit, fit_noise
from streamlev.denoising.noise.robust import median_of_known
from streamlev.kernels.denoise.blocks import BLOCK

CELLS = 2
"""The factor is the median over this many blocks on each side."""
_MOST_TILT = 1.6
"""Where middle frequencies exceed high ones by this factor, the high ones may hold signal too."""
_LEAST_RATIO = 2
"""Between the variances of loud and quiet places. The filter hardly gains from knowing of less."""
_FEWEST_BLOCKS = 32
_BINS = 6


def local_median(cells: Array) -> Array:
    """Over the last two axes. It keeps the seam between two tiles sharp. NaN is left out."""
    margins = [(0, 0)] * (cells.ndim - 2) + [(CELLS, CELLS)] * 2
    padded = np.pad(cells, margins, constant_values=np.nan)
    windows = sliding_window_view(padded, (2 * CELLS + 1,) * 2, (-2, -1))
    return median_of_known(windows.reshape(*cells.shape, -1))


def with_place(fit: NoiseFit) -> NoiseFit:
    """`fit`, or a new one with the factors divided out, if the noise varies with place."""
    if (factors := _factors(fit)) is None:
        return fit
    even = fit_noise(replace(fit.blocks, power=fit.blocks.power / factors), fit.band)
    return replace(even or fit, by_place=(float(factors.min()), float(factors.max())))


def _factors(fit: NoiseFit) -> Array | None:
    """Each block's factor, with a mean of 1, or None if the noise is the same everywhere."""
    blocks, (low, high) = fit.blocks, bands(fit.band)
    if blocks.shape[1:] != (BLOCK, BLOCK) or len(blocks) < _FEWEST_BLOCKS:
        return None

    def around(frequencies: Array) -> Array:
        power = fit.power[whole(fit.band)][frequencies]
        power *= fit.precisions[frequencies][:, None]
        grid = np.full(blocks.places.max(axis=1) + 1, np.nan, np.float32)
        grid[tuple(blocks.places)] = power.mean(axis=0).clip(1e-12, 1e12)
        return np.asarray(local_median(grid)[tuple(blocks.places)], float)

    factors = around(high)
    # An object with a brightness of its own and a fine texture is no evidence.
    by_level = np.array_split(factors[np.argsort(blocks.levels, kind="stable")], _BINS)
    ratio = np.median([np.divide(*np.quantile(each, [0.95, 0.05])) for each in by_level])
    if ratio < _LEAST_RATIO * (1 + 1 / math.sqrt(np.count_nonzero(high))):
        return None
    middle = ~low & ~high
    middle[0, 0, 0] = False
    tilts = around(middle) / factors
    is_noise = tilts < _MOST_TILT
    # A clean picture with a blank sky has a great ratio too, and many places that are not noise.
    if is_noise.mean() < (0.75 if ratio < 20 else 0.95):
        return None
    # Louder noise has the same spectrum. Texture has another, which a narrow band hardly shows.
    loud = np.median(tilts[factors >= np.quantile(factors, 0.8)])
    if not 0.85 < loud < (1.15 if fit.band == blocks.shape else 1.4):
        return None
    factors = factors.clip(*np.quantile(factors[is_noise], [0.01, 0.99]))
    return np.asarray(factors / factors.mean())
