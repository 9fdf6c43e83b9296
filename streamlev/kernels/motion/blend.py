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
# The samples in one row of 4 × 4 blocks.
_ROWS = 2 * PAIR
# A squared offset of this many times its cutoff is no change of light, but another shot or object.
_MOST_OFFSET = 16

BRIGHTNESSES = 1 << _LIMIT_BITS
"""Error limits are given for this many equal ranges of a tile's mean."""


class Limits(NamedTuple):
    """How far a match may differ from its tile. Each array has a row for each of `BRIGHTNESSES`.

    The values are squared errors, no more than the square of the samples' range.
    """

    floors: Array
    """The mean over a tile that noise alone explains."""
    spans: Array
    """A match has no weight if its mean is this far above the floor."""
    frequencies: Array
    """A 4 × 4 table, for the coefficients of an orthonormal Hadamard transform."""
    offsets: Array
    """For the one coefficient that holds the brightness of the whole tile."""


class Scale(NamedTuple):
    """One frame's `Limits`, and how its residuals and weights are fitted into int16.

    The arrays that differ by frequency have a value for each sample in four rows of a tile, as
    `_hadamard` lays the frequencies out.
    """

    dropped_bits: int
    """Residuals are shifted right by this, so the root of the largest error limit is below 256."""
    spare_bits: int
    """Weights are shifted right by twice this, so that their sum fits in int16."""
    best_fits: Array
    """The fit of a perfect match in each other frame."""
    cutoffs: Array
    """The residual at which a frequency's weight falls to 0."""
    stretches: Array
    """The factor that scales each of `cutoffs` to the largest int16."""
    floors: Array
    """As in `Limits`, but summed over a tile."""
    spans: Array
    offset_cutoffs: Array
    """The square of the mean residual at which its own weight falls to 0."""

    @classmethod
    def of(cls, limits: Limits, trust: Array) -> "Scale":
        """`trust` has a factor of up to 1 on the fit, for each other frame."""
        roots = np.maximum(np.sqrt(limits.frequencies) * 2**FINE_BITS, 1)
        dropped_bits = max(math.frexp(roots.max())[1] - 8, 0)
        roots = np.maximum(roots / 2**dropped_bits, 1)
        stretches = np.rint(_MOST / (roots * math.sqrt(2 * _GAIN))).astype(np.int16)
        stretches = np.tile(stretches, TILE // 4)
        spare_bits = ((len(trust) // 8).bit_length() + 1) // 2
        unit = 4.0 ** (FINE_BITS - dropped_bits)
        return cls(
            dropped_bits,
            spare_bits,
            trust * (_ONE - 1),
            _MOST // stretches,
            stretches,
            limits.floors * AREA * unit,
            np.maximum(limits.spans * AREA * unit, 1),
            np.maximum(2 * limits.offsets / AREA * unit, 1),
        )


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

    The match's offset in brightness is taken out first, and weighed likewise by itself. So flicker
    and moving shadows stay where they are, and the noise under them is still averaged.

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
            for at in range(AREA):
                sums[at], weights[at] = 0, own_weight
            offsets, offset_weights = 0.0, 1.0
            for slot in range(len(others)):
                shift_tile(frames, others[slot], y, x, field[slot, row, column], tile)
                offset, energy = _subtract(frames, here, tile, scale.dropped_bits, gaps)
                misfit = max(energy - scale.floors[n], 0) / scale.spans[n]
                if misfit < 1 and offset * offset < _MOST_OFFSET * scale.offset_cutoffs[n]:
                    fit = int((1 - misfit) * scale.best_fits[slot])
                    _weigh(gaps, offset, fit, scale, n * _ROWS, sums, weights)
                    root = max(fit / _ONE - offset * offset / scale.offset_cutoffs[n], 0)
                    weight = (root * root) * (root * root)
                    offsets, offset_weights = offsets + weight * offset, offset_weights + weight
            left[row, column] = AREA * own_weight / total(load_tile(weights, 0))
            _average(sums, weights, offsets / offset_weights, scale, n * _ROWS, tile)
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
    """Store a tile's match less the tile, and return its mean and the sum of squares about that."""
    width, half = frames.shape[2], 1 << dropped_bits >> 1
    for line in range(0, TILE, 2):
        own = two_rows(frames, here + line * width, width) << FINE_BITS
        gap = load_pair(shifted, line * TILE) - own + half >> dropped_bits
        store(gaps, line * TILE, cast(clip(gap, -_LARGEST_GAP, _LARGEST_GAP), np.int16))
    offset = (total(load_tile(gaps, 0)) + AREA // 2) // AREA
    return offset, dot(load_tile(gaps, 0), load_tile(gaps, 0)) - AREA * offset * offset


@inline
def _hadamard(upper: Any, lower: Any) -> Any:
    """The transform of four rows, as two pairs."""
    upper, lower = hadamard_pair(upper), hadamard_pair(lower)
    return upper + lower, upper - lower


@inline
def _weigh(
    gaps: Array, offset: int, fit: int, scale: Scale, table: int, sums: Array, weights: Array
) -> None:
    """Add one match's residuals to `sums`, frequency by frequency, and its weights to `weights`."""
    for at in range(0, AREA, _ROWS):
        upper = clip(load_pair(gaps, at) - offset, -_LARGEST_GAP, _LARGEST_GAP)
        lower = clip(load_pair(gaps, at + PAIR) - offset, -_LARGEST_GAP, _LARGEST_GAP)
        upper, lower = _hadamard(upper, lower)
        _weigh_pair(upper, fit, scale, table, sums, weights, at)
        _weigh_pair(lower, fit, scale, table + PAIR, sums, weights, at + PAIR)


@inline
def _weigh_pair(
    residual: Any, fit: int, scale: Scale, table: int, sums: Array, weights: Array, at: int
) -> None:
    cutoff = load_pair(scale.cutoffs, table)
    spectrum = minimum(maximum(residual, 0 - cutoff), cutoff) * load_pair(scale.stretches, table)
    root = clip(fit - high_product(spectrum, spectrum), 0, _MOST) << 1
    square = high_product(root, root) >> scale.spare_bits
    weight = high_product(square, square)
    store(sums, at, load_pair(sums, at) + high_product(weight << 2, spectrum))
    store(weights, at, load_pair(weights, at) + weight)


@inline
def _average(
    sums: Array, weights: Array, offset: float, scale: Scale, table: int, change: Array
) -> None:
    """The weighted mean of the residuals, back from frequencies to samples, plus `offset`."""
    unit = 1 << scale.dropped_bits + _CHANGE_BITS - FINE_BITS
    factor, lift = _ONE * unit / _GAIN, int(np.rint(offset * unit))
    for at in range(0, AREA, PAIR):
        stretch = cast(load_pair(scale.stretches, table + at % _ROWS), np.float32)
        divisor = cast(load_pair(weights, at), np.float32) * stretch
        mean = cast(load_pair(sums, at), np.float32) / divisor
        store(change, at, cast(mean * factor, change.dtype))
    for at in range(0, AREA, _ROWS):
        upper, lower = _hadamard(load_pair(change, at), load_pair(change, at + PAIR))
        store(change, at, upper + lift)
        store(change, at + PAIR, lower + lift)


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

    An average of imperfect matches is slightly flat, and at an edge the leveling undoes only the
    changes that raise contrast. So a sample keeps `held_back` 256ths of its distance from the
    mean, as far as that only makes its change smaller.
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
