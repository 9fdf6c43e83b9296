"""Find where each tile of a frame lies in other frames.

`frames` is (frames, y, x) with a border of `BORDER` samples. A field is int32 (others, rows,
columns, 2) and holds one (y, x) vector for each other frame and tile. Tiles start `stride` apart.
"""

from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel
from streamlev.kernels.motion_rows import TILE, filled, prefetch, samples, tile_distance, total
from streamlev.kernels.vectors import load, store

BORDER = 24
"""Room for a tile that has left the picture, with the reach of its interpolation."""

PHASES = 16
"""Refined vectors count this many steps to a sample."""

# The tile itself, then its four neighbours.
_CROSS = np.array([(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)])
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
    """The nearest start from which a tile still touches the picture."""
    return clamp(start, BORDER - TILE, length - BORDER)


@inline
def fetch_below(frames: Array, corner: int, column: int) -> None:
    """Ask early for what the next row of tiles reads. Four tiles share each cache line."""
    for line in range(column % 4, TILE, 4):
        prefetch(frames, corner + (TILE + 3 + line) * frames.shape[2])


@kernel
def add_border(source: Array, frames: Array) -> None:
    """Copy `source` into the middle of `frames`, and repeat its edges outward."""
    count, height, width = source.shape
    for frame in range(count):
        for y in range(height + 2 * BORDER):
            old, new = source[frame, clamp(y - BORDER, 0, height - 1)], frames[frame, y]
            for x in range(width):
                new[BORDER + x] = old[x]
            for x in range(BORDER):
                new[x], new[BORDER + width + x] = old[0], old[width - 1]


@kernel
def halve(source: Array, half: Array) -> None:
    """The rounded mean of each 2 × 2 block, in arrays without a border."""
    for frame in range(half.shape[0]):
        for y in range(half.shape[1]):
            upper, lower, new = source[frame, 2 * y], source[frame, 2 * y + 1], half[frame, y]
            for x in range(half.shape[2]):
                new[x] = (
                    upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1] + 2
                ) >> 2


@kernel
def match(
    frames: Array, frame: int, others: Array, stride: int, coarse: Array, field: Array
) -> None:
    """Fill `field` with whole-sample vectors, given the `coarse` field of the halved frames.

    A tile takes the best of no motion, five coarse vectors, and those to its left and above. Then
    it walks downhill. A move must fit 3% better, or vectors would follow the noise.
    """
    _, height, width = frames.shape
    guesses = np.zeros((len(_CROSS) + 2, 2), np.int64)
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
    for n in range(len(_CROSS)):
        above = clamp((row * stride + stride // 2) // (2 * TILE) + _CROSS[n, 0], 0, len(coarse) - 1)
        along = (column * stride + stride // 2) // (2 * TILE) + _CROSS[n, 1]
        along = clamp(along, 0, coarse.shape[1] - 1)
        guesses[n, 0], guesses[n, 1] = 2 * coarse[above, along, 0], 2 * coarse[above, along, 1]
    for axis in range(2):
        guesses[-2, axis] = field[row, column - 1, axis] if column else 0
        guesses[-1, axis] = field[row - 1, column, axis] if row else 0


@inline
def _best_place(frames: Array, here: int, there: int, y: int, x: int, guesses: Array) -> Any:
    _, height, width = frames.shape
    best_y, best_x = y, x
    least = tile_distance(frames, here, there + y * width + x, width)
    for n in range(len(guesses)):
        new_y = within_border(y + guesses[n, 0], height)
        new_x = within_border(x + guesses[n, 1], width)
        if (new_y != best_y or new_x != best_x) and (new_y != y or new_x != x):
            distance = tile_distance(frames, here, there + new_y * width + new_x, width)
            if distance < least - (least >> 5):
                least, best_y, best_x = distance, new_y, new_x
    for _ in range(_MOST_STEPS):
        from_y, from_x = best_y, best_x
        for n in range(1, len(_CROSS)):
            new_y = within_border(from_y + _CROSS[n, 0], height)
            new_x = within_border(from_x + _CROSS[n, 1], width)
            distance = tile_distance(frames, here, there + new_y * width + new_x, width)
            if distance < least - (least >> 5):
                least, best_y, best_x = distance, new_y, new_x
        if best_y == from_y and best_x == from_x:
            break
    return best_y, best_x


@kernel
def refine(frames: Array, frame: int, others: Array, stride: int, level: int, field: Array) -> None:
    """Turn whole-sample vectors into `PHASES`, by one Lucas-Kanade step.

    `level` is one 8-bit level in the frames' units.
    """
    _, height, width = frames.shape
    down, across = np.empty(TILE * TILE, np.float32), np.empty(TILE * TILE, np.float32)
    damping = _DAMPING * level * level
    for row in range(field.shape[1]):
        for column in range(field.shape[2]):
            place = tile_start(row, stride) * width + tile_start(column, stride)
            here = frame * height * width + place
            yy, xy, xx = _gradients(frames, here, down, across)
            yy, xx = yy + damping, xx + damping
            scale = 2 * PHASES / (yy * xx - xy * xy)
            for slot in range(len(others)):
                vector = field[slot, row, column]
                there = (others[slot] * height + vector[0]) * width + vector[1] + place
                fetch_below(frames, there, column)
                pull_y = pull_x = filled(0)
                for y in range(0, TILE, 2):
                    gap = samples(frames, here + y * width) - samples(frames, there + y * width)
                    pull_y += gap * load(down, y * TILE)
                    pull_x += gap * load(across, y * TILE)
                sum_y, sum_x = total(pull_y), total(pull_x)
                vector[0] = vector[0] * PHASES + _phase((xx * sum_y - xy * sum_x) * scale)
                vector[1] = vector[1] * PHASES + _phase((yy * sum_x - xy * sum_y) * scale)


@inline
def _gradients(frames: Array, here: int, down: Array, across: Array) -> Any:
    """Store the central differences of a tile's even rows, and return the sums of their products.

    Central differences miss fine detail, which makes the step overshoot, so the squares are
    averaged with those of one-sided differences.
    """
    width = frames.shape[2]
    yy = xy = xx = filled(0)
    for y in range(0, TILE, 2):
        at = here + y * width
        centre, below, right = (
            samples(frames, at),
            samples(frames, at + width),
            samples(frames, at + 1),
        )
        slope_y, slope_x = below - samples(frames, at - width), right - samples(frames, at - 1)
        store(down, y * TILE, slope_y)
        store(across, y * TILE, slope_x)
        yy += slope_y * slope_y + (below - centre) * (below - centre) * 4
        xx += slope_x * slope_x + (right - centre) * (right - centre) * 4
        xy += slope_y * slope_x
    return total(yy) / 2.0, np.float64(total(xy)), total(xx) / 2.0


@inline
def _phase(shift: float) -> int:
    """Round a shift. The least one is dropped: it is mostly noise, and interpolation blurs."""
    phase = int(np.rint(clamp(shift, -0.75 * PHASES, 0.75 * PHASES)))
    return phase if abs(phase) > 1 else 0
