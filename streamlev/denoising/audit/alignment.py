"""Whether a result is the raw data's picture, but flipped, transposed or shifted."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from streamlev.arrays import Array

_LEAST_CORRELATION = 0.5
_MOST_LEFT = 0.7
"""A move must leave no more than this share of what the two do not have in common."""


def misalignment(raw: Array, result: Array, letters: str) -> str | None:
    """In words. The arrays are the middle of each stack, and `letters` name their axes."""
    first, second = _details(raw), _details(result)
    unmoved = max(_correlation(first, second), 0)
    moves = [(_correlation(*pair), name) for name, *pair in _moves(first, second, letters)]
    best, name = max(moves, key=lambda move: move[0], default=(0, ""))
    is_better = best > _LEAST_CORRELATION and 1 - best**2 < _MOST_LEFT * (1 - unmoved**2) - 1e-4
    return name if is_better else None


def _moves(raw: Array, result: Array, letters: str) -> Iterator[tuple[str, Array, Array]]:
    long = [axis for axis, size in enumerate(raw.shape) if size > 1]
    swaps = [
        pair for pair in itertools.combinations(long, 2) if not np.ptp(np.take(raw.shape, pair))
    ]
    for swap, count in itertools.product([None, *swaps], range(len(long) + 1)):
        for flips in itertools.combinations(long, count):
            words = [f"transposed in {letters[swap[0]]} and {letters[swap[1]]}"] if swap else []
            words += ["flipped along " + " and ".join(letters[a] for a in flips)] * bool(flips)
            if words:
                moved = np.flip(result, flips)
                yield " and ".join(words), raw, moved.swapaxes(*swap) if swap else moved
    product = fft.irfftn(fft.rfftn(result) * fft.rfftn(raw).conj(), raw.shape)
    sizes = np.array(raw.shape)
    shift = (np.unravel_index(product.argmax(), raw.shape) + sizes // 2) % sizes - sizes // 2
    if shift.any():
        before, after = (
            tuple(slice(max(n, 0), size + min(n, 0)) for n, size in zip(way, sizes, strict=True))
            for way in (-shift, shift)
        )
        steps = (f"{n:+d} along {letter}" for n, letter in zip(shift, letters, strict=True) if n)
        yield f"shifted by {' and '.join(steps)}", raw[before], result[after]


def _details(values: Array) -> Array:
    """Without the finest noise, and without shading, which a move hardly changes."""
    known = np.abs(values, dtype=float) < 1e30
    centred = np.where(known, values - values[known].mean(dtype=float) if known.any() else 0, 0)
    fine = ndimage.gaussian_filter((centred / (np.abs(centred).max() or 1)).astype(np.float32), 1)
    return np.asarray(fine - ndimage.uniform_filter(fine, 15))


def _correlation(first: Array, second: Array) -> float:
    product, *powers = (
        float((a * b).sum()) for a, b in ((first, second), (first, first), (second, second))
    )
    return float(product / ((powers[0] * powers[1]) ** 0.5 or np.inf))
