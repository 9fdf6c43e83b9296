"""How noisy one plane of a frame is: its variance by brightness, and its spectrum.

Noise is what changes from one frame to the next once motion is followed. Motion that is followed
badly changes too, so the noise is measured where that matters least: in flat tiles that match well.
A stack's noise is measured differently (`stacks.py`), as it has no second frame to compare.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Self

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.denoising.noise.blocks import dct_matrix
from streamlev.denoising.noise.model import NoiseModel
from streamlev.kernels.denoise.blocks import BLOCK

_TILES_ALONG = 12
_BRIGHTNESS_GROUPS, _LEAST_GROUP = 4, 12
# Black bars and clipped areas have less detail than this, and a duplicate frame a smaller residual.
_NEGLIGIBLE = 1 / 48
# Noise shows as fine detail. A residual far above that comes from motion that tiles cannot follow.
_MOST_RESIDUAL_PER_DETAIL = 3
# Demosaicing and earlier compression leave blotchy noise, strongest at low frequencies. Water,
# leaves and motion that was not followed look the same. So blotches count as noise only up to a
# variance, in squared 8-bit levels, and the spatial stage removes them only up to a multiple of the
# finest noise's power.
_MOST_BLOTCH_VARIANCE, _MOST_POWER_PER_FINE = 16, 16
# The largest ratio between the noise at two brightnesses. A higher one means moving texture.
_MOST_VARIANCE_RATIO = 4
# Noise also reaches a tile's quietest rows, whereas text and drawings leave some rows blank.
_MOST_NOISE_PER_QUIET, _NOISE_IF_BLANK = 64, 0.5

# Whole numbers make the matrix products exact, and so the same on every processor.
_DCT_SCALE = 1024
_DCT = np.rint(dct_matrix(BLOCK).astype(np.float64) * _DCT_SCALE)
_FINE = np.s_[BLOCK // 2 :, BLOCK // 2 :]
_WHITE = np.ones((BLOCK, BLOCK))


@dataclass(frozen=True)
class TileSample:
    """What `kernels.motion.measure` found in some tiles. Each array has a column for each tile."""

    means: Array
    variances: Array
    details: Array
    quiet_details: Array
    residuals: Array
    """The variance of the difference from each other frame, nearest first."""
    moved: Array
    """Whether the match in each other frame lies at another place."""
    is_past: Array
    """One value for each other frame."""
    samples: Callable[[Array, int | None], Array]
    """Gives some tiles as (tile, y, x): their own samples, or their matches in one other frame."""


@dataclass(frozen=True)
class FrameNoise:
    """The noise of one plane, in the samples' own units, and how much the frames differ."""

    residual: float
    """Half the variance of a typical tile's difference from its match: noise and small changes."""
    model: NoiseModel
    """The variance by brightness. Its spectrum is left white, as measuring that takes time."""
    spectrum: Callable[[], Array]
    """Measures the relative power of each frequency of an 8 × 8 DCT, which few frames need.

    White noise has 1 in each. The mean is below 1 where low frequencies were capped.
    """

    @classmethod
    def of(cls, tiles: TileSample, level: int) -> Self | None:
        """The noise, or None if there is none. `level` is one 8-bit level.

        Without other frames, only the finest detail tells of the noise, so it is taken to be white.
        """
        shown = np.flatnonzero(tiles.details > _NEGLIGIBLE)
        if not shown.size:
            return None
        most = _NOISE_IF_BLANK + _MOST_NOISE_PER_QUIET * float(_median(tiles.quiet_details[shown]))
        if not len(tiles.residuals):
            calm = _flattest_by_brightness(shown, tiles.means, tiles.variances)
            levels, variances = _by_brightness(calm, tiles.means, tiles.details)
            return cls(0, _model(levels, variances, most), lambda: _WHITE)
        if (other := _best_reference(tiles, shown)) is None:
            return None
        halves = tiles.residuals[other] / 2
        calm = _flattest_by_brightness(shown, tiles.means, tiles.variances + halves)
        levels, variances = _by_brightness(calm, tiles.means, np.minimum(tiles.variances, halves))
        variances = np.minimum(variances, _MOST_VARIANCE_RATIO * variances.min())

        @cache
        def spectrum_and_share() -> tuple[Array, float]:
            own, matches = (tiles.samples(calm.ravel(), frame) for frame in (None, other))
            return _spectrum(own, matches, level)

        if variances.max() > _MOST_BLOTCH_VARIANCE * level * level:
            variances *= spectrum_and_share()[1]
        detail = _MOST_RESIDUAL_PER_DETAIL * float(_median(tiles.details[shown]))
        residual = min(float(_median(halves[shown])), detail, most)
        return cls(residual, _model(levels, variances, most), lambda: spectrum_and_share()[0])


def _model(levels: Array, variances: Array, most: float) -> NoiseModel:
    limited = np.minimum(variances, most)
    return NoiseModel(levels=tuple(levels.tolist()), variances=tuple(limited.tolist()))


@lru_cache(maxsize=16)
def spread_tiles(grid: Shape) -> Array:
    """The (row, column) of enough tiles to measure a frame's noise, spread evenly over it."""
    rows, columns = (
        np.unique(((np.arange(_TILES_ALONG) + 0.5) * length / _TILES_ALONG).astype(np.int64))
        for length in grid
    )
    return np.array([(row, column) for row in rows for column in columns])


def _best_reference(tiles: TileSample, shown: Array) -> int | None:
    """Which other frame to measure against; None if one side has only duplicates of this frame.

    Each side offers its nearest frame that is no duplicate. The better match of the two is used,
    since the other may lie across a scene cut.
    """
    residuals, is_past = _median(tiles.residuals[:, shown]), tiles.is_past
    # A perfect match at another place is no duplicate frame: it shows that there is no noise.
    is_new = (residuals > _NEGLIGIBLE) | _median(tiles.moved[:, shown])
    sides = [is_past, ~is_past]
    if is_past.all() or not is_past.any():
        # With one side only, look no farther than two frames: duplicates may end in a scene cut.
        sides = [np.arange(len(residuals)) < 2]
    offered = [np.flatnonzero(side & is_new) for side in sides]
    if not all(map(len, offered)):
        return None
    best = min((int(side[0]) for side in offered), key=residuals.__getitem__)
    return best if residuals[best] > 0 else None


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
    levels, medians = (_median(each[groups]).astype(np.float64) for each in (means, values))
    is_distinct = np.append(True, levels[1:] - levels[:-1] >= 1)
    return levels[is_distinct], medians[is_distinct]


def _spectrum(own: Array, matches: Array, level: int) -> tuple[Array, float]:
    """The noise's spectrum in some tiles, and the share of their change that counts as noise."""
    # Noise can exceed neither what changes between frames nor what the frame itself holds.
    power = np.minimum(_power(own), _power(own - matches) / 2) + _NEGLIGIBLE
    # A block's mean also changes with the lighting.
    power[0, 0] = (power[0, 1] + power[1, 0]) / 2
    fine, most = power[_FINE].mean(), _MOST_BLOTCH_VARIANCE * level * level
    blotches = np.maximum(power - fine, 0)
    noise = power - blotches * (1 - most / max(blotches.mean(), most))
    return np.minimum(noise, _MOST_POWER_PER_FINE * fine) / noise.mean(), noise.sum() / power.sum()


def _power(tiles: Array) -> Array:
    """The mean square of each DCT coefficient, over the blocks of (tile, y, x) samples."""
    across = tiles.reshape(-1, BLOCK) @ _DCT.T
    coefficients = _DCT @ across.reshape(-1, BLOCK, tiles.shape[2]) / _DCT_SCALE**2
    power: Array = np.square(coefficients).mean(axis=0).reshape(BLOCK, -1, BLOCK).mean(axis=1)
    return power


def _median(rows: Array) -> Array:
    return np.sort(rows)[..., rows.shape[-1] // 2]
