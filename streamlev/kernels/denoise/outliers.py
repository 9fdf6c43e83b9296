"""A quick test that rules out nearly every pixel as a spike."""

from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, lean_kernel


@lean_kernel
def flag_outliers(planes: Array, least: float, growth: float, level: float, flags: Array) -> None:
    """Flag each pixel that lies far above, or far below, both pixels of a pair of neighbours.

    The pairs lie on opposite sides of the pixel, and are mirrored at a plane's edges. The gap's
    square must exceed `least`, plus `growth` times the height of its middle above `level`.
    """
    count, height, width = planes.shape
    for n in range(count):
        for y in range(height):
            above, row = planes[n, abs(y - 1)], planes[n, y]
            below = planes[n, y + 1 if y + 1 < height else y - 1]
            rows, limit, found = (above, row, below), (least, growth, level), flags[n, y]
            for x in range(width - 2):
                found[x + 1] = _stands_out(rows, x, x + 1, x + 2, limit)
            for x, beside in ((0, 1), (width - 1, width - 2)):
                found[x] = _stands_out(rows, beside, x, beside, limit)


@inline
def _stands_out(rows: Any, left: int, x: int, right: int, limit: Any) -> Any:
    above, row, below = rows
    a, b, c, d = above[left], above[x], above[right], row[left]
    e, f, g, h = below[right], below[x], below[left], row[right]
    upper = min(min(max(a, e), max(b, f)), min(max(c, g), max(d, h)))
    lower = max(max(min(a, e), min(b, f)), max(min(c, g), min(d, h)))
    value, (least, growth, level) = np.float64(row[x]), limit
    gap = max(value - np.float64(upper), np.float64(lower) - value)
    return (gap > 0) & (gap * gap > least + growth * max(value - gap / 2 - level, 0.0))
