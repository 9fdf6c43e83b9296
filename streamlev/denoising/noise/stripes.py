"""The stripes of one channel: along rows, along columns, and as periodic ripple."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.denoising.noise import ripple
from streamlev.denoising.noise.lines import Lines, measure_lines
from streamlev.denoising.noise.ripple import Ripple, measure_ripples
from streamlev.denoising.noise.sample import TILE

_SMALLEST_SIDE = 24
_MEASURED_PIXELS = 1 << 18
_NO_DATA = 1e30


@dataclass(frozen=True)
class Stripes:
    rows: Lines | None = None
    columns: Lines | None = None
    ripples: tuple[Ripple, ...] = ()

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        rows, columns = (stored[name] and Lines(**stored[name]) for name in ("rows", "columns"))
        return cls(rows, columns, tuple(Ripple(**each) for each in stored["ripples"]))

    @property
    def reach(self) -> int:
        """How far `pattern` looks within a plane."""
        lines = (max(each.reach) for each in (self.rows, self.columns) if each)
        return 1 + max(lines, default=0) + ripple.REACH * bool(self.ripples)

    def pattern(self, planes: Array, corner: Sequence[int], size: Shape) -> Array:
        """The stripes in (z, y, x) planes that start at `corner` of whole planes of `size`."""
        values, pattern = _known(planes), np.zeros(planes.shape)
        for each in self.ripples:
            pattern += each.wave(values, *corner)
        values -= pattern
        if self.rows:
            pattern += self.rows.offsets(values, corner[1], size[1])
        if self.columns:
            pattern += self.columns.offsets(values.mT, corner[0], size[0]).mT
        return np.where(np.isnan(values), 0, pattern)

    def removed_from_sample(self, slab: Array) -> Array:
        """A tile at a time, as the sample may be a mosaic."""
        result = slab.astype(float)
        for top in range(0, slab.shape[1], TILE):
            for left in range(0, slab.shape[2], TILE):
                tile = result[:, top : top + TILE, left : left + TILE]
                tile -= self.pattern(tile, (0, 0), tile.shape[1:])
        return result

    def describe(self, rows: str, columns: str) -> str:
        """`rows` and `columns` name the axes that they run along."""
        found = [
            f"stripes of {lines.deviation:g} along {axis}"
            if lines.deviation
            else f"single lines along {axis}"
            for lines, axis in ((self.rows, rows), (self.columns, columns))
            if lines
        ]
        if self.ripples:
            period = 1 / math.hypot(self.ripples[0].along_y, self.ripples[0].along_x)
            found.append(f"a ripple with a period of {period:.1f} pixels")
        return " and ".join(found)


def measure_stripes(slabs: Array, *, is_mosaic: bool) -> Stripes | None:
    if min(slabs.shape[2:]) < _SMALLEST_SIDE:
        return None
    every, stride = slabs.reshape(-1, *slabs.shape[2:]), -(-slabs.size // _MEASURED_PIXELS)
    planes = _known(every[min(stride, len(every)) // 2 :: stride])
    found = Stripes(ripples=measure_ripples(planes, TILE if is_mosaic else 2 * TILE))
    if found.ripples:
        planes = found.removed_from_sample(planes)
    found = replace(found, rows=measure_lines(planes), columns=measure_lines(planes.mT))
    return None if found == Stripes() else found


def _known(planes: Array) -> Array:
    """As float64, with NaN where there can be no stripe: in padding, and for "no data"."""
    padded = np.pad(planes, [(0, 0), (1, 1), (1, 1)], mode="edge")
    sides = padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
    values = planes.astype(float)
    values[np.all([side == planes for side in sides], axis=0) | (np.abs(values) > _NO_DATA)] = (
        np.nan
    )
    return values
