"""Halving a plane and doubling it again, with short filters. The edge samples repeat.

A coarse sample stands for a pair of fine ones that starts at an even place in the whole image.
`top` and `left` are 1 where the fine plane starts at an odd place, and 0 otherwise.
Its samples fill `height` rows and `width` columns. `line` is room for `2 * width + 8` more.
"""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import lean_kernel

_INNER, _OUTER = np.float32(3 / 8), np.float32(1 / 8)
_OWN, _NEAR, _FAR = np.float32(10 / 16), np.float32(5 / 16), np.float32(1 / 16)


@lean_kernel
def halve(
    fine: Array, height: int, width: int, top: int, left: int, line: Array, coarse: Array
) -> None:
    """Weights of 1, 3, 3, 1 along each axis."""
    last, row = height - 1, line[1 + left :]
    for y in range((top + height + 1) // 2):
        first = 2 * y - top
        a, b = fine[max(first - 1, 0)], fine[max(first, 0)]
        c, d = fine[min(first + 1, last)], fine[min(first + 2, last)]
        for x in range(width):
            row[x] = (a[x] + d[x]) * _OUTER + (b[x] + c[x]) * _INNER
        line[0] = line[left] = row[0]
        row[width] = row[width + 1] = row[width - 1]
        for x in range((left + width + 1) // 2):
            outer, inner = line[2 * x] + line[2 * x + 3], line[2 * x + 1] + line[2 * x + 2]
            coarse[y, x] = outer * _OUTER + inner * _INNER


@lean_kernel
def add_doubled(
    fine: Array, height: int, width: int, top: int, left: int, line: Array, coarse: Array
) -> None:
    """Add `coarse` to `fine`, blurred to drop its highest frequencies, which hold aliases."""
    last, columns = (top + height - 1) // 2, (left + width + 1) // 2
    row, doubled = line[1:], line[columns + 2 :]
    for y in range(height):
        middle, side = (y + top) // 2, (y + top) % 2 * 2 - 1
        own = coarse[middle]
        near, far = (
            coarse[min(max(middle + side, 0), last)],
            coarse[min(max(middle - side, 0), last)],
        )
        for x in range(columns):
            row[x] = own[x] * _OWN + near[x] * _NEAR + far[x] * _FAR
        line[0], row[columns] = row[0], row[columns - 1]
        for x in range(columns):
            before, here, after = line[x], line[x + 1] * _OWN, line[x + 2]
            doubled[2 * x] = here + before * _NEAR + after * _FAR
            doubled[2 * x + 1] = here + after * _NEAR + before * _FAR
        wanted = doubled[left:]
        for x in range(width):
            fine[y, x] += wanted[x]
