"""Where to measure a frame's noise: in which tiles, and against which other frame.

The calmest tiles of the best match tell most about the noise. But whatever is quieter than the
picture must be left out first: bars and overlays, repeated frames, and blocks that a codec skipped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamlev.arrays import Array, Shape

NEGLIGIBLE = 1 / 48
"""Flat bars and clipped areas have less detail than this, and a duplicate a smaller residual."""
MOST_BLOTCH_VARIANCE = 16
"""In squared 8-bit levels. Demosaicing and earlier compression leave blotchy noise, with little
fine detail. Water, leaves and motion that was not followed look the same, hence the limit."""

_TILES_ALONG = 12
# A frame that differs by less than this share of what farther frames do repeats the same noise.
_REPEAT = 0.3
# A cluster of tiles that shows the picture's noise holds this share of them, and this many.
_LEAST_CLUSTER_SHARE, _LEAST_CLUSTER = 0.15, 8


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
    level: int
    """One 8-bit level, in the samples' own units."""

    def most_noise(self, residuals: Array) -> Array:
        """The noise's variance can exceed neither a tile's own, nor half its residual's."""
        return np.asarray(np.minimum(self.variances, residuals / 2))

    def may_be_noise(self, variance: Array, detail: Array) -> Array:
        """Noise shows as fine detail, unless it is faint. Texture has far less for its variance."""
        return np.asarray(variance <= MOST_BLOTCH_VARIANCE * self.level**2 + 4 * detail)

    @property
    def sides(self) -> list[Array]:
        """The other frames before this one and those after it, where there are any."""
        return [np.flatnonzero(side) for side in (self.is_past, ~self.is_past) if side.any()]


@lru_cache(maxsize=16)
def spread_tiles(grid: Shape) -> Array:
    """The (row, column) of enough tiles to measure a frame's noise, spread evenly over it."""
    rows, columns = (
        np.unique(((np.arange(_TILES_ALONG) + 0.5) * length / _TILES_ALONG).astype(np.int64))
        for length in grid
    )
    return np.array([(row, column) for row in rows for column in columns])


def picture_tiles(tiles: TileSample) -> Array:
    """The tiles that are neither blank nor much quieter than the picture.

    A picture's flat tiles all have about the same variance, that of its noise, and no tile has
    less. So where many lie within a factor of two, above a gap, those below the gap are not of it.
    """
    shown = np.flatnonzero(tiles.details > NEGLIGIBLE)
    # The nearest frames may be repeats, the farthest may not match, and one side may be past a cut.
    typical = [median(tiles.residuals[side].T) for side in tiles.sides]
    noise = (tiles.most_noise(np.min(typical, axis=0)) if typical else tiles.details)[shown]
    every, starts = np.sort(noise), np.sort(noise[tiles.may_be_noise(noise, tiles.details[shown])])
    in_cluster = starts.searchsorted(2 * starts, "right") - np.arange(len(starts))
    lower = every.searchsorted(starts)
    in_gap = lower - every.searchsorted(starts / 2)
    starts = starts[
        (in_cluster >= max(_LEAST_CLUSTER_SHARE * len(every), _LEAST_CLUSTER))
        & (2 * in_cluster >= len(every) - lower)
        & (in_cluster >= 4 * in_gap)
    ]
    return shown[noise >= starts[-1] / 3] if len(starts) else shown


def best_reference(tiles: TileSample, shown: Array) -> int | None:
    """Which other frame to measure against; None if one side has only duplicates of this frame.

    Each side offers its nearest frame with noise of its own. A repeat has none, even if a codec
    changed it a little, and nor has a frame whose blocks were skipped: both differ far less than
    farther frames do. The better match of the two is used, as one may lie across a scene cut.
    """
    residuals, sides = tiles.residuals[:, shown], sorted(tiles.sides, key=len)
    typical = median(residuals)
    calm = np.sort(tiles.most_noise(tiles.residuals)[:, shown])[:, len(shown) // 6]
    # Frames across a scene cut differ more too, but unevenly, or by more than noise could.
    is_noise = (typical <= 8 * calm) & tiles.may_be_noise(calm, median(tiles.details[shown]))
    least_if_new = _REPEAT * np.where(is_noise, calm, 0)
    if len(sides[0]) < len(sides[-1]) and calm[sides[0]].max() < least_if_new[sides[-1]].max():
        sides = sides[1:]  # The clip ends in repeats of this frame.
    # A perfect match at another place is no duplicate frame: it shows that there is no noise.
    differs = (typical > NEGLIGIBLE) | median(tiles.moved[:, shown])
    # With one side only, look no farther than two frames: duplicates may end in a scene cut.
    if not all(differs[side[: None if len(sides) > 1 else 2]].any() for side in sides):
        return None
    sides = [side[differs[side]] for side in sides]
    offered = [int(side[calm[side] >= least_if_new[side].max()][0]) for side in sides]
    best = min(offered, key=lambda other: np.sqrt(residuals[other], dtype=np.float64).sum())
    return best if typical[best] > 0 else None


def median(rows: Array) -> Array:
    """Along the last axis; several times as fast as NumPy's on arrays this small."""
    return np.sort(rows)[..., rows.shape[-1] // 2]
