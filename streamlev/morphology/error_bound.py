"""The error bound. A leveling lies between reference and marker, so clipping the marker keeps it."""

import math

import numpy as np

from streamlev.arrays import Array

# Temporaries of this many bytes stay in cache.
_BLOCK_BYTES = 1 << 18


def clip_error(reference: Array, marker: Array, max_error: float) -> Array:
    """`marker` within `max_error` of `reference`; in place where its layout allows."""
    if max_error == math.inf:
        return marker
    clipped = np.require(marker, requirements=["C", "W"])
    references, values = reference.reshape(-1), clipped.reshape(-1)
    block = _BLOCK_BYTES // reference.itemsize
    for start in range(0, values.size, block):
        part = values[start : start + block]
        low, high = _limits(references[start : start + block], max_error)
        np.minimum(np.maximum(part, low, out=part), high, out=part)
    return clipped


def exceeds_error(reference: Array, result: Array, max_error: float) -> Array:
    """True where `result` is farther than `max_error` from `reference`."""
    if max_error == math.inf:
        return np.zeros(reference.shape, bool)
    if reference.dtype != result.dtype:
        reference = reference.astype(np.float64)
    low, high = _limits(reference, max_error)
    outside: Array = (result < low) | (result > high)
    return outside


def _limits(reference: Array, max_error: float) -> tuple[Array, Array]:
    """The least and the greatest value of the reference's type within the bound."""
    if reference.dtype.kind == "f":
        return _float_limit(reference, -max_error), _float_limit(reference, max_error)
    if reference.dtype.kind == "b":
        return reference & (max_error < 1), reference | (max_error >= 1)
    least, most = np.iinfo(reference.dtype).min, np.iinfo(reference.dtype).max
    distance = min(math.floor(max_error), most - least)
    # A distance past a signed type's range wraps here, and wraps back in the sums.
    wrapped = np.int64(distance).astype(reference.dtype)
    low = np.maximum(reference, least + distance) - wrapped
    return low, np.minimum(reference, most - distance) + wrapped


def _float_limit(reference: Array, offset: float) -> Array:
    exact = reference.astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        limit = (exact + offset).astype(reference.dtype)
        rounded_outward = np.abs(limit - exact) > abs(offset)
        return np.where(rounded_outward, np.nextafter(limit, reference), limit)
