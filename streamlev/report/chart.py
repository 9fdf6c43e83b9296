"""Where the parts of a line chart go, in an SVG's coordinates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

LEFT, RIGHT, TOP, BOTTOM = 52, 452, 12, 252
_MOST_INTERVALS = 6


class Dot(NamedTuple):
    x: float
    y: float
    note: str


class Line(NamedTuple):
    name: str
    style: str
    """Its CSS class."""
    points: Sequence[Dot]


@dataclass(frozen=True)
class Axis:
    """Round `ticks`, spread evenly from the position `start` to `end`."""

    label: str
    ticks: list[float]
    start: float
    end: float

    @classmethod
    def around(cls, label: str, values: Sequence[float], start: float, end: float) -> Self:
        low, high = min(values), max(values)
        least_step = (high - low or 1) / _MOST_INTERVALS
        power = 10 ** math.floor(math.log10(least_step))
        step = next(power * n for n in (1, 2, 5, 10) if power * n >= least_step)
        steps = range(math.floor(low / step), math.floor(high / step) + 2)
        return cls(label, [n * step for n in steps], start, end)

    def place(self, value: float) -> float:
        share = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return round(self.start + share * (self.end - self.start), 1)


@dataclass(frozen=True)
class Chart:
    lines: Sequence[Line]
    x: Axis
    y: Axis

    @classmethod
    def of(
        cls, lines: Sequence[Line], x_label: str, y_label: str, *, from_zero: bool = False
    ) -> Self | None:
        """`None` if there is nothing to draw."""
        points = [point for line in lines for point in line.points]
        if not points:
            return None
        x = Axis.around(x_label, [point.x for point in points], LEFT, RIGHT)
        heights = [point.y for point in points] + [0] * from_zero
        return cls(lines, x, Axis.around(y_label, heights, BOTTOM, TOP))
