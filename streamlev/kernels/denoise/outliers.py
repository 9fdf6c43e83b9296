"""Two quick tests that rule out nearly every pixel as a spike."""

from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, lean_kernel


@lean_kernel
def flag_outliers(planes: Array, limit: Any, share: float, flags: Array) -> int:
    """Flag the pixels that may be spikes, and count them.

    Such a pixel lies far from both pixels of a pair of opposite neighbours, and from 11 of the 16
    pixels around its neighbours. Past an edge, the third pixel from it stands in.

    Args:
        limit: (least, growth, level). A gap's square must exceed the first, plus the second times
            the height of the gap's middle above the third.
        share: A factor on that, for the pair of neighbours.
    """
    count, height, width = planes.shape
    # The pair gives only a rough idea of the brightness, which a lower growth allows for.
    near, total = (limit[0] * share, limit[1] * share / 4, limit[2]), 0
    for n in range(count):
        plane = planes[n]
        for y in range(height):
            rows = plane[y - 1 if y else 2], plane[y], plane[y + 1 if y + 1 < height else y - 2]
            found = flags[n, y]
            for x in range(width - 2):
                found[x + 1] = _clears_a_pair(rows, x, x + 1, x + 2, near)
            for left, x, right in ((2, 0, 1), (width - 2, width - 1, width - 3)):
                found[x] = _clears_a_pair(rows, left, x, right, near)
            for x in range(width):
                if found[x]:
                    is_inside = 2 <= y < height - 2 and 2 <= x < width - 2
                    found[x] = not is_inside or _clears_the_ring(plane, y, x, limit)
                    total += found[x]
    return total


@inline
def _clears_a_pair(rows: Any, left: int, x: int, right: int, limit: Any) -> Any:
    above, row, below = rows
    a, b, c, d = above[left], above[x], above[right], row[left]
    e, f, g, h = below[right], below[x], below[left], row[right]
    upper = min(min(max(a, e), max(b, f)), min(max(c, g), max(d, h)))
    lower = max(max(min(a, e), min(b, f)), max(min(c, g), min(d, h)))
    value = np.float64(row[x])
    return _is_wide(max(value - np.float64(upper), np.float64(lower) - value), value, limit)


@inline
def _clears_the_ring(plane: Array, y: int, x: int, limit: Any) -> Any:
    value, below, above = np.float64(plane[y, x]), 0, 0
    for n in range(-2, 2):
        for dy, dx in ((-2, n), (n, 2), (2, -n), (-n, -2)):
            gap = value - np.float64(plane[y + dy, x + dx])
            below += _is_wide(gap, value, limit)
            above += _is_wide(-gap, value, limit)
    return max(below, above) >= 11


@inline
def _is_wide(gap: Any, value: Any, limit: Any) -> Any:
    return (gap > 0) & (gap * gap >= limit[0] + limit[1] * max(value - gap / 2 - limit[2], 0.0))
