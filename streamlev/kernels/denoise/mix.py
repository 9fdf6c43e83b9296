"""The transform along z, as a small matrix applied to whole planes."""

from streamlev.arrays import Array
from streamlev.kernels.jit import lean_kernel
from streamlev.kernels.simd.arithmetic import load_as
from streamlev.kernels.simd.vectors import lanes_of, splat, store


@lean_kernel
def mix(
    matrix: Array, source: Array, reads: Array, target: Array, writes: Array, add: bool
) -> None:
    """`target[writes] = matrix @ source[reads]`, or `+=`. Each row is a flattened plane."""
    size, lanes = source.shape[1], lanes_of(source)
    for x in range(0, size - lanes + 1, lanes):
        for row in range(len(matrix)):
            index = writes[row] * size + x
            total = load_as(target, target, index) if add else splat(target, 0)
            for column in range(len(matrix)):
                total += load_as(source, source, reads[column] * size + x) * matrix[row, column]
            store(target, index, total)
    for x in range(size - size % lanes, size):
        for row in range(len(matrix)):
            if not add:
                target[writes[row], x] = 0
            for column in range(len(matrix)):
                target[writes[row], x] += source[reads[column], x] * matrix[row, column]
