"""Weighted sums over windows, and the strongest score that any of them gives a voxel.

Arrays are flat and padded with zeros, so that a step in any direction is a fixed offset.
"""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel

_RUN = 2048
"""So many sums stay in the first-level cache while their terms are added."""


@inline
def _blur(source: Array, start: int, step: int, weights: Array, target: Array) -> None:
    """Fill `target` from `source[start:]`. `weights` run outward from the middle, and end at 0."""
    for first in range(0, len(target), _RUN):
        sums = target[first : first + _RUN]
        middle, weight = source[start + first :], weights[0]
        for n in range(len(sums)):
            sums[n] = weight * middle[n]
        for distance in range(1, np.int64(len(weights))):
            weight = weights[distance]
            if weight == 0:
                break
            before = source[start + first - distance * step :]
            after = source[start + first + distance * step :]
            for n in range(len(sums)):
                sums[n] += weight * (before[n] + after[n])


@inline
def _window_sums(
    volume: Array, start: int, margin: int, steps: Array, weights: Array, work: Array, sums: Array
) -> None:
    """Blur the plane at `start` in three passes. Both arrays of `work` have zero margins."""
    _blur(volume, start, steps[0], weights[0], work[0, margin : margin + len(sums)])
    _blur(work[0], margin, steps[1], weights[1], work[1, margin : margin + len(sums)])
    _blur(work[1], margin, steps[2], weights[2], sums)


@kernel
def strongest_scores(
    excess: Array,
    variance: Array,
    start: int,
    steps: Array,
    weights: Array,
    terms: Array,
    scores: Array,
    chosen: Array,
) -> None:
    """Fill the zeroed (plane, voxel) arrays `scores` and `chosen`, from the plane at `start` on.

    Each window has `steps` and `weights` for three passes, and three `terms`: a factor on its
    variance, a variance to add, and how much that grows with a negative sum.
    """
    size = scores.shape[1]
    margin = np.abs(steps[:, 1:]).max() * weights.shape[2]
    work = np.zeros((2, size + 2 * margin), np.float32)
    sums, spreads = np.empty(size, np.float32), np.empty(size, np.float32)
    squares = weights * weights
    for z in range(len(scores)):
        best, which, plane = scores[z], chosen[z], start + z * size
        for window in range(len(steps)):
            _window_sums(excess, plane, margin, steps[window], weights[window], work, sums)
            _window_sums(variance, plane, margin, steps[window], squares[window], work, spreads)
            factor, least, tail = terms[window, 0], terms[window, 1], terms[window, 2]
            for n in range(size):
                below = max(-sums[n], np.float32(0))
                score = sums[n] / np.sqrt(factor * spreads[n] + least + tail * below)
                is_stronger = abs(score) > abs(best[n])
                best[n] = score if is_stronger else best[n]
                which[n] = np.uint8(window) if is_stronger else which[n]


@kernel
def look_up(
    levels: Array, excess: Array, table: Array, first: float, density: float, variance: Array
) -> None:
    """Fill in a plane's `variance` by brightness. Where `excess` is NaN, both become 0."""
    for y in range(levels.shape[0]):
        for x in range(levels.shape[1]):
            if np.isnan(excess[y, x]):
                excess[y, x] = 0
            else:
                place = (levels[y, x] - first) * density + 0.5
                variance[y, x] = table[int(min(place, len(table) - 1)) if place > 0 else 0]
