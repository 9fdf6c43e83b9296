"""Where the parts of a rate-quality chart go, in an SVG's coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from streamlev.metrics.curves import Curve

LEFT, RIGHT, TOP, BOTTOM = 52, 452, 12, 252
_MOST_INTERVALS = 6


@dataclass(frozen=True)
class Axis:
    """Round `ticks`, spread evenly from the position `start` to `end`."""

    ticks: list[float]
    start: float
    end: float

    @classmethod
    def around(cls, values: Sequence[float], start: float, end: float) -> Self:
        low, high = min(values), max(values)
        least_step = (high - low or 1) / _MOST_INTERVALS
        power = 10 ** math.floor(math.log10(least_step))
        step = next(power * n for n in (1, 2, 5, 10) if power * n >= least_step)
        steps = range(math.floor(low / step), math.floor(high / step) + 2)
        return cls([n * step for n in steps], start, end)

    def place(self, value: float) -> float:
        share = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return round(self.start + share * (self.end - self.start), 1)


@dataclass(frozen=True)
class Chart:
    curves: Mapping[str, Curve]
    x: Axis
    y: Axis

    @classmethod
    def of(cls, curves: Mapping[str, Curve]) -> Self | None:
        """`None` if there is nothing to draw."""
        points = [point for curve in curves.values() for point in curve.points]
        if not points:
            return None
        x = Axis.around([point.size for point in points], LEFT, RIGHT)
        return cls(curves, x, Axis.around([point.quality for point in points], BOTTOM, TOP))
