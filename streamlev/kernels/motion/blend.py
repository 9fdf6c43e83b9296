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
_LIMIT_BITS = 5

BRIGHTNESSES = 1 << _LIMIT_BITS
"""Error limits are given for this many equal ranges of a tile's mean."""


class Scale(NamedTuple):
    """One frame's error limits, and how its residuals and weights are fitted into int16.

    The arrays have a value for each of the `BRIGHTNESSES`.
    """

    dropped_bits: int
    """Residuals are shifted right by this, so the root of the largest error limit is below 256."""
    spare_bits: int
    """Weights are shifted right by twice this, so that their sum fits in int16."""
    cutoffs: Array
    """The residual at which a frequency's weight falls to 0."""
    stretches: Array
    """The factor that scales each of `cutoffs` to the largest int16."""
    floors: Array
    """A tile's sum of squared residuals that noise alone explains."""
    spans: Array
    """A match has no weight if its sum of squared residuals is this far above the floor."""

    @classmethod
    def of(cls, floors: Array, spans: Array, limits: Array, others: int) -> "Scale":
        """The arrays are mean squared errors, no more than the square of the samples' range."""
        roots = np.maximum(np.sqrt(limits) * 2**FINE_BITS, 1)
        dropped_bits = max(math.frexp(roots.max())[1] - 8, 0)
        roots = np.maximum(roots / 2**dropped_bits, 1)
        stretches = np.rint(_MOST / (roots * math.sqrt(2 * _GAIN))).astype(np.int64)
        spare_bits = ((others // 8).bit_length() + 1) // 2
        unit = AREA * 4.0 ** (FINE_BITS - dropped_bits)
        energies = floors * unit, np.maximum(spans * unit, 1)
        return cls(dropped_bits, spare_bits, _MOST // stretches, stretches, *energies)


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
    scale: Scale,
    held_back: int,
    shares: Array,
    depth: int,
    band: Array,
    marker: Array,
    left: Array,
) -> None:
    """Write the frame's `marker`, which has no border and samples of `depth` bits.

    A match is weighed at each frequency of a 4 × 4 Hadamard transform, so one that is wrong in a
    corner or at an edge counts elsewhere. Its weight is `(fit − e)⁴`, or 0, and the frame's
    own is 1. `fit` falls from 1 to 0 as the tile's squared error rises from the floor over the
    span. `e` is half the frequency's own squared error, over the limit.

    `left` gets one over each tile's mean sum of weights: about the share of the noise's variance
    that remains. Overlapping tiles fade by `shares`, in 64ths. `band` comes from `new_band`,
    and is left as it came. For `held_back`, see `_add_change`.
    """
    _, height, width = frames.shape
    tile, gaps = on_stack(ROOM, widened(frames)), on_stack(AREA, np.int16)
    sums, weights = on_stack(AREA, np.int16), on_stack(AREA, np.int16)
    own_weight = max(_HEAVIEST - 1 >> 2 * scale.spare_bits, 1)
    for row in range(field.shape[1]):
        y = tile_start(row, stride)
        for column in range(field.shape[2]):
            x = tile_start(column, stride)
            here = (frame * height + y) * width + x
            mean = _mean(frames, here)
            n = min(mean >> _CHANGE_BITS + depth - _LIMIT_BITS, BRIGHTNESSES - 1)
            cutoff, stretch = scale.cutoffs[n], scale.stretches[n]
            for at in range(AREA):
                sums[at], weights[at] = 0, own_weight
            for slot in range(len(others)):
                shift_tile(frames, others[slot], y, x, field[slot, row, column], tile)
                excess = _subtract(frames, here, tile, scale.dropped_bits, gaps) - scale.floors[n]
                if excess < scale.spans[n]:
                    fit = int((1 - max(excess, 0) / scale.spans[n]) * (_ONE - 1))
                    _weigh(gaps, fit, cutoff, stretch, scale.spare_bits, sums, weights)
            left[row, column] = AREA * own_weight / total(load_tile(weights, 0))
            _average(sums, weights, scale.dropped_bits, stretch, tile)
            _add_change(frames, here, mean, held_back, tile, shares, band, x)
        _flush(band, frames[frame], y, stride, (1 << depth) - 1, marker)


@inline
def _mean(frames: Array, here: int) -> Any:
    """A tile's mean, with `_CHANGE_BITS` after the point."""
    width = frames.shape[2]
    sums = two_rows(frames, here, width)
    for line in range(2, TILE, 2):
        sums += two_rows(frames, here + line * width, width)
    return (total(sums) << _CHANGE_BITS) // AREA


@inline
def _subtract(frames: Array, here: int, shifted: Array, dropped_bits: int, gaps: Array) -> Any:
    """Store a tile's match less the tile, and return the sum of squares."""
    width, half = frames.shape[2], 1 << dropped_bits >> 1
    for line in range(0, TILE, 2):
        own = two_rows(frames, here + line * width, width) << FINE_BITS
        gap = load_pair(shifted, line * TILE) - own + half >> dropped_bits
        store(gaps, line * TILE, cast(clip(gap, -_LARGEST_GAP, _LARGEST_GAP), np.int16))
    return dot(load_tile(gaps, 0), load_tile(gaps, 0))


@inline
def _hadamard(upper: Any, lower: Any) -> Any:
    """The transform of four rows, as two pairs."""
    upper, lower = hadamard_pair(upper), hadamard_pair(lower)
    return upper + lower, upper - lower


@inline
def _weigh(
    gaps: Array, fit: int, cutoff: int, stretch: int, spare_bits: int, sums: Array, weights: Array
) -> None:
    """Add one match's residuals to `sums`, frequency by frequency, and its weights to `weights`."""
    for at in range(0, AREA, 2 * PAIR):
        upper, lower = _hadamard(load_pair(gaps, at), load_pair(gaps, at + PAIR))
        upper = clip(upper, -cutoff, cutoff) * stretch
        lower = clip(lower, -cutoff, cutoff) * stretch
        _weigh_pair(upper, fit, spare_bits, sums, weights, at)
        _weigh_pair(lower, fit, spare_bits, sums, weights, at + PAIR)


@inline
def _weigh_pair(
    spectrum: Any, fit: int, spare_bits: int, sums: Array, weights: Array, at: int
) -> None:
    root = clip(fit - high_product(spectrum, spectrum), 0, _MOST) << 1
    square = high_product(root, root) >> spare_bits
    weight = high_product(square, square)
    store(sums, at, load_pair(sums, at) + high_product(weight << 2, spectrum))
    store(weights, at, load_pair(weights, at) + weight)


@inline
def _average(sums: Array, weights: Array, dropped_bits: int, stretch: int, change: Array) -> None:
    """The weighted mean of the residuals, back from frequencies to samples."""
    factor = (_ONE << dropped_bits + _CHANGE_BITS - FINE_BITS) / (_GAIN * stretch)
    for at in range(0, AREA, PAIR):
        mean = cast(load_pair(sums, at), np.float32) / cast(load_pair(weights, at), np.float32)
        store(change, at, cast(mean * factor, change.dtype))
    for at in range(0, AREA, 2 * PAIR):
        upper, lower = _hadamard(load_pair(change, at), load_pair(change, at + PAIR))
        store(change, at, upper)
        store(change, at + PAIR, lower)


@inline
def _add_change(
    frames: Array,
    here: int,
    mean: int,
    held_back: int,
    change: Array,
    shares: Array,
    band: Array,
    x: int,
) -> None:
    """Add a tile's change to `band`, but hold back part of each move toward the tile's mean.

    At an edge, the leveling undoes the changes that raise contrast and keeps those that lower it,
    which would leave the picture slightly flat. So a sample keeps `held_back` 256ths of its
    distance from the mean, as far as that only makes its change smaller.
    """
    width = frames.shape[2]
    for line in range(0, TILE, 2):
        whole = load_pair(change, line * TILE)
        contrast = (two_rows(frames, here + line * width, width) << _CHANGE_BITS) + whole - mean
        held = maximum(whole + fraction(contrast, held_back), minimum(whole, whole * 0))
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
