"""The definition of a leveling in plain NumPy."""

import itertools
from fractions import Fraction

import numpy as np


def plain_step(reference, g, connectivity=1, slope=0, axes=None, missing=None):
    missing = np.zeros(g.shape, bool) if missing is None else missing
    axes = range(g.ndim) if axes is None else [axis % g.ndim for axis in axes]
    # Wide integers stand in for saturation: a sum past the type's limit loses either way.
    wide = g if g.dtype.kind == "f" else g.astype(np.int64)
    slope = np.broadcast_to(np.asarray(slope).astype(wide.dtype), g.shape)
    low, high = wide.copy(), wide.copy()
    for shift in itertools.product(*[(-1, 0, 1) if a in axes else (0,) for a in range(g.ndim)]):
        if 0 < np.count_nonzero(shift) <= connectivity:
            here = tuple(slice(max(-s, 0), -s if s > 0 else None) for s in shift)
            there = tuple(slice(max(s, 0), s if s < 0 else None) for s in shift)
            with np.errstate(over="ignore"):
                present = ~missing[there]
                np.minimum(low[here], wide[there] + slope[here], out=low[here], where=present)
                np.maximum(high[here], wide[there] - slope[here], out=high[here], where=present)
    return np.where(missing, reference, np.clip(reference, low, high)).astype(reference.dtype)


def plain_tolerant(reference, marker, tolerance):
    """The marker, clipped to the values of its type that lie within `tolerance` of `reference`."""
    if reference.dtype.kind != "f":
        wide, whole = reference.astype(np.int64), np.floor(tolerance).astype(np.int64)
        return np.clip(marker, wide - whole, wide + whole).astype(reference.dtype)

    def nearest(f, m, t):
        if not np.isfinite(f):
            return f
        low, high = Fraction(float(f)) - Fraction(t), Fraction(float(f)) + Fraction(t)
        value = f.dtype.type(min(max(float(m), low), high))
        if not (np.isfinite(value) and low <= Fraction(float(value)) <= high):
            return np.nextafter(value, f)
        return value

    tolerances = np.broadcast_to(tolerance, reference.shape).ravel().tolist()
    values = [*map(nearest, reference.flat, marker.flat, tolerances)]
    return np.array(values, reference.dtype).reshape(reference.shape)


def plain_level(reference, marker, connectivity=1, slope=0, axes=None, missing=None, tolerance=0):
    g, rule = marker.astype(reference.dtype), (connectivity, slope, axes, missing)
    if np.any(tolerance):
        reference = plain_tolerant(reference, g, tolerance)
    while not np.array_equal(stepped := plain_step(reference, g, *rule), g, equal_nan=True):
        g = stepped
    return g
