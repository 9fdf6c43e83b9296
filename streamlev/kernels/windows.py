"""Weighted sums over windows, and the strongest score that any of them gives a voxel.

Arrays are flat and padded with zeros, so that a step in any direction is a fixed offset.
"""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel

_RUN = 1024
"""So many sums stay in the first-level cache while their terms are added."""


@inline
def _blur(source: Array, start: int, step: int, weights: Array, target: Array) -> None:
    """Fill `target` from `source[start:]`. `weights` run outward from the middle, and end at 0.

    They are taken two at a time, which halves the stores.
    """
    for first in range(0, len(target), _RUN):
        sums, at = target[first : first + _RUN], start + first
        middle, weight = source[at:], weights[0]
        for n in range(np.uint64(len(sums))):
            sums[n] = weight * middle[n]
        for distance in range(1, len(weights), 2):
            near, far = weights[distance], weights[distance + 1]
            if near == 0:
                break
            a, b = source[at - distance * step :], source[at + distance * step :]
            c, d = source[at - (distance + 1) * step :], source[at + (distance + 1) * step :]
            for n in range(np.uint64(len(sums))):
                sums[n] += near * (a[n] + b[n]) + far * (c[n] + d[n])


@kernel
def _window_sums(
    source: Array, start: int, margin: int, steps: Array, weights: Array, work: Array, size: int
) -> Array:
    """The plane at `start`, after up to three blurs. The rows of `work` have zero margins."""
    for n in range(3):
        # Near either end of `source`, a blur of no width first copies the plane between margins.
        if weights[n, 1] or not margin <= start <= len(source) - size - margin:
            _blur(source, start, steps[n], weights[n], work[n][margin : margin + size])
            source, start = work[n], margin
    return source[start : start + size]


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
    work, squares = np.zeros((2, 3, size + 2 * margin), np.float32), weights * weights
    latest = np.empty(size, np.float32)
    for z in range(len(scores)):
        best, which, plane = scores[z], chosen[z], start + z * size
        for window in range(len(steps)):
            along = steps[window]
            sums = _window_sums(excess, plane, margin, along, weights[window], work[0], size)
            spreads = _window_sums(variance, plane, margin, along, squares[window], work[1], size)
            factor, least, tail = terms[window, 0], terms[window, 1], terms[window, 2]
            number = np.uint8(window)
            # Plain loops, for the compiler to vectorise.
            for n in range(np.uint64(size)):
                below = (abs(sums[n]) - sums[n]) * np.float32(0.5)
                latest[n] = sums[n] / np.sqrt(factor * spreads[n] + least + tail * below)
            for n in range(np.uint64(size)):
                earlier = which[n]
                which[n] = number if abs(latest[n]) > abs(best[n]) else earlier
            for n in range(np.uint64(size)):
                new, old = latest[n], best[n]
                best[n] = new if abs(new) > abs(old) else old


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
