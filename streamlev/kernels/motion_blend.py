"""Average each tile of a frame with its matches in other frames.

Frames and fields are laid out as in `motion_search`, with vectors in `PHASES`.
"""

from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel
from streamlev.kernels.motion_rows import TILE, filled, filtered, hadamard_lanes, samples, total
from streamlev.kernels.motion_search import (
    BORDER,
    PHASES,
    clamp,
    fetch_below,
    tile_start,
    within_border,
)
from streamlev.kernels.vectors import load, maximum, minimum, store

_AREA = TILE * TILE
_TAPS = 6
_UNIT = 64
_BEFORE = _TAPS // 2 - 1
# The unscaled 4 × 4 Hadamard transform multiplies energy by this; applied twice, values too.
_GAIN = 16
# About the share of contrast at which the leveled picture has as much as its source.
_HELD_BACK = 0.05


def _lanczos() -> Array:
    """Taps for each phase, as whole numbers that add up to `_UNIT`."""
    distances = np.arange(_TAPS) - _BEFORE - np.arange(PHASES)[:, None] / PHASES
    taps = np.sinc(distances) * np.sinc(distances / (_TAPS / 2))
    sums = np.rint(_UNIT * taps.cumsum(1) / taps.sum(1, keepdims=True))
    return np.array(np.diff(sums, prepend=0), np.int64)


LANCZOS = _lanczos()
# The second pass takes out the scale of both.
_LANCZOS_DOWN = (LANCZOS / _UNIT**2).astype(np.float32)


@kernel
def measure(
    frames: Array, frame: int, others: Array, stride: int, field: Array, tiles: Array
) -> Any:
    """For each (row, column) of `tiles`: the two values of `_detail`, and its residuals' variances.

    White noise of variance v has detail v, and gives residuals of variance 2v.
    """
    _, height, width = frames.shape
    details = np.empty((2, len(tiles)), np.float32)
    variances = np.empty((len(others), len(tiles)), np.float32)
    residual = np.empty(_AREA + _TAPS * TILE, np.float32)
    for n in range(len(tiles)):
        row, column = tiles[n, 0], tiles[n, 1]
        y, x = tile_start(row, stride), tile_start(column, stride)
        here = (frame * height + y) * width + x
        details[0, n], details[1, n] = _detail(frames, here, y)
        for slot in range(len(others)):
            error = _subtract(frames, here, others[slot], y, x, field[slot, row, column], residual)
            sums = filled(0)
            for at in range(0, _AREA, TILE):
                sums += load(residual, at)
            mean = total(sums) / _AREA
            variances[slot, n] = error - mean * mean
    return details, variances


@kernel
def blend(
    frames: Array,
    frame: int,
    others: Array,
    stride: int,
    field: Array,
    trusts: Array,
    limit: float,
    ramp: Array,
    peak: int,
    marker: Array,
) -> None:
    """Write the frame's `marker`, which has no border and no sample above `peak`.

    A match is weighed at each frequency of a 4 × 4 Hadamard transform, so one that is wrong in a
    corner or at an edge still serves elsewhere. Its weight falls from its entry in `trusts` to 0
    as the tile's mean squared error, plus half the frequency's own, rises to `limit`.
    Overlapping tiles fade into each other by `ramp`.
    """
    _, height, width = frames.shape
    residual = np.empty(_AREA + _TAPS * TILE, np.float32)
    sums, weights = np.empty(_AREA, np.float32), np.empty(_AREA, np.float32)
    band = np.zeros((TILE, width), np.float32)
    steepness = 0.5 / (_GAIN * limit)
    for row in range(field.shape[1]):
        y = tile_start(row, stride)
        for column in range(field.shape[2]):
            x = tile_start(column, stride)
            here = (frame * height + y) * width + x
            for at in range(0, _AREA, TILE):
                store(sums, at, filled(0))
                store(weights, at, filled(1))
            for slot in range(len(others)):
                vector = field[slot, row, column]
                error = _subtract(frames, here, others[slot], y, x, vector, residual)
                if error < limit:
                    _weigh(residual, 1 - error / limit, steepness, trusts[slot], sums, weights)
            for at in range(0, _AREA, TILE):
                store(sums, at, load(sums, at) / (load(weights, at) * _GAIN))
            _hadamard(sums)
            _keep_contrast(frames, here, sums)
            _add_tile(sums, ramp, band, x)
        _flush(band, frames[frame], y, stride, peak, marker)


@inline
def _detail(frames: Array, here: int, y: int) -> tuple[float, float]:
    """The energy of a tile's finest detail: over all of it, and in its quietest pair of rows."""
    _, height, width = frames.shape
    whole, quietest = 0.0, np.inf
    for line in range(0, TILE, 2):
        squares = filled(0)
        for at in (here + line * width, here + (line + 1) * width):
            upper = samples(frames, at) - samples(frames, at + 1)
            checker = upper - (samples(frames, at + width) - samples(frames, at + width + 1))
            squares += checker * checker
        energy = total(squares) / (4 * 2 * TILE)
        whole += energy
        if BORDER <= y + line < height - BORDER - 2:
            quietest = min(quietest, energy)
    return whole / (TILE // 2), quietest


@inline
def _subtract(
    frames: Array, here: int, other: int, y: int, x: int, vector: Array, residual: Array
) -> Any:
    """Store a tile's match less the tile, and return the mean square."""
    _, height, width = frames.shape
    top = within_border(y + vector[0] // PHASES, height)
    left = within_border(x + vector[1] // PHASES, width)
    phase_y, phase_x = vector[0] % PHASES, vector[1] % PHASES
    there = (other * height + top - _BEFORE) * width + left
    fetch_below(frames, there + _BEFORE * width, x // TILE)
    taps = to_fixed_tuple(LANCZOS[phase_x], _TAPS)
    # A whole-sample shift needs no interpolation, and most tiles of a still scene have one.
    for line in range(0 if phase_y else _BEFORE, TILE + (_TAPS - 1 if phase_y else _BEFORE)):
        at = there + line * width
        moved = filtered(frames, at - _BEFORE, taps) if phase_x else samples(frames, at) * _UNIT
        store(residual, line * TILE, moved)
    squares = filled(0)
    for line in range(TILE):
        if phase_y:
            moved = load(residual, line * TILE) * _LANCZOS_DOWN[phase_y, 0]
            for tap in range(1, _TAPS):
                moved += load(residual, (line + tap) * TILE) * _LANCZOS_DOWN[phase_y, tap]
        else:
            moved = load(residual, (line + _BEFORE) * TILE) / _UNIT
        gap = moved - samples(frames, here + line * width)
        store(residual, line * TILE, gap)
        squares += gap * gap
    return total(squares) / _AREA


@inline
def _hadamard(tile: Array) -> None:
    for at in range(0, _AREA, 4 * TILE):
        a, b = hadamard_lanes(load(tile, at)), hadamard_lanes(load(tile, at + TILE))
        c, d = hadamard_lanes(load(tile, at + 2 * TILE)), hadamard_lanes(load(tile, at + 3 * TILE))
        store(tile, at, (a + b) + (c + d))
        store(tile, at + TILE, (a - b) + (c - d))
        store(tile, at + 2 * TILE, (a + b) - (c + d))
        store(tile, at + 3 * TILE, (a - b) - (c - d))


@inline
def _weigh(
    residual: Array, fit: float, steepness: float, trust: float, sums: Array, weights: Array
) -> None:
    _hadamard(residual)
    for at in range(0, _AREA, TILE):
        gap = load(residual, at)
        root = maximum(fit - gap * gap * steepness, filled(0))
        weight = (root * root) * (root * root) * trust
        store(sums, at, load(sums, at) + weight * gap)
        store(weights, at, load(weights, at) + weight)


@inline
def _keep_contrast(frames: Array, here: int, change: Array) -> None:
    """Hold back part of each change that moves a sample toward its tile's mean.

    At an edge, the leveling undoes the changes that raise contrast and keeps those that lower it.
    Without this the picture would come out slightly flat. No change grows or turns around.
    """
    width, zero = frames.shape[2], filled(0)
    sums = zero
    for line in range(TILE):
        sums += samples(frames, here + line * width)
    mean = total(sums) / _AREA
    for line in range(TILE):
        whole = load(change, line * TILE)
        contrast = samples(frames, here + line * width) + whole - mean
        held = maximum(whole + contrast * _HELD_BACK, minimum(whole, zero))
        store(change, line * TILE, minimum(held, maximum(whole, zero)))


@inline
def _add_tile(change: Array, ramp: Array, band: Array, x: int) -> None:
    """`band` gathers the changes of one row of tiles."""
    for line in range(TILE):
        at = line * band.shape[1] + x
        store(band, at, load(band, at) + load(change, line * TILE) * (load(ramp, 0) * ramp[line]))


@inline
def _flush(band: Array, picture: Array, y: int, stride: int, peak: int, marker: Array) -> None:
    """Write the lines that no later tile overlaps, and move the rest to the top of `band`."""
    last = y + stride + (TILE - stride) // 2 >= BORDER + len(marker)
    for line in range(max(BORDER - y, 0), min(TILE if last else stride, BORDER + len(marker) - y)):
        old, change, new = picture[y + line], band[line], marker[y + line - BORDER]
        for x in range(len(new)):
            value = np.rint(np.float32(old[BORDER + x]) + change[BORDER + x])
            new[x] = np.int32(clamp(value, np.float32(0), np.float32(peak)))
    for line in range(TILE):
        for x in range(band.shape[1]):
            band[line, x] = band[line + stride, x] if line + stride < TILE else 0
