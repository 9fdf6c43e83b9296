"""Denoising the planes of one slab, at each scale of a pyramid."""

from collections.abc import Sequence

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.stack.design import Design
from streamlev.kernels.denoise.blocks import BLOCK
from streamlev.kernels.denoise.pyramid import add_doubled, halve
from streamlev.kernels.denoise.shrink import shrink

_UNIFORM = np.ones((1, 1), np.float32)


def padded_size(height: int, width: int) -> tuple[int, int]:
    """Pad rows to an odd number of cache lines, so that a block's rows do not evict each other."""
    return -(-max(height, BLOCK) // 4) * 4, (-(-width // 16) | 1) * 16


class SlabFilter:
    """The buffers for slabs of one size. Fill `samples`, call `run`, and read them back.

    A block cannot remove noise that is coarser than itself. So the first plane, which holds the
    slab's mean, takes its low frequencies from a halved copy that is denoised in the same way.
    """

    def __init__(
        self, design: Design, depth: int, size: Sequence[int], corner: Sequence[int], scale: int = 0
    ) -> None:
        """`size` is a plane's (height, width), and `corner` its place in the whole image."""
        self._design, self._scale = design, scale
        self._top, self._left = top, left = corner
        height, width = size
        self._size = rows, columns = max(height, BLOCK), max(width, BLOCK)
        padded = padded_size(height, width)
        self.planes = np.zeros((depth, *padded), np.float32)
        self.samples = self.planes[:, :height, :width]
        self._work = np.zeros((3, *padded), np.float32)
        self._variances = np.empty((2, rows + BLOCK, columns // BLOCK + 2), np.float32)
        self._coarse = None
        if scale < design.geometry.halvings:
            halved = (top % 2 + height + 1) // 2, (left % 2 + width + 1) // 2
            self._coarse = SlabFilter(design, 1, halved, (top // 2, left // 2), scale + 1)
            self._place = height, width, top % 2, left % 2, np.empty(2 * width + 8, np.float32)

    def run(self, turn: int, scales: Array | None = None, origin: Sequence[int] = (0, 0)) -> None:
        """`turn` counts the slabs of the whole volume. `scales` and `origin` are as in `shrink`."""
        if (coarse := self._coarse) is None:
            self._shrink(turn, scales, origin)
            return
        halve(self.planes[0], *self._place, coarse.planes[0])
        halved = None if scales is None else scales[::2, ::2].copy()
        coarse.run(turn, halved, [start // 2 for start in origin])
        self._shrink(turn, scales, origin)
        spare = coarse._work[0]
        halve(self.planes[0], *self._place, spare)
        coarse.planes[0] -= spare
        add_doubled(self.planes[0], *self._place, coarse.planes[0])

    def _shrink(self, turn: int, scales: Array | None, origin: Sequence[int]) -> None:
        design, (rows, columns), (_, height, width) = self._design, self._size, self.samples.shape
        if (rows, columns) != (height, width):
            margins = [(0, 0), (0, rows - height), (0, columns - width)]
            self.planes[:, :rows, :columns] = np.pad(self.samples, margins, mode="symmetric")
        shrink(
            self.planes,
            rows,
            columns,
            design.geometry.lattices(turn, self._top, self._left),
            design.curve,
            design.tables[self._scale],
            _UNIFORM if scales is None else scales,
            (origin[0], origin[1]),
            self._work,
            self._variances,
        )
