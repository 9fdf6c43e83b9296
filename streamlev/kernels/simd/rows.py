"""Row copies as plain loops, which compile far faster than slice assignment."""

from streamlev.arrays import Array
from streamlev.kernels.jit import inline


@inline
def copy_row(row: Array, target: Array) -> None:
    """Fill `target` from the start of `row`."""
    for x in range(target.size):
        target[x] = row[x]


@inline
def extend_row(row: Array, margin: int, line: Array) -> None:
    """Put `row` into `line` after `margin` samples, and repeat its ends to fill the rest."""
    before, after = line[:margin], line[margin + row.size :]
    copy_row(row, line[margin : margin + row.size])
    for x in range(before.size):
        before[x] = row[0]
    for x in range(after.size):
        after[x] = row[-1]
