"""The transform along z, as a small matrix applied to whole planes."""

from streamlev.arrays import Array
from streamlev.kernels.denoise.blocks import AREA, BLOCK, load_block, store_block
from streamlev.kernels.jit import lean_kernel


@lean_kernel
def mix(
    matrix: Array, source: Array, reads: Array, target: Array, writes: Array, add: bool
) -> None:
    """`target[writes] = matrix @ source[reads]`, or `+=`.

    `source` and `target` hold planes of one size, which is a multiple of 64 samples.
    """
    size = source[0].size
    for x in range(0, size, AREA):
        for row in range(len(matrix)):
            total = load_block(source, reads[0] * size + x, BLOCK) * matrix[row, 0]
            for n in range(1, len(matrix)):
                total += load_block(source, reads[n] * size + x, BLOCK) * matrix[row, n]
            if add:
                total += load_block(target, writes[row] * size + x, BLOCK)
            store_block(target, writes[row] * size + x, BLOCK, total)
