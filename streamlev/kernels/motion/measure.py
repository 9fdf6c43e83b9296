"""Measure some tiles of a frame: their detail, and how well they match other frames."""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, lean_kernel
from streamlev.kernels.motion.search import BORDER, tile_start
from streamlev.kernels.motion.shift import FINE_BITS, ROOM, shift_tile
from streamlev.kernels.simd.arithmetic import dot, total
from streamlev.kernels.simd.tiles import AREA, PAIR, TILE, load_pair, two_rows, widened
from streamlev.kernels.simd.vectors import on_stack

OWN_ROWS = 4
"""How many rows of the result describe the tiles themselves."""


@lean_kernel
def measure(
    frames: Array, frame: int, others: Array, stride: int, field: Array, tiles: Array, found: Array
) -> None:
    """Fill a column of `found` for each (row, column) of `tiles`.

    It holds the tile's mean and variance, the two values of `_detail`, and then the variance of the
    residual in each other frame. White noise of variance v has detail v, and gives residuals of
    variance 2v.
    """
    _, height, width = frames.shape
    shifted = on_stack(ROOM, widened(frames))
    for n in range(len(tiles)):
        row, column = tiles[n, 0], tiles[n, 1]
        y, x = tile_start(row, stride), tile_start(column, stride)
        here = (frame * height + y) * width + x
        for at in range(AREA):
            shifted[at] = 0
        found[0, n], found[1, n] = _moments(frames, here, shifted)
        found[2, n], found[3, n] = _detail(frames, here, y)
        for slot in range(len(others)):
            shift_tile(frames, others[slot], y, x, field[slot, row, column], shifted)
            found[OWN_ROWS + slot, n] = _moments(frames, here, shifted)[1]


@inline
def _moments(frames: Array, here: int, shifted: Array) -> tuple[float, float]:
    """The mean and the variance of a tile less `shifted`."""
    width = frames.shape[2]
    sums = squares = 0
    for line in range(0, TILE, 2):
        own = two_rows(frames, here + line * width, width) << FINE_BITS
        gap = own - load_pair(shifted, line * TILE)
        sums += total(gap)
        squares += dot(gap, gap)
    unit = AREA << FINE_BITS
    return sums / unit, (AREA * squares - sums * sums) / unit**2


@inline
def _detail(frames: Array, here: int, y: int) -> tuple[float, float]:
    """The energy of a tile's finest detail: over all of it, and in its quietest pair of rows."""
    _, height, width = frames.shape
    whole, quietest = 0.0, np.inf
    for line in range(0, TILE, 2):
        at, below = here + line * width, here + (line + 1) * width
        upper = two_rows(frames, at, width) - two_rows(frames, at + 1, width)
        checker = upper - (two_rows(frames, below, width) - two_rows(frames, below + 1, width))
        energy = dot(checker, checker) / (4 * PAIR)
        whole += energy
        if BORDER <= y + line < height - BORDER - 2:
            quietest = min(quietest, energy)
    return whole / (TILE // 2), quietest
