"""Union-find and flooding over connected sets of samples.

Arrays are flat and have a margin. `order` lists the samples inside it, and adding one of `offsets`
to a sample's index gives a neighbour's.
"""

import math

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel

_UNSEEN = -1


@kernel
def cut_peaks(
    values: Array, order: Array, offsets: Array, size: float, by_volume: bool, integral: bool
) -> None:
    """Cut off each cap whose area or volume is under `size`. `order` runs from highest to lowest.

    A cap is a connected component above the current grey level. As the level falls, a small cap is
    merged into the sample next to it. One that has reached `size` keeps its value, and marks that
    sample's component as large too (Meijster and Wilkinson's algorithm).
    """
    parent = np.full(values.size, _UNSEEN, np.intp)
    area, volume = np.ones(values.size), np.zeros(values.size)
    for here in order:
        parent[here] = here
        for offset in offsets:
            if parent[here + offset] == _UNSEEN:
                continue
            cap = _root(parent, here + offset)
            if cap == here:
                continue
            drop = values[cap] - values[here] if values[cap] != values[here] else 0.0
            grown = volume[cap] + area[cap] * drop
            if volume[cap] != math.inf and (grown if by_volume else area[cap]) < size:
                parent[cap] = here
                area[here] += area[cap]
                volume[here] += grown
                continue
            if by_volume and volume[cap] < size:
                depth = (size - volume[cap]) / area[cap]
                values[cap] -= min(np.ceil(depth) - 1 if integral else depth, drop)
            volume[cap] = volume[here] = math.inf
    for here in order:
        values[here] = values[_root(parent, here)]


@kernel
def label_zones(values: Array, order: Array, offsets: Array, slope: float, labels: Array) -> None:
    """Number the sets joined by steps of at most `slope`. `order` is ascending."""
    parent = np.full(values.size, _UNSEEN, np.intp)
    for here in order:
        parent[here] = here
        for offset in offsets:
            there = here + offset
            if parent[there] != _UNSEEN and _within(values[here], values[there], slope):
                first, second = _root(parent, here), _root(parent, there)
                parent[max(first, second)] = min(first, second)
    count = 0
    for here in order:
        count += parent[here] == here
        labels[here] = count if parent[here] == here else labels[parent[here]]


@kernel
def label_jumps(values: Array, order: Array, offsets: Array, jump: float, labels: Array) -> None:
    """Flood from each lowest sample that has no label yet, up to `jump` above it."""
    stack = np.empty(order.size, np.intp)
    count = 0
    for seed in order:
        if labels[seed]:
            continue
        count += 1
        labels[seed], stack[0], pending = count, seed, 1
        while pending:
            pending -= 1
            here = stack[pending]
            for offset in offsets:
                there = here + offset
                if not labels[there] and _within(values[there], values[seed], jump):
                    labels[there], stack[pending] = count, there
                    pending += 1


@inline
def _within(first: float, second: float, step: float) -> bool:
    return first == second or abs(first - second) <= step  # Equal infinities have no difference.


@inline
def _root(parent: Array, index: int) -> int:
    while parent[index] != index:
        parent[index] = parent[parent[index]]
        index = parent[index]
    return index
