"""The noise in each 8 × 8 cell of a slab, against what its brightness calls for."""

from streamlev.arrays import Array
from streamlev.kernels.denoise.blocks import AREA, BLOCK, block_sum, load_block
from streamlev.kernels.denoise.dct import dct
from streamlev.kernels.denoise.shrink import LEAST_VARIANCE, block_variance
from streamlev.kernels.jit import lean_kernel


@lean_kernel
def cell_power(
    planes: Array, top: int, left: int, curve: Array, weights: Array, cells: Array
) -> None:
    """Add the weighted power of each cell to `cells`. The first starts at (`top`, `left`).

    `planes` and `curve` are as in `shrink`. `weights` has an 8 × 8 table for each plane.
    """
    pitch = planes.shape[2]
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            index = (top + row * BLOCK) * pitch + left + column * BLOCK
            variance = max(block_variance(planes[0], index, curve), LEAST_VARIANCE)
            for n in range(len(planes)):
                coefficients = dct(load_block(planes[n], index, pitch))
                power = coefficients * load_block(weights, n * AREA, BLOCK) * coefficients
                cells[row, column] += block_sum(power) / variance
