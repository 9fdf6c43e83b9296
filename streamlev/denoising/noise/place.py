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
_BINS, _TURNS = 6, 3


def local_median(cells: Array) -> Array:
    """Over the last two axes. It keeps the seam between two tiles sharp. NaN is left out."""
    margins = [(0, 0)] * (cells.ndim - 2) + [(CELLS, CELLS)] * 2
    padded = np.pad(cells, margins, constant_values=np.nan)
    windows = sliding_window_view(padded, (2 * CELLS + 1,) * 2, (-2, -1))
    return median_of_known(windows.reshape(*cells.shape, -1))


def with_place(fit: NoiseFit) -> NoiseFit:
    """`fit`, or a new one with the factors divided out, if the noise varies with place."""
    blocks, (_, high) = fit.blocks, bands(fit.band)
    if blocks.shape[1:] != (BLOCK, BLOCK) or len(blocks) < _FEWEST_BLOCKS:
        return fit
    if (is_noise := _where_noise_varies(fit)) is None:
        return fit
    # Part of the variation was first put down to brightness, so both are fitted in turn.
    factors = np.ones(len(blocks))
    for _ in range(_TURNS):
        factors *= _around(fit, high)
        factors = factors.clip(*np.quantile(factors[is_noise], [0.01, 0.99]))
        factors /= factors.mean()
        even = fit_noise(replace(blocks, power=blocks.power / factors), fit.band)
        if not even or len(even.blocks) < len(blocks):
            break
        fit = replace(even, by_place=(float(factors.min()), float(factors.max())))
    return fit


def _around(fit: NoiseFit, frequencies: Array) -> Array:
    """The typical power of these frequencies around each block, over what `fit` expects."""
    power, places = fit.power[whole(fit.band)][frequencies], fit.blocks.places
    power *= fit.precisions[frequencies][:, None]
    grid = np.full(places.max(axis=1) + 1, np.nan, np.float32)
    grid[tuple(places)] = power.mean(axis=0).clip(1e-12, 1e12)
    return np.asarray(local_median(grid)[tuple(places)], float)


def _where_noise_varies(fit: NoiseFit) -> Array | None:
    """The blocks whose high frequencies hold noise alone, or None if that is the same in all."""
    low, high = bands(fit.band)
    factors = _around(fit, high)
    # An object with a brightness of its own and a fine texture is no evidence.
    by_level = np.array_split(factors[np.argsort(fit.blocks.levels, kind="stable")], _BINS)
    ratio = np.median([np.divide(*np.quantile(each, [0.95, 0.05])) for each in by_level])
    if ratio < _LEAST_RATIO * (1 + 1 / math.sqrt(np.count_nonzero(high))):
        return None
    middle = ~low & ~high
    middle[0, 0, 0] = False
    tilts = _around(fit, middle) / factors
    is_noise = tilts < _MOST_TILT
    # A clean picture with a blank sky has a great ratio too, and many places that are not noise.
    if is_noise.mean() < (0.75 if ratio < 20 else 0.95):
        return None
    # Louder noise has the same spectrum. Texture has another, which a narrow band hardly shows.
    loud = np.median(tilts[factors >= np.quantile(factors, 0.8)])
    return is_noise if 0.85 < loud < (1.15 if fit.band == fit.blocks.shape else 1.4) else None
