"""The leveling step, applied to one vector-wide *piece* of a row at a time.

Arrays are C-contiguous (z, y, x) with rows at least one vector long. A row's last piece overlaps
the one before it, and a missing neighbour is replaced by a nearer one, so nothing is padded.
`z_reach` is 1, or 0 when the planes are independent images. `slopes` has one for each plane.
"""

from typing import Any, TypeAlias

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, lean_kernel
from streamlev.kernels.simd.vectors import (
    VECTOR_BYTES,
    add_saturating,
    lanes_of,
    left_neighbours,
    load,
    lowest_bit,
    maximum,
    minimum,
    right_neighbours,
    splat,
    store,
    subtract_saturating,
    unequal_lanes,
)

# A tile stays in cache while it settles. One word holds the dirty bits of one of its rows.
_TILE_PLANES = 16
_TILE_ROWS = 32
_TILE_PIECES = 32

Around: TypeAlias = tuple[int, int, int, int]


@inline
def _step(reference: Any, value: Any, low: Any, high: Any, slope: Any) -> Any:
    """The definition, given the least and the greatest neighbour."""
    floor = minimum(add_saturating(low, slope), value)
    ceiling = maximum(subtract_saturating(high, slope), value)
    return minimum(maximum(reference, floor), ceiling)


@inline
def _flanks(g: Array, row: int, x: int) -> tuple[Any, Any]:
    """The samples just before and just after a piece."""
    last = g.shape[2] - 1
    before = g.flat[np.uintp(row + max(x - 1, 0))]
    after = g.flat[np.uintp(row + min(x + lanes_of(g), last))]
    return splat(g, before), splat(g, after)


@inline
def _rows_around(g: Array, z: int, y: int, z_reach: int) -> Around:
    """The offsets of the rows in front, behind, above and below; 0 where there is none."""
    planes, rows, width = g.shape
    plane = rows * width * z_reach
    return -plane * (z > 0), plane * (z < planes - 1), -width * (y > 0), width * (y < rows - 1)


@inline
def _with_diagonals(around: Around) -> tuple[int, ...]:
    front, back, up, down = around
    return front, back, up, down, front + up, front + down, back + up, back + down


@inline
def _extremes_of_other_rows(
    g: Array, row: int, x: int, around: Around, connectivity: int
) -> tuple[Any, Any]:
    front, back, up, down = around
    low = high = load(g, row + x + front)
    for offset in (back, up, down):
        piece = load(g, row + x + offset)
        low, high = minimum(low, piece), maximum(high, piece)
    if connectivity > 1:
        for n, offset in enumerate(_with_diagonals(around)):
            piece = load(g, row + x + offset)
            low, high = minimum(low, piece), maximum(high, piece)
            if n < 4 or connectivity > 2:
                before, after = _flanks(g, row + offset, x)
                left, right = left_neighbours(before, piece), right_neighbours(piece, after)
                low, high = minimum(low, minimum(left, right)), maximum(high, maximum(left, right))
    return low, high


@lean_kernel
def step_all(
    reference: Array, g: Array, out: Array, slopes: Array, connectivity: int, z_reach: int
) -> None:
    """Write `step(g)` to `out`, at every sample at once."""
    planes, rows, width = g.shape
    lanes = lanes_of(g)
    for z in range(planes):
        slope = splat(g, slopes[z])
        for y in range(rows):
            row, around = (z * rows + y) * width, _rows_around(g, z, y, z_reach)
            for start in range(0, width, lanes):
                x = min(start, width - lanes)
                piece = load(g, row + x)
                before, after = _flanks(g, row, x)
                left, right = left_neighbours(before, piece), right_neighbours(piece, after)
                low, high = _extremes_of_other_rows(g, row, x, around, connectivity)
                low, high = minimum(low, minimum(left, right)), maximum(high, maximum(left, right))
                store(out, row + x, _step(load(reference, row + x), piece, low, high, slope))


@inline
def _mark(dirty: Array, word: int, column: int, spread: int) -> None:
    """Mark pieces in a row. Bit 1 of `spread` is the word's first piece, bit 0 the one before."""
    dirty.flat[np.uintp(word)] |= spread >> 1
    if spread & 1 and column > 0:
        dirty.flat[np.uintp(word - 1)] |= 1 << _TILE_PIECES - 1
    if spread >> _TILE_PIECES + 1 and column + 1 < dirty.shape[2]:
        dirty.flat[np.uintp(word + 1)] |= 1


@inline
def _would_move(reference: Array, g: Array, index: int, neighbours: Any, slope: Any) -> int:
    """1 if a step against these `neighbours` alone would move the piece at `index`, else 0."""
    old = load(g, index)
    new = _step(load(reference, index), old, neighbours, neighbours, slope)
    return int(unequal_lanes(new, old) != 0)


@inline
def _mark_diagonals(
    dirty: Array, word: int, column: int, around: Around, moved: int, ends: int, connectivity: int
) -> None:
    """Mark the pieces level with those that `moved`, and diagonally past their moved `ends`."""
    for n, offset in enumerate(_with_diagonals(around)):
        if offset:
            spread = moved | ends if n < 4 or connectivity > 2 else moved
            _mark(dirty, word + offset, column, spread)


@inline
def _sweep_tile(
    reference: Array,
    g: Array,
    dirty: Array,
    corner: tuple[int, int, int],
    sweep: int,
    slopes: Array,
    connectivity: int,
    z_reach: int,
) -> int:
    """Step each dirty piece of a tile in place, and mark what it may move. Returns the count."""
    planes, rows, width = g.shape
    lanes = lanes_of(g)
    z0, y0, column = corner
    z1, y1 = min(z0 + _TILE_PLANES, planes), min(y0 + _TILE_ROWS, rows)
    first_x = column * _TILE_PIECES * lanes
    present = (1 << min(_TILE_PIECES, (width - first_x + lanes - 1) // lanes)) - 1
    visits = 0
    # Four sweeps run along the four diagonals of the (z, y) plane.
    for i in range(z1 - z0):
        z = z1 - 1 - i if sweep & 1 else z0 + i
        slope = splat(g, slopes[z])
        in_front = splat(g, slopes[max(z - z_reach, 0)])
        behind = splat(g, slopes[min(z + z_reach, planes - 1)])
        for j in range(y1 - y0):
            y = y1 - 1 - j if (sweep + (sweep >> 1)) & 1 else y0 + j
            word = (z * rows + y) * dirty.shape[2] + column
            pending = dirty.flat[np.uintp(word)] & present
            if not pending:
                continue
            row, around = (z * rows + y) * width, _rows_around(g, z, y, z_reach)
            moved = again = front = back = up = down = 0
            while pending:
                bit = lowest_bit(pending)
                pending &= pending - 1
                visits += 1
                x = min(first_x + bit * lanes, width - lanes)
                target, old = load(reference, row + x), load(g, row + x)
                before, after = _flanks(g, row, x)
                low, high = _extremes_of_other_rows(g, row, x, around, connectivity)
                new = last = _step(target, old, low, high, slope)
                for _ in range(2):
                    last = new
                    left, right = left_neighbours(before, last), right_neighbours(last, after)
                    new = _step(target, last, minimum(left, right), maximum(left, right), slope)
                store(g, row + x, new)
                changed = unequal_lanes(new, old)
                moved |= (changed != 0) << bit + 1
                unsettled = unequal_lanes(new, last) != 0
                again |= (changed & 1 | unsettled << 1 | (changed >> lanes - 1 & 1) << 2) << bit
                # Testing the neighbouring rows costs less than the visits that it saves.
                front |= _would_move(reference, g, row + x + around[0], new, in_front) << bit
                back |= _would_move(reference, g, row + x + around[1], new, behind) << bit
                up |= _would_move(reference, g, row + x + around[2], new, slope) << bit
                down |= _would_move(reference, g, row + x + around[3], new, slope) << bit
            dirty.flat[np.uintp(word)] = 0
            if moved:
                _mark(dirty, word, column, again)
                words = _rows_around(dirty, z, y, z_reach)
                for n, pieces in enumerate((front, back, up, down)):
                    dirty.flat[np.uintp(word + words[n])] |= pieces
                if connectivity > 1:
                    _mark_diagonals(dirty, word, column, words, moved, again, connectivity)
    return visits


def all_dirty(g: Array) -> Array:
    """The bits that mark every piece of `g`: a word for each row of each tile."""
    columns = -(-g[0, 0].nbytes // (_TILE_PIECES * VECTOR_BYTES))
    return np.full((*g.shape[:2], columns), -1, np.int64)


@lean_kernel
def settle_by_sweeps(
    reference: Array,
    g: Array,
    dirty: Array,
    slopes: Array,
    connectivity: int,
    z_reach: int,
    budget: int,
) -> bool:
    """Step `g` in place until nothing moves, or give up after `budget` visits and return False.

    `g` must have had one simultaneous step: only then does order not matter.
    """
    planes, rows, columns = dirty.shape
    bands = -(-rows // _TILE_ROWS)
    tiles = -(-planes // _TILE_PLANES) * bands * columns
    # Count the scan of clean rows too, or one long thin path would escape the budget.
    scan_cost = 1 + min(planes, _TILE_PLANES) * min(rows, _TILE_ROWS) // 16
    forward = busy = True
    while busy:
        busy = False
        for n in range(tiles):
            band, column = divmod(n if forward else tiles - 1 - n, columns)
            corner = (band // bands * _TILE_PLANES, band % bands * _TILE_ROWS, column)
            sweep, visits = 0, 1
            while visits:
                visits = _sweep_tile(
                    reference, g, dirty, corner, sweep, slopes, connectivity, z_reach
                )
                busy |= visits > 0
                sweep += 1
                budget -= visits + scan_cost
                if budget < 0:
                    return False
        forward = not forward
    return True
