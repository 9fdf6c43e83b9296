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
# Noise also reaches a tile's quietest rows, whereas text and drawings leave some rows blank.
_MOST_NOISE_PER_QUIET, _NOISE_IF_BLANK = 64, 0.5

# These count 8-bit levels.
_UNRELATED_NOISE = 22**2
_LIMIT_PER_DEVIATION, _LIMIT_PER_VARIANCE = 190, 8


@dataclass(frozen=True)
class NoiseEstimate:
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


def estimate_noise(details: Array, variances: Array, moved: Array, is_past: Array) -> NoiseEstimate:
    """Tell noise from change, given what `kernels.motion.measure` found.

    Each array has a column for each tile. `variances` and `moved` have a row for each other
    frame, nearest first. Medians ignore occlusions, variances ignore fades, and the calmer of past
    and future ignores a cut.
    """
    shown = details[0] > _NEXT_TO_NOTHING
    if not shown.any():
        return NoiseEstimate(0, 0)
    misfits = _median(variances[:, shown])
    # A perfect match that had to move is no repeat: it shows that there is no noise.
    is_fresh = (misfits > _NEXT_TO_NOTHING) | _median(moved[:, shown])
    sides = [is_past, ~is_past]
    if is_past.all() or not is_past.any():
        # With no other side to go by, a still that ends in a cut would pass for repeats and noise.
        sides = [np.arange(len(misfits)) < 2]
    misfit = min(next(iter(misfits[side & is_fresh]), 0) for side in sides)
    detail, quiet = _median(details[:, shown]).tolist()
    most = min(_MOST_NOISE_PER_DETAIL * detail, _NOISE_IF_BLANK + _MOST_NOISE_PER_QUIET * quiet)
    return NoiseEstimate(min(max(float(misfit), 0) / 2, most), detail)


def _median(rows: Array) -> Array:
    return np.sort(rows)[..., rows.shape[-1] // 2]
