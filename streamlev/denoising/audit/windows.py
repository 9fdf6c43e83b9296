"""The windows over which a result and its raw data are averaged before they are compared.

Their weights fall off as a Gaussian's do, which finds a faint spot better than a plain box.
"""

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from streamlev.arrays import Array, Shape

FALSE_ALARMS = 0.05
"""The share of runs in which pure noise may give a finding."""

_SPOTS, _WIDEST_IN_VOLUMES, _LINE = (0.7, 1.5, 3.0, 6.0), 3.0, 5.0
_CUT = 2.5
"""Weights end after about this many sigmas. The kernel needs an even reach."""


@dataclass(frozen=True)
class Taper:
    """Three Gaussian blurs in turn: along z, along y or a diagonal of the plane, and along x."""

    sigmas: tuple[float, float, float]
    slant: int = 0
    """How far the second blur moves along x for each step along y."""

    @property
    def widths(self) -> tuple[float, float, float]:
        """The sigma along z, y and x."""
        z, y, x = self.sigmas
        return z, y, x + abs(self.slant) * y

    @property
    def reach(self) -> Shape:
        return tuple(len(bell(sigma)) // 2 for sigma in self.widths)

    @property
    def weights(self) -> Array:
        """As a (z, y, x) array."""
        z, y, x = map(bell, self.sigmas)
        plane = np.diag(y)[:, :: self.slant] if self.slant else np.outer(y, x)
        return np.asarray(z[:, None, None] * plane)


@cache
def bell(sigma: float) -> Array:
    """Weights that add up to 1. Rounding makes them the same on every processor."""
    reach = 2 * round(_CUT * sigma / 2)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)
    return np.asarray((weights / weights.sum()).round(6))


def tapers_for(shape: Shape) -> tuple[Taper, ...]:
    """Spots and thin lines, for a (z, y, x) volume. Discs suit thick slices."""
    depth, height, _ = shape
    if height == 1:
        return tuple(Taper((0, 0, sigma)) for sigma in _SPOTS)
    lines = [Taper((0, 0, _LINE)), *(Taper((0, _LINE, 0), slant) for slant in (0, 1, -1))]
    discs = [Taper((0, sigma, sigma)) for sigma in _SPOTS]
    if depth == 1:
        return (*discs, *lines)
    balls = [Taper((sigma,) * 3) for sigma in _SPOTS if sigma <= _WIDEST_IN_VOLUMES]
    return (*balls, *discs[:-1], *lines, Taper((_LINE, 0, 0)))


def threshold_for(voxels: int, shape: Shape) -> float:
    """Bonferroni's limit on a score, for every window at each voxel, and both signs."""
    tests = 2 * max(voxels, 1) * len(tapers_for(shape))
    return math.ceil(-100 * NormalDist().inv_cdf(FALSE_ALARMS / tests)) / 100
