"""Average each tile of a frame with its matches in other frames.

Frames and fields are laid out as in `search`, with vectors in `PHASES`. The work is in
16-bit fixed point, which fits twice the samples of float32 into a vector.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, lean_kernel
from streamlev.kernels.motion.search import BORDER, clamp, tile_start
from streamlev.kernels.motion.shift import FINE_BITS, ROOM, shift_tile
from streamlev.kernels.simd.arithmetic import cast, clip, dot, fraction, high_product, total
from streamlev.kernels.simd.rows import copy_row
from streamlev.kernels.simd.tiles import (
    AREA,
    PAIR,
    TILE,
    add_to_rows,
    hadamard_pair,
    load_pair,
    load_tile,
    two_rows,
    widened,
)
from streamlev.kernels.simd.vectors import maximum, minimum, on_stack, store

# The unscaled 4 × 4 Hadamard transform multiplies energy by this; applied twice, values too.
_GAIN = 16
_MOST = 2**15 - 1
_LARGEST_GAP = _MOST // _GAIN
# A perfect fit, and the heaviest weight in a sum of weights.
_ONE, _HEAVIEST = 2**14, 2**12
# A tile's change has this many bits after the point.
_CHANGE_BITS = 6
# About the share of contrast, in 256ths, at which the leveled picture has as much as its source.
_HELD_BACK = 13


class Scale(NamedTuple):
    """How one frame's residuals and weights are fitted into int16."""

    dropped_bits: int
    """Residuals lose these, which leaves the root of the error limit below 256."""
    reach: int
    """A frequency this strong has no weight."""
    stretch: int
    """Takes `reach` to the end of int16."""
    energy: int
    """The error limit, as a sum of squares over a tile."""
    spare_bits: int
    """Weights lose twice these, so that their sum fits."""

    @classmethod
    def of(cls, limit: float, others: int) -> "Scale":
        """`limit` is a mean squared error, no more than the square of the samples' range."""
        root = max(math.sqrt(limit) * 2**FINE_BITS, 1)
        dropped_bits = max(math.frexp(root)[1] - 8, 0)
        root /= 2**dropped_bits
        stretch = round(_MOST / (root * math.sqrt(2 * _GAIN)))
        spare_bits = ((others // 8).bit_length() + 1) // 2
        return cls(dropped_bits, _MOST // stretch, stretch, round(AREA * root * root), spare_bits)


def new_band(frames: Array) -> Array:
    """Where `blend` adds up the changes to one row of tiles."""
    return np.zeros((TILE, frames.shape[2]), f"i{2 * frames.itemsize}")


@lean_kernel
def blend(
    frames: Array,
    frame: int,
    others: Array,
    stride: int,
    field: Array,
    trusts: Array,
    own_trust: float,
    scale: Scale,
    shares: Array,
    peak: int,
    band: Array,
    marker: Array,
) -> None:
    """Write the frame's `marker`, which has no border and no sample above `peak`.

    A match is weighed at each frequency of a 4 × 4 Hadamard transform, so one that is wrong in a
    corner or at an edge still serves elsewhere. Its weight is `(trust · fit − e)⁴`, or 0: `fit`
    falls from 1 to 0 as the tile's mean squared error rises to the limit, and `e` is half the
    frequency's own error, over the limit. Overlapping tiles fade by `shares`, in 64ths. `band`
    comes from `new_band`, and is left as it came.
    """
    _, height, width = frames.shape
    tile, gaps = on_stack(ROOM, widened(frames)), on_stack(AREA, np.int16)
    sums, weights = on_stack(AREA, np.int16), on_stack(AREA, np.int16)
    own_weight = max(int(own_trust**4 * _HEAVIEST) >> 2 * scale.spare_bits, 1)
    for row in range(field.shape[1]):
        y = tile_start(row, stride)
        for column in range(field.shape[2]):
            x = tile_start(column, stride)
            here = (frame * height + y) * width + x
            for at in range(AREA):
                sums[at], weights[at] = 0, own_weight
            for slot in range(len(others)):
                shift_tile(frames, others[slot], y, x, field[slot, row, column], tile)
                energy = _subtract(frames, here, tile, scale, gaps)
                if energy < scale.energy:
                    fit = int(trusts[slot] * (1 - energy / scale.energy) * (_ONE - 1))
                    _weigh(gaps, fit, scale, sums, weights)
            _average(sums, weights, scale, tile)
            _add_change(frames, here, tile, shares, band, x)
        _flush(band, frames[frame], y, stride, peak, marker)


@inline
def _subtract(frames: Array, here: int, shifted: Array, scale: Scale, gaps: Array) -> Any:
    """Store a tile's match less the tile, and return the sum of squares."""
    width, half = frames.shape[2], 1 << scale.dropped_bits >> 1
    for line in range(0, TILE, 2):
        own = two_rows(frames, here + line * width, width) << FINE_BITS
        gap = load_pair(shifted, line * TILE) - own + half >> scale.dropped_bits
        store(gaps, line * TILE, cast(clip(gap, -_LARGEST_GAP, _LARGEST_GAP), np.int16))
    return dot(load_tile(gaps, 0), load_tile(gaps, 0))


@inline
def _hadamard(upper: Any, lower: Any) -> Any:
    """The transform of four rows, as two pairs."""
    upper, lower = hadamard_pair(upper), hadamard_pair(lower)
    return upper + lower, upper - lower


@inline
def _weigh(gaps: Array, fit: int, scale: Scale, sums: Array, weights: Array) -> None:
    for at in range(0, AREA, 2 * PAIR):
        upper, lower = _hadamard(load_pair(gaps, at), load_pair(gaps, at + PAIR))
        _weigh_pair(upper, fit, scale, sums, weights, at)
        _weigh_pair(lower, fit, scale, sums, weights, at + PAIR)


@inline
def _weigh_pair(
    spectrum: Any, fit: int, scale: Scale, sums: Array, weights: Array, at: int
) -> None:
    spectrum = clip(spectrum, -scale.reach, scale.reach) * scale.stretch
    root = clip(fit - high_product(spectrum, spectrum), 0, _MOST) << 1
    square = high_product(root, root) >> scale.spare_bits
    weight = high_product(square, square)
    store(sums, at, load_pair(sums, at) + high_product(weight << 2, spectrum))
    store(weights, at, load_pair(weights, at) + weight)


@inline
def _average(sums: Array, weights: Array, scale: Scale, change: Array) -> None:
    """The weighted mean of the residuals, back from frequencies to samples."""
    factor = (_ONE << scale.dropped_bits + _CHANGE_BITS - FINE_BITS) / (_GAIN * scale.stretch)
    for at in range(0, AREA, PAIR):
        mean = cast(load_pair(sums, at), np.float32) / cast(load_pair(weights, at), np.float32)
        store(change, at, cast(mean * factor, change.dtype))
    for at in range(0, AREA, 2 * PAIR):
        upper, lower = _hadamard(load_pair(change, at), load_pair(change, at + PAIR))
        store(change, at, upper)
        store(change, at + PAIR, lower)


@inline
def _add_change(
    frames: Array, here: int, change: Array, shares: Array, band: Array, x: int
) -> None:
    """Add to `band`, a row of tiles, but hold back part of each move toward the tile's mean.

    At an edge, the leveling undoes the changes that raise contrast and keeps those that lower it.
    Without this the picture would come out slightly flat. No change grows or turns around.
    """
    width = frames.shape[2]
    sums = two_rows(frames, here, width)
    for line in range(2, TILE, 2):
        sums += two_rows(frames, here + line * width, width)
    mean = (total(sums) << _CHANGE_BITS) // AREA
    for line in range(0, TILE, 2):
        whole = load_pair(change, line * TILE)
        contrast = (two_rows(frames, here + line * width, width) << _CHANGE_BITS) + whole - mean
        held = maximum(whole + fraction(contrast, _HELD_BACK), minimum(whole, whole * 0))
        held = minimum(held, maximum(whole, whole * 0))
        share = cast(load_pair(shares, line * TILE), change.dtype)
        add_to_rows(band, line * width + x, width, fraction(held, share))


@inline
def _flush(band: Array, picture: Array, y: int, stride: int, peak: int, marker: Array) -> None:
    """Write the lines that no later tile overlaps, and move the rest to the top of `band`."""
    last = y + stride + (TILE - stride) // 2 >= BORDER + len(marker)
    wide = band.dtype.type
    for line in range(max(BORDER - y, 0), min(TILE if last else stride, BORDER + len(marker) - y)):
        old, change, new = picture[y + line], band[line], marker[y + line - BORDER]
        for x in range(len(new)):
            rounded = wide(change[BORDER + x] + (1 << FINE_BITS - 1)) >> FINE_BITS
            new[x] = clamp(wide(old[BORDER + x] + rounded), wide(0), wide(peak))
    carried = 0 if last else TILE - stride
    for line in range(carried):
        copy_row(band[line + stride], band[line])
    for line in range(carried, TILE):
        cleared = band[line]
        for x in range(len(cleared)):
            cleared[x] = 0
