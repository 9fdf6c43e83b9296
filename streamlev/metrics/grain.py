"""Measuring what a recipe removes from a plane, and fitting AV1's grain model to it."""

import numpy as np
from scipy.special import ndtr

from streamlev.arrays import Array
from streamlev.media.video.encode.grain_table import LAG, NEIGHBOURS, PlaneGrain, gain_as_stored

_LEVELS = np.arange(256)
# Every offset between two of the pixels that the filter sees.
_OFFSETS = [(dy, dx) for dy in range(LAG + 1) for dx in range(-2 * LAG, 2 * LAG + 1)]
# A filter with a higher gain than this oscillates, and the decoder would clip its output.
_LARGEST_GAIN = 6
# White noise added to the fit to damp such a filter, as shares of the variance.
_DAMPINGS = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1)


class Residuals:
    """Running sums over the differences between source and simplified frames, for one plane."""

    def __init__(self, depth: int) -> None:
        self._scale = 1 << (depth - 8)
        self._counts, self._squares = np.zeros((2, len(_LEVELS)))
        self._products = dict.fromkeys(_OFFSETS, 0.0)
        self._pairs = 0

    def add(self, removed: Array, luma: Array) -> None:
        """`luma` is the simplified frame's, at each pixel of `removed`, in stored levels."""
        values = removed.astype(np.float32)
        levels = (luma // self._scale).ravel()
        self._counts += np.bincount(levels, minlength=len(_LEVELS))
        self._squares += np.bincount(levels, np.square(values).ravel(), len(_LEVELS))
        height, width = values.shape[0] - LAG, values.shape[1] - 4 * LAG
        if min(height, width) > 0:
            centre = values[:height, 2 * LAG : 2 * LAG + width]
            self._pairs += centre.size
            for dy, dx in _OFFSETS:
                shifted = values[dy : dy + height, 2 * LAG + dx : 2 * LAG + dx + width]
                self._products[dy, dx] += float(np.einsum("ij,ij", centre, shifted))

    @property
    def deviation(self) -> float:
        """Over all brightnesses, in 8-bit levels."""
        return float(np.sqrt(self._squares.sum() / self._counts.sum())) / self._scale

    @property
    def correlation(self) -> float:
        """Between neighbours, as a mean of across and down."""
        variance = self._products[0, 0]
        return (self._products[0, 1] + self._products[1, 0]) / 2 / variance if variance else 0

    def fit(self, most_points: int) -> PlaneGrain:
        levels = self._knots(most_points)
        # Each knot gets its pixels' variance, weighted as the decoder interpolates between knots.
        weights = np.array([np.interp(_LEVELS, levels, hat) for hat in np.eye(len(levels))])
        variances = weights @ self._squares / (weights @ self._counts)
        return PlaneGrain(levels, _before_rounding(variances) / self._scale, self._filter())

    def _knots(self, count: int) -> Array:
        """Levels that occur, spread over their range, and closer where most pixels are."""
        used = np.flatnonzero(self._counts)
        share = np.cumsum(self._counts[used]) / self._counts.sum()
        position = share + used / used[-1].clip(1)
        wanted = np.linspace(position[0], position[-1], count)
        return np.unique(used[np.searchsorted(position, wanted).clip(max=len(used) - 1)])

    def _filter(self) -> Array:
        """Solve the Yule-Walker equations."""
        if not self._products[0, 0]:
            return np.zeros(len(NEIGHBOURS))

        def covariance(dy: int, dx: int) -> float:
            return self._products[max((dy, dx), (-dy, -dx))] / self._pairs

        # The decoder's rounding adds white noise of its own, which the filter need not supply.
        rounding = max(covariance(0, 0) - _before_rounding(covariance(0, 0)) ** 2, 0)
        among = np.array([[covariance(y - v, x - u) for v, u in NEIGHBOURS] for y, x in NEIGHBOURS])
        with_centre = np.array([covariance(*offset) for offset in NEIGHBOURS])
        for damping in _DAMPINGS:
            matrix = among + np.eye(len(among)) * (damping * covariance(0, 0) - rounding)
            if np.linalg.eigvalsh(matrix)[0] > 0:
                coefficients = np.linalg.solve(matrix, with_centre)
                if gain_as_stored(coefficients) <= _LARGEST_GAIN:
                    return coefficients
        return np.zeros(len(NEIGHBOURS))


def _before_rounding(variance: float | Array) -> Array:
    """The deviation of the Gaussian noise that has this variance once rounded to whole levels."""
    deviations, steps = np.linspace(0.15, 2, 186)[:, np.newaxis], np.arange(1, 12)
    rounded = 2 * ((2 * steps - 1) * ndtr((0.5 - steps) / deviations)).sum(axis=1)
    # From a deviation of 1 up, rounding simply adds 1/12.
    faint = np.interp(variance, rounded, deviations.ravel(), left=0)
    return np.where(np.less(variance, 2), faint, np.sqrt(np.maximum(variance, 2) - 1 / 12))
