"""The minimum of a sliding window in three comparisons a sample, whatever its size.

van Herk's method: cut the axis into blocks as long as the window. Each window is then the tail of
one block and the head of the next, and both are running minima.
"""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel
from streamlev.kernels.simd.rows import copy_row, extend_row

# A scan along a row cannot be vectorised, so up to here it is quicker to try every shift.
_SHORT_WINDOW = 9


@kernel
def along_columns(source: Array, result: Array, radius: int) -> None:
    """Slide along the middle one of three axes, a whole row at a time."""
    planes, length, width = source.shape
    window, last = 2 * radius + 1, length - 1
    running = np.empty(width, result.dtype)
    for plane in range(planes):
        rows, minima = source[plane], result[plane]
        for start in range(0, length, window):
            stop = min(start + window, length)
            shared = rows[min(start + radius, last)]  # The one row that all these windows hold.
            copy_row(shared, running)
            for y in range(start + window - 1, start - 1, -1):
                _lower(running, rows[min(max(y - radius, 0), last)])
                if y < stop:
                    copy_row(running, minima[y])
            copy_row(shared, running)
            for y in range(start + 1, stop):
                _lower(running, rows[min(y + radius, last)])
                _lower(minima[y], running)


@kernel
def along_rows(source: Array, result: Array, radius: int) -> None:
    """Slide along the last of two axes."""
    count, length = source.shape
    window = 2 * radius + 1
    padded = (length + 2 * radius + window - 1) // window * window
    line = np.empty(padded, result.dtype)
    heads, tails = np.empty(padded, result.dtype), np.empty(padded, result.dtype)
    for number in range(count):
        extend_row(source[number], radius, line)
        if window <= _SHORT_WINDOW:
            copy_row(line, result[number])
            for shift in range(1, window):
                _lower(result[number], line[shift:])
        else:
            _scan_blocks(line, window, heads, tails)
            copy_row(tails, result[number])
            _lower(result[number], heads[window - 1 :])


@inline
def _scan_blocks(line: Array, window: int, heads: Array, tails: Array) -> None:
    for start in range(0, line.size, window):
        end = start + window - 1
        head, tail = line[start], line[end]
        for offset in range(window):
            # Unsigned indices spare the test for a negative one.
            forward, backward = np.uintp(start + offset), np.uintp(end - offset)
            heads[forward] = head = min(head, line[forward])
            tails[backward] = tail = min(tail, line[backward])


@inline
def _lower(target: Array, row: Array) -> None:
    for x in range(target.size):
        target[x] = min(target[x], row[x])
