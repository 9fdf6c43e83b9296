"""The DCT of the blocks that noise is measured on, in float64."""

from streamlev.arrays import Array
from streamlev.kernels.jit import lean_kernel


@lean_kernel
def transform_lines(matrix: Array, lines: Array, totals: Array) -> None:
    """`lines[n] = matrix @ lines[n]`, without BLAS, whose rounding differs between processors.

    `totals` has room for as many rows, and for a run of columns that fits the cache.
    """
    count, size, length = lines.shape
    for n in range(count):
        for start in range(0, length, totals.shape[1]):
            run = min(totals.shape[1], length - start)
            for row in range(size):
                total = totals[row]
                for x in range(run):
                    total[x] = 0
                for column in range(size):
                    weight, samples = matrix[row, column], lines[n, column, start:]
                    for x in range(run):
                        total[x] += weight * samples[x]
            for row in range(size):
                total, samples = totals[row], lines[n, row, start:]
                for x in range(run):
                    samples[x] = total[x]
