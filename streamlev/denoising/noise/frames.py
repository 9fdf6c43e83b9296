"""How noisy one plane of a frame is: its variance by brightness, and its spectrum.

Noise is what changes from one frame to the next once motion is followed. Motion that is followed
badly changes too, so the noise is measured where that matters least: in flat tiles that match well.
A stack's noise is measured differently (`stacks.py`), as it has no second frame to compare.
"""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple, Self

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.blocks import dct_matrix
from streamlev.denoising.noise.frame_tiles import (
    MOST_BLOTCH_VARIANCE,
    NEGLIGIBLE,
    TileSample,
    best_reference,
    median,
    picture_tiles,
)
from streamlev.denoising.noise.model import NoiseModel
from streamlev.kernels.denoise.blocks import BLOCK

_BRIGHTNESS_GROUPS, _LEAST_GROUP = 4, 12
# Noise shows as fine detail. A residual far above that comes from motion that tiles cannot follow.
_MOST_RESIDUAL_PER_DETAIL = 3
# The largest ratio between the noise at two brightnesses. A higher one means moving texture.
_MOST_VARIANCE_RATIO = 4
# A block's mean also changes with the lighting, so its power is held to this many times the next.
_MOST_POWER_IN_MEAN = 8
_NOISE_IF_BLANK = 0.5

# Whole numbers make the matrix products exact, and so the same on every processor.
_DCT_SCALE = 1024
_DCT = np.rint(dct_matrix(BLOCK).astype(np.float64) * _DCT_SCALE)
_FINE = np.s_[BLOCK // 2 :, BLOCK // 2 :]
_WHITE = np.ones((BLOCK, BLOCK))


class _Blotches(NamedTuple):
    """How blotchy a change between frames may be, and still count as noise."""

    variance: float
    """In squared 8-bit levels."""
    power_per_fine: float
    """The power at any frequency, over that of the finest noise."""
    variance_per_quiet: float
    """Noise also reaches a tile's quietest rows, whereas text and drawings leave some blank."""


# Colour noise is nearly all blotches, and colour has little texture to mistake for them.
_IN_BRIGHTNESS = _Blotches(MOST_BLOTCH_VARIANCE, 16, 64)
_IN_COLOUR = _Blotches(4 * MOST_BLOTCH_VARIANCE, math.inf, 1024)


@dataclass(frozen=True)
class FrameNoise:
    """The noise of one plane, in the samples' own units, and how much the frames differ."""

    unrest: float
    """A variance that tells a lively plane from one that an encoder smoothed: the geometric mean
    of the noise's and its finest part's, or that of the changes if the scene is still."""
    model: NoiseModel
    """The variance by brightness."""
    spectrum: Array
    """A factor on that for each frequency of an 8 × 8 DCT. White noise has 1 in each."""

    @property
    def deviation(self) -> float:
        """At the brightness that has the most noise."""
        return math.sqrt(max(self.model.variances))

    @classmethod
    def of(cls, tiles: TileSample, *, is_colour: bool) -> Self | None:
        """The noise, or None if there is none.

        Without other frames, only the finest detail tells of the noise, so it is taken to be white.
        """
        if not (shown := picture_tiles(tiles)).size:
            return None
        blotches = _IN_COLOUR if is_colour else _IN_BRIGHTNESS
        quiet = float(median(tiles.quiet_details[shown]))
        most = _NOISE_IF_BLANK + blotches.variance_per_quiet * quiet
        if not len(tiles.residuals):
            calm = _flattest_by_brightness(shown, tiles.means, tiles.variances)
            levels, variances = _by_brightness(calm, tiles.means, tiles.details)
            model = _model(levels, variances, most)
            return cls(fmean(model.variances), model, _WHITE)
        if (other := best_reference(tiles, shown)) is None:
            return None
        halves = tiles.residuals[other] / 2
        calm = _flattest_by_brightness(shown, tiles.means, tiles.variances + halves)
        levels, variances = _by_brightness(calm, tiles.means, np.minimum(tiles.variances, halves))
        variances = np.minimum(variances, _MOST_VARIANCE_RATIO * variances.min())
        # Even a flat tile may have found no match, and its difference is then no noise.
        matched = calm[halves[calm] <= 4 * median(halves[calm].ravel())]
        own, matches = (tiles.samples(matched, frame) for frame in (None, other))
        spectrum, share = _spectrum(own, own - matches, blotches, tiles.level)
        model = _model(levels, variances * share, most)
        detail = float(median(tiles.details[shown]))
        residual = min(float(median(halves[shown])), _MOST_RESIDUAL_PER_DETAIL * detail, most)
        still = 1 - tiles.moved[other, shown].mean()
        unrest = max(fmean(model.variances) * math.sqrt(spectrum[_FINE].mean()), still * residual)
        return cls(unrest, model, spectrum)


def _model(levels: Array, variances: Array, most: float) -> NoiseModel:
    limited = np.minimum(variances, most)
    return NoiseModel(levels=tuple(levels.tolist()), variances=tuple(limited.tolist()))


def _flattest_by_brightness(tiles: Array, means: Array, activity: Array) -> Array:
    """Sort `tiles` into equal rows, dark to bright, and keep the least active third of each."""
    count = min(max(len(tiles) // _LEAST_GROUP, 1), _BRIGHTNESS_GROUPS)
    ordered = tiles[means[tiles].argsort(kind="stable")]
    groups = ordered[len(tiles) % count :].reshape(count, -1)
    calmest = activity[groups].argsort(kind="stable")[:, : math.ceil(groups.shape[1] / 3)]
    calm: Array = groups[np.arange(count)[:, None], calmest]
    return calm


def _by_brightness(groups: Array, means: Array, values: Array) -> tuple[Array, Array]:
    """Each group's median brightness and value. Of groups that are equally bright, the first."""
    levels, medians = (median(each[groups]).astype(np.float64) for each in (means, values))
    is_distinct = np.append(True, levels[1:] - levels[:-1] >= 1)
    return levels[is_distinct], medians[is_distinct]


def _spectrum(own: Array, change: Array, most: _Blotches, level: int) -> tuple[Array, float]:
    """The noise's spectrum in some tiles, and the share of their change that counts as noise."""
    # Noise can exceed neither what changes between frames nor what the frame itself holds.
    power = np.minimum(_power(own), _power(change) / 2) + NEGLIGIBLE
    power[0, 0] = (power[0, 1] + power[1, 0]) / 2
    fine, most_variance = power[_FINE].mean(), most.variance * level * level
    blotches = np.maximum(power - fine, 0)
    noise = power - blotches * (1 - most_variance / max(blotches.mean(), most_variance))
    share, variance = noise.sum() / power.sum(), noise.mean()
    # Blotches larger than a block show only in how the blocks' means change against each other.
    means = change.reshape(-1, 2, BLOCK, 2, BLOCK).sum(axis=(2, 4)) / BLOCK
    noise[0, 0] *= min(max(share * means.var() / 2 / noise[0, 0], 1), _MOST_POWER_IN_MEAN)
    return np.minimum(noise, most.power_per_fine * fine) / variance, share


def _power(tiles: Array) -> Array:
    """The mean square of each DCT coefficient, over the blocks of (tile, y, x) samples."""
    across = tiles.reshape(-1, BLOCK) @ _DCT.T
    coefficients = _DCT @ across.reshape(-1, BLOCK, tiles.shape[2]) / _DCT_SCALE**2
    power: Array = np.square(coefficients).mean(axis=0).reshape(BLOCK, -1, BLOCK).mean(axis=1)
    return power
