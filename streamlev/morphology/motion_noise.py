"""How noisy a frame is, and how much misfit to put down to that."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamlev.arrays import Array, Shape

_TILES_ALONG = 12
_ROUNDING = 1 / 12
# Bars and clipped areas have less detail than this, and a repeated frame less misfit.
_NEXT_TO_NOTHING = _ROUNDING / 4
# Noise shows as fine detail. Misfit far above that comes from motion that tiles cannot follow.
_MOST_NOISE_PER_DETAIL = 3

# These count 8-bit levels.
_UNRELATED_NOISE = 22**2
_LIMIT_PER_DEVIATION, _LIMIT_PER_VARIANCE = 190, 8


@dataclass(frozen=True)
class Grain:
    """The variances of a frame's noise and of its finest detail, noise included."""

    noise: float
    detail: float

    @property
    def is_smooth(self) -> bool:
        """Whether it has little more than rounding leaves, as after an encoder's deblocking."""
        return 0 < self.detail < 4 * _ROUNDING

    def error_limit(self, strength: float, level: int) -> float:
        """The mean squared error at which a match counts for nothing; `level` is one of 8 bits.

        The term in the variance lets noise pass. The other, which rules at low noise, also takes
        in the small misfits that an encoder would not code.
        """
        if self.noise > _UNRELATED_NOISE * level * level:
            return 0
        uncoded = _LIMIT_PER_DEVIATION * level * math.sqrt(self.noise)
        return strength * strength * (uncoded + _LIMIT_PER_VARIANCE * self.noise)


@lru_cache(maxsize=16)
def spread_tiles(grid: Shape) -> Array:
    """The (row, column) of enough tiles to judge a frame by."""
    rows, columns = (
        np.unique(((np.arange(_TILES_ALONG) + 0.5) * length / _TILES_ALONG).astype(np.int64))
        for length in grid
    )
    return np.array([(row, column) for row in rows for column in columns])


def judge_grain(details: Array, variances: Array, gaps: Array) -> Grain:
    """Tell noise from change, given what `motion_blend.measure` found.

    `details` has one entry for each tile, and `variances` one such row for each other frame, which
    lies `gaps` away, nearest first. Medians ignore occlusions, variances ignore fades, and the
    calmer of past and future ignores a cut.
    """
    shown = details > _NEXT_TO_NOTHING
    if not shown.any():
        return Grain(0, 0)
    rows = np.vstack([details, variances])[:, shown]
    detail, *misfits = np.sort(rows)[:, rows.shape[1] // 2].tolist()
    past = [misfit for misfit, gap in zip(misfits, gaps, strict=True) if gap < 0]
    future = [misfit for misfit, gap in zip(misfits, gaps, strict=True) if gap > 0]
    # With no other side to go by, a still that ends in a cut would pass for repeats and noise.
    sides = [past, future] if past and future else [misfits[:2]]
    misfit = min(next((m for m in side if m > _NEXT_TO_NOTHING), 0) for side in sides)
    return Grain(min(misfit / 2, _MOST_NOISE_PER_DETAIL * detail), detail)
