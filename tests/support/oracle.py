"""The definition of a leveling in plain NumPy."""

import itertools

import numpy as np


def plain_step(reference, g, connectivity=1, slope=0, axes=None):
    axes = range(g.ndim) if axes is None else [axis % g.ndim for axis in axes]
    # Wide integers stand in for saturation: a sum past the type's limit loses either way.
    wide = g if g.dtype.kind == "f" else g.astype(np.int64)
    slope = wide.dtype.type(slope)
    low, high = wide.copy(), wide.copy()
    for shift in itertools.product(*[(-1, 0, 1) if a in axes else (0,) for a in range(g.ndim)]):
        if 0 < np.count_nonzero(shift) <= connectivity:
            here = tuple(slice(max(-s, 0), -s if s > 0 else None) for s in shift)
            there = tuple(slice(max(s, 0), s if s < 0 else None) for s in shift)
            with np.errstate(over="ignore"):
                low[here] = np.minimum(low[here], wide[there] + slope)
                high[here] = np.maximum(high[here], wide[there] - slope)
    return np.clip(reference, low, high).astype(reference.dtype)


def plain_level(reference, marker, connectivity=1, slope=0, axes=None):
    g = marker.astype(reference.dtype)
    while not np.array_equal(stepped := plain_step(reference, g, connectivity, slope, axes), g):
        g = stepped
    return g
