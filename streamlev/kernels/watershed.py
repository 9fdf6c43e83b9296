"""Meyer's flooding by a hierarchical queue: linear in time, where a heap takes n log n."""

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel

# Index 0 lies in the margin and is never queued, so it can mark the end of a list.
_NONE = 0


@kernel
def flood_from_seeds(heights: Array, offsets: Array, labels: Array) -> None:
    """Spread the positive labels over the zeros, lowest height first and then oldest first.

    Arrays are flat, and `labels` has a negative margin. Heights are whole numbers from 0.
    """
    levels = heights.max() + 1
    # One linked list for each height.
    heads, tails = np.zeros(levels, np.intp), np.zeros(levels, np.intp)
    following = np.zeros(labels.size, np.intp)
    for here in range(labels.size):
        if labels[here] > 0:
            for offset in offsets:
                if not labels[here + offset]:
                    _append(heads, tails, following, heights[here], here)
                    break
    for level in range(levels):
        here = heads[level]
        while here != _NONE:
            for offset in offsets:
                there = here + offset
                if not labels[there]:
                    labels[there] = labels[here]
                    _append(heads, tails, following, max(heights[there], level), there)
            here = following[here]


@inline
def _append(heads: Array, tails: Array, following: Array, level: int, index: int) -> None:
    if heads[level] == _NONE:
        heads[level] = index
    else:
        following[tails[level]] = index
    tails[level] = index
