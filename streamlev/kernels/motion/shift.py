"""Interpolate a tile at a subpixel position in a frame."""

from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline
from streamlev.kernels.motion.search import PHASE_BITS, PHASES, fetch_below, within_border
from streamlev.kernels.simd.arithmetic import fraction
from streamlev.kernels.simd.tiles import AREA, PAIR, TILE, load_pair, two_rows
from streamlev.kernels.simd.vectors import store

FINE_BITS = 4
"""Shifted tiles have this many bits after the point."""

_TAPS = 4
_BEFORE = _TAPS // 2 - 1
_UNIT_BITS = 6
# The cubic's parameter. The usual 0.5 blurs, and the average would then take detail for noise.
_SHARPNESS = 0.75

ROOM = AREA + _TAPS * TILE
"""How many samples `shift_tile` works in."""


def _cubic() -> Array:
    """Keys's cubic for each phase, as whole numbers that add up to 64."""
    x = np.abs(np.arange(_TAPS) - _BEFORE - np.arange(PHASES)[:, None] / PHASES)
    near = (x - 1) * ((2 - _SHARPNESS) * x * x - x - 1)
    taps = np.where(x < 1, near, _SHARPNESS * (1 - x) * (x - 2) ** 2)
    sums = np.rint(2**_UNIT_BITS * taps.cumsum(1))
    return np.array(np.diff(sums, prepend=0), np.int16)


CUBIC = _cubic()
# Each product of the second pass is rounded down.
_ROUNDING = np.count_nonzero(CUBIC, axis=1) // 2


@inline
def shift_tile(frames: Array, other: int, y: int, x: int, vector: Any, tile: Array) -> None:
    """Fill the start of `tile` with what lies `vector` away from (y, x) in the `other` frame."""
    _, height, width = frames.shape
    top = within_border(y + (vector[0] >> PHASE_BITS), height)
    left = within_border(x + (vector[1] >> PHASE_BITS), width)
    phase_y, phase_x = vector[0] & PHASES - 1, vector[1] & PHASES - 1
    there = (other * height + top) * width + left
    fetch_below(frames, there, x // TILE)
    # A whole-sample shift needs no interpolation, and most tiles of a static scene have one.
    if phase_y:
        _shift_across(frames, there - _BEFORE * width, phase_x, TILE + _TAPS, 0, tile)
        _shift_down(phase_y, tile)
    else:
        _shift_across(frames, there, phase_x, TILE, _UNIT_BITS - FINE_BITS, tile)


@inline
def _shift_across(
    frames: Array, corner: int, phase: int, lines: int, dropped_bits: int, tile: Array
) -> None:
    width = frames.shape[2]
    if not phase:
        for line in range(0, lines, 2):
            rows = two_rows(frames, corner + line * width, width)
            store(tile, line * TILE, rows << _UNIT_BITS - dropped_bits)
        return
    for line in range(0, lines, 2):
        at = corner + line * width - _BEFORE
        sums = two_rows(frames, at, width) * CUBIC[phase, 0] + (1 << dropped_bits >> 1)
        for tap in range(1, _TAPS):
            sums += two_rows(frames, at + tap, width) * CUBIC[phase, tap]
        store(tile, line * TILE, sums >> dropped_bits)


@inline
def _shift_down(phase: int, tile: Array) -> None:
    for at in range(0, AREA, PAIR):
        sums = fraction(load_pair(tile, at), CUBIC[phase, 0]) + _ROUNDING[phase]
        for tap in range(1, _TAPS):
            sums += fraction(load_pair(tile, at + tap * TILE), CUBIC[phase, tap])
        store(tile, at, sums)
