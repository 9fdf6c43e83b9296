"""The error bound. A leveling lies between reference and marker, so only the marker is clipped."""

import math
from collections.abc import Iterator

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.error_bound import clip_to_distance
from streamlev.kernels.simd.vectors import VECTOR_BYTES
from streamlev.morphology.support.layout import read_only

# Temporaries of this many bytes stay in cache.
_BLOCK_BYTES = 1 << 18


def clip_error(reference: Array, marker: Array, max_error: float | Array) -> Array:
    """`marker` within `max_error` of `reference`; in place where its layout allows.

    An array has one bound for each index along the first axis.
    """
    if isinstance(max_error, np.ndarray):
        clipped = np.require(marker, requirements=["C", "W"])
        for plane in zip(reference, clipped, max_error.ravel().tolist(), strict=True):
            clip_error(*plane)
        return clipped
    if max_error == math.inf:
        return marker
    clipped = np.require(marker, requirements=["C", "W"])
    if reference.dtype.kind in "ui" and reference.nbytes >= VECTOR_BYTES:
        distance = min(math.floor(max_error), 256**reference.itemsize - 1)
        clip_to_distance(read_only(reference.ravel()), clipped.reshape(-1), distance)
        return clipped
    for references, values in _blocks(reference, clipped):
        low, high = _limits(references, max_error)
        np.minimum(np.maximum(values, low, out=values), high, out=values)
    return clipped


def exceeds_error(reference: Array, result: Array, max_error: float | Array) -> Array:
    """True where `result` is farther than `max_error` from `reference`."""
    if isinstance(max_error, np.ndarray):
        return np.stack([*map(exceeds_error, reference, result, max_error.ravel().tolist())])
    outside = np.zeros(reference.shape, bool)
    if max_error < math.inf:
        common = np.result_type(reference, result)
        for references, values, flags in _blocks(reference, result, outside):
            low, high = _limits(references.astype(common, copy=False), max_error)
            np.logical_or(values < low, values > high, out=flags)
    return outside


def _blocks(*arrays: Array) -> Iterator[list[Array]]:
    flat = [array.reshape(-1) for array in arrays]
    step = _BLOCK_BYTES // flat[0].itemsize
    for start in range(0, flat[0].size, step):
        yield [array[start : start + step] for array in flat]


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
    """`reference + offset`, rounded toward the reference."""
    wide = reference.astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        total = wide + offset
        # Knuth's two-sum: what the rounding of `total` lost.
        added = total - wide
        lost = (wide - (total - added)) + (offset - added)
        limit = total.astype(reference.dtype)
        overshoots = limit - total > lost if offset > 0 else limit - total < lost
        return np.where(overshoots, np.nextafter(limit, reference), limit)
