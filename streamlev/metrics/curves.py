"""Rate-quality curves, and the Bjøntegaard difference in rate between two."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

_FEWEST_POINTS = 3
# The curves must share this much of the shorter one's quality range for a BD-rate to mean much.
_LEAST_OVERLAP = 0.25


class Point(NamedTuple):
    crf: float
    size: float
    quality: float


class Curve:
    """One video encoded at several CRFs. `points` keeps those where quality rises with size."""

    def __init__(self, points: Iterable[Point]) -> None:
        self.points: list[Point] = []
        for point in sorted(points, key=lambda point: (point.size, -point.quality)):
            best = self.points[-1].quality if self.points else -math.inf
            if best < point.quality < math.inf:
                self.points.append(point)

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest quality; an empty range if there are too few points to join."""
        if len(self.points) < _FEWEST_POINTS:
            return math.inf, -math.inf
        return self.points[0].quality, self.points[-1].quality

    def at(self, quality: float) -> Point | None:
        """The CRF and size that give this quality, if the curve reaches it."""
        low, high = self.span
        if not low <= quality <= high:
            return None
        crf, log_size = self._interpolated()(quality)
        return Point(float(crf), math.exp(log_size), quality)

    def mean_log_size(self, low: float, high: float) -> float:
        return float(self._interpolated().integrate(low, high)[1]) / (high - low)

    def _interpolated(self) -> Any:
        # Every video job imports this module, and few need SciPy's 60 MB.
        from scipy.interpolate import PchipInterpolator

        values = [(point.crf, math.log(point.size)) for point in self.points]
        return PchipInterpolator([point.quality for point in self.points], values)


def bd_rate(anchor: Curve, trial: Curve) -> float | None:
    """The mean change in bytes at equal quality, in percent; `None` if the curves barely overlap.

    G. Bjøntegaard's measure, with piecewise cubic (PCHIP) interpolation.
    """
    spans = anchor.span, trial.span
    low, high = max(span[0] for span in spans), min(span[1] for span in spans)
    if high <= low or high - low < _LEAST_OVERLAP * min(top - bottom for bottom, top in spans):
        return None
    return 100 * math.expm1(trial.mean_log_size(low, high) - anchor.mean_log_size(low, high))
