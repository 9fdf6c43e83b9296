"""Find where each tile of a frame lies in other frames.

`frames` is (frames, y, x) with a border of `BORDER` samples. A field is int32 (others, rows,
columns, 2) and holds one (y, x) vector for each other frame and tile. Tiles start `stride` apart.
"""

from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, lean_kernel
from streamlev.kernels.simd.arithmetic import dot, total
from streamlev.kernels.simd.rows import copy_row
from streamlev.kernels.simd.tiles import TILE, eight_narrow_rows, eight_rows, prefetch
from streamlev.kernels.simd.vectors import maximum, minimum, on_stack

BORDER = 24
"""Room for a tile that has left the picture, with the reach of its interpolation."""

PHASE_BITS = 4
PHASES = 1 << PHASE_BITS
"""Refined vectors count this many steps to a sample."""

# The tile itself, then its four neighbours.
_CROSS = np.array([(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)])
_GUESSES = 2 * (len(_CROSS) + 2)
_MOST_STEPS = 8
# Keeps a featureless tile at its whole-sample vector; in squared 8-bit levels.
_DAMPING = 400.0


@inline
def tile_start(number: int, stride: int) -> int:
    """Where a tile starts along an axis of the bordered frame."""
    return BORDER + number * stride - (TILE - stride) // 2


@inline
def clamp(value: Any, least: Any, most: Any) -> Any:
    return min(max(value, least), most)


@inline
def within_border(start: int, length: int) -> Any:
    """Clamp a tile's start so that the tile touches the picture."""
    return clamp(start, BORDER - TILE, length - BORDER)


@inline
def fetch_below(frames: Array, corner: int, column: int) -> None:
    """Prefetch what the next row of tiles reads. Four tiles share each cache line."""
    for line in range(column % 4, TILE, 4):
        prefetch(frames, corner + (TILE + 3 + line) * frames.shape[2])


@lean_kernel
def add_border(picture: Array, bordered: Array) -> None:
    """Copy one `picture` into the middle of `bordered`, and repeat its edges outward."""
    for y in range(len(picture)):
        old, new = picture[y], bordered[BORDER + y]
        for x in range(len(old)):
            new[BORDER + x] = old[x]
    _fill_border(bordered)


@lean_kernel
def halve(bordered: Array, half: Array) -> None:
    """The rounded mean of each 2 × 2 block."""
    height, width = half.shape
    for y in range(BORDER, height - BORDER):
        upper, lower, new = bordered[2 * y - BORDER], bordered[2 * y - BORDER + 1], half[y]
        for x in range(width - 2 * BORDER):
            left, right = BORDER + 2 * x, BORDER + 2 * x + 1
            new[BORDER + x] = (upper[left] + upper[right] + lower[left] + lower[right] + 2) >> 2
    _fill_border(half)


@inline
def _fill_border(bordered: Array) -> None:
    height, width = bordered.shape
    for y in range(BORDER, height - BORDER):
        row = bordered[y]
        first, last = row[BORDER], row[width - BORDER - 1]
        for x in range(BORDER):
            row[x], row[np.uintp(width - BORDER + x)] = first, last
    for y in range(BORDER):
        copy_row(bordered[BORDER], bordered[y])
        copy_row(bordered[height - BORDER - 1], bordered[height - 1 - y])


@lean_kernel
def match(
    frames: Array, frame: int, others: Array, stride: int, coarse: Array, field: Array
) -> None:
    """Fill `field` with whole-sample vectors, given the `coarse` field of the halved frames.

    A tile takes the best of no motion, five coarse vectors, and those to its left and above. Then
    it walks downhill. A move must fit 3% better, or vectors would follow the noise.
    """
    _, height, width = frames.shape
    guesses = on_stack(_GUESSES, np.int64)
    for row in range(field.shape[1]):
        for slot in range(len(others)):
            there = others[slot] * height * width
            for column in range(field.shape[2]):
                y, x = tile_start(row, stride), tile_start(column, stride)
                here = (frame * height + y) * width + x
                _guess(coarse[slot], field[slot], row, column, stride, guesses)
                best_y, best_x = _best_place(frames, here, there, y, x, guesses)
                field[slot, row, column, 0], field[slot, row, column, 1] = best_y - y, best_x - x
                fetch_below(frames, there + best_y * width + best_x, column)


@inline
def _guess(coarse: Array, field: Array, row: int, column: int, stride: int, guesses: Array) -> None:
    """Fill `guesses` with the y and the x of one vector after another."""
    for n in range(len(_CROSS)):
        above = clamp((row * stride + stride // 2) // (2 * TILE) + _CROSS[n, 0], 0, len(coarse) - 1)
        along = (column * stride + stride // 2) // (2 * TILE) + _CROSS[n, 1]
        along = clamp(along, 0, coarse.shape[1] - 1)
        for axis in range(2):
            guesses[2 * n + axis] = 2 * coarse[above, along, axis]
    for axis in range(2):
        guesses[axis - 4] = field[row, column - 1, axis] if column else 0
        guesses[axis - 2] = field[row - 1, column, axis] if row else 0


@inline
def _best_place(frames: Array, here: int, there: int, y: int, x: int, guesses: Array) -> Any:
    _, height, width = frames.shape
    best_y, best_x = y, x
    least = _distance(frames, here, there + y * width + x)
    for n in range(0, len(guesses), 2):
        new_y = within_border(y + guesses[n], height)
        new_x = within_border(x + guesses[n + 1], width)
        if (new_y != best_y or new_x != best_x) and (new_y != y or new_x != x):
            distance = _distance(frames, here, there + new_y * width + new_x)
            if distance < least - (least >> 5):
                least, best_y, best_x = distance, new_y, new_x
    for _ in range(_MOST_STEPS):
        from_y, from_x = best_y, best_x
        for n in range(1, len(_CROSS)):
            new_y = within_border(from_y + _CROSS[n, 0], height)
            new_x = within_border(from_x + _CROSS[n, 1], width)
            distance = _distance(frames, here, there + new_y * width + new_x)
            if distance < least - (least >> 5):
                least, best_y, best_x = distance, new_y, new_x
        if best_y == from_y and best_x == from_x:
            break
    return best_y, best_x


@lean_kernel
def straighten(
    frames: Array, frame: int, others: Array, stride: int, smooth: Array, field: Array
) -> None:
    """Replace each whole-sample vector by its `smooth` one, unless that fits half as badly again.

    In a flat tile, the best match is the one whose noise is most alike, and averaging with it keeps
    the noise. In a tile with any structure, another vector fits far worse.
    """
    _, height, width = frames.shape
    for slot in range(len(others)):
        for row in range(field.shape[1]):
            for column in range(field.shape[2]):
                old, new = field[slot, row, column], smooth[slot, row, column]
                if old[0] == new[0] and old[1] == new[1]:
                    continue
                y, x = tile_start(row, stride), tile_start(column, stride)
                here, there = (frame * height + y) * width + x, others[slot] * height * width
                top, left = within_border(y + new[0], height), within_border(x + new[1], width)
                least = _distance(frames, here, there + (y + old[0]) * width + x + old[1])
                if 2 * _distance(frames, here, there + top * width + left) <= 3 * least:
                    old[0], old[1] = top - y, left - x


@lean_kernel
def refine(frames: Array, frame: int, others: Array, stride: int, level: int, field: Array) -> None:
    """Turn whole-sample vectors into `PHASES`, by one Lucas-Kanade step on a tile's even rows.

    `level` is one 8-bit level in the frames' units.
    """
    _, height, width = frames.shape
    damping = _DAMPING * level * level
    for row in range(field.shape[1]):
        for column in range(field.shape[2]):
            y, x = tile_start(row, stride), tile_start(column, stride)
            here = (frame * height + y) * width + x
            fetch_below(frames, here, column)
            own = _even_rows(frames, here)
            down, yy = _slopes(frames, here, width)
            across, xx = _slopes(frames, here, 1)
            yy, xy, xx = yy + damping, float(dot(down, across)), xx + damping
            scale = 2 * PHASES / (yy * xx - xy * xy)
            for slot in range(len(others)):
                vector = field[slot, row, column]
                top = within_border(y + vector[0], height)
                left = within_border(x + vector[1], width)
                there = (others[slot] * height + top) * width + left
                fetch_below(frames, there, column)
                gap = own - _even_rows(frames, there)
                pull_y, pull_x = dot(gap, down), dot(gap, across)
                vector[0] = (top - y) * PHASES + _phase((xx * pull_y - xy * pull_x) * scale)
                vector[1] = (left - x) * PHASES + _phase((yy * pull_x - xy * pull_y) * scale)


@inline
def _even_rows(frames: Array, corner: int) -> Any:
    return eight_rows(frames, corner, 2 * frames.shape[2])


@inline
def _distance(frames: Array, here: int, there: int) -> Any:
    """The sum of absolute differences over the even rows of two tiles."""
    pitch = 2 * frames.shape[2]
    own, other = eight_narrow_rows(frames, here, pitch), eight_narrow_rows(frames, there, pitch)
    return total(maximum(own, other) - minimum(own, other))


@inline
def _slopes(frames: Array, here: int, step: int) -> Any:
    """A tile's central differences along one axis, and the sum of their squares.

    Central differences miss fine detail, which makes the step overshoot, so the squares are
    averaged with those of one-sided differences.
    """
    ahead = _even_rows(frames, here + step)
    central, one_sided = ahead - _even_rows(frames, here - step), ahead - _even_rows(frames, here)
    return central, (dot(central, central) + 4 * dot(one_sided, one_sided)) / 2


@inline
def _phase(shift: float) -> int:
    """Round a shift to phases. A single phase becomes 0: it is mostly noise, and would blur."""
    phase = int(np.rint(clamp(shift, -0.75 * PHASES, 0.75 * PHASES)))
    return phase if abs(phase) > 1 else 0
