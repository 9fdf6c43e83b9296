"""The definition of a leveling in plain NumPy."""

import itertools

import numpy as np


def plain_step(reference, g, connectivity=1, slope=0, axes=None, missing=None):
    missing = np.zeros(g.shape, bool) if missing is None else missing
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
                present = ~missing[there]
                np.minimum(low[here], wide[there] + slope, out=low[here], where=present)
                np.maximum(high[here], wide[there] - slope, out=high[here], where=present)
    return np.where(missing, reference, np.clip(reference, low, high)).astype(reference.dtype)


def plain_level(reference, marker, connectivity=1, slope=0, axes=None, missing=None):
    g, rule = marker.astype(reference.dtype), (connectivity, slope, axes, missing)
    while not np.array_equal(stepped := plain_step(reference, g, *rule), g, equal_nan=True):
        g = stepped
    return g
