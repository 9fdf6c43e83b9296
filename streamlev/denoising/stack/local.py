"""Measuring the noise's factor by place, in a slab that is about to be filtered."""

from collections.abc import Sequence

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.place import CELLS, local_median
from streamlev.denoising.stack.design import Design, Geometry
from streamlev.kernels.denoise.blocks import BLOCK
from streamlev.kernels.denoise.cells import cell_power

_BLANK = 1e-3
"""A cell with less than this share of the least noise is padding."""


def place_reach(geometry: Geometry) -> int:
    """What the factors add to the in-plane halo."""
    return (CELLS + 1) * BLOCK + (BLOCK << geometry.halvings) // 2


def scales_by_place(
    planes: Array, size: Sequence[int], corner: Sequence[int], design: Design
) -> tuple[Array | None, Sequence[int]]:
    """The `scales` and `origin` of `shrink`, for planes of `size` that start at `corner`.

    Cells are anchored to the whole image, at every scale of the pyramid.
    """
    top, left = (-start % BLOCK for start in corner)
    counts = (size[0] - top) // BLOCK, (size[1] - left) // BLOCK
    if not design.by_place or min(counts) < 1:
        return None, (0, 0)
    cells, (least, most) = np.zeros(counts, np.float32), design.by_place
    cell_power(planes, top, left, design.curve, design.noise_weights, cells)
    cells[cells < _BLANK * least] = np.nan
    factors = np.fmin(np.fmax(local_median(cells), least), most)
    origin = [start % (BLOCK << design.geometry.halvings) for start in corner]
    margins = [(-(-start // BLOCK), 0) for start in origin]
    return np.pad(factors, margins, mode="edge"), origin
