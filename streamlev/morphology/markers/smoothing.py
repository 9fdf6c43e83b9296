"""The Gaussian and median markers. Both treat bright and dark alike."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.kernels.gaussian import blur
from streamlev.kernels.median import box_median
from streamlev.kernels.simd.vectors import VECTOR_BYTES
from streamlev.morphology.markers.fitted import Filter, MarkerContext
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import (
    Axes,
    Radius,
    filter_volumes,
    kernel_input,
    sizes_along,
)
from streamlev.settings.options import number, whole

_LARGEST_MEDIAN = 32_768


def gaussian(array: ArrayLike, sigma: float | Sequence[float], *, axes: Axes = None) -> Array:
    """Blur with a Gaussian cut off at 4 sigma, repeating the samples at the edges.

    Integers are rounded, and bool takes the weighted majority. An infinite sample stays, and pulls
    on its neighbours as a huge finite one would. Meyer and Maragos 2000, section 5.3.

    Args:
        array: The samples, of any dtype that `level` takes.
        sigma: The standard deviation in samples: one number, or one for each of `axes`. 0 skips
            an axis.
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> gaussian(np.array([0, 0, 0, 100, 0, 0, 0], np.uint8), 1)
    array([ 0,  5, 24, 40, 24,  5,  0], dtype=uint8)
    """
    samples = as_samples(array, "the array")
    sigmas = sizes_along("sigma", sigma, number, samples.ndim, axes)
    if samples.dtype.kind == "f" and samples.size:
        limit = np.finfo(samples.dtype).max / 8
        if samples.min() < -limit or samples.max() > limit:
            tamed = samples.clip(-limit, limit)
            result = filter_volumes(tamed, sigmas, _blur)
            np.copyto(result, samples, where=tamed != samples)
            return result
    return filter_volumes(samples, sigmas, _blur)


def fit_gaussian(context: MarkerContext, sigma: float | Sequence[float]) -> Filter:
    sigmas = context.sigmas(sigma)
    build = partial(gaussian, sigma=context.on_axes(sigmas), axes=context.axes)
    # Integers that need no reordering are blurred straight into the result.
    is_direct = context.dtype is not None and context.dtype.kind in "ui"
    is_direct &= sorted(sigmas, key=bool) == list(sigmas)
    return Filter(build, tuple(map(gaussian_reach, sigmas)), copies=1.5 if is_direct else 5)


def gaussian_reach(sigma: float) -> int:
    return int(4 * sigma + 0.5)


def _blur(source: Array, result: Array, sigmas: Sequence[float]) -> None:
    real = np.promote_types(source.dtype, np.float32)  # float64 for 32-bit integers.
    along_z, along_y, along_x = (
        _weights(sigma, length).astype(real)
        for sigma, length in zip(sigmas, source.shape, strict=True)
    )
    rounded, width = source.dtype.kind != "f", source.shape[-1]
    if (missing := VECTOR_BYTES // real.itemsize - width) <= 0:
        blur(source, result, along_z, along_y, along_x, rounded)
        return
    wide = np.pad(source, [(0, 0), (0, 0), (0, missing)], mode="edge")
    blurred = np.empty(wide.shape, wide.dtype)
    blur(kernel_input(wide), blurred, along_z, along_y, along_x, rounded)
    result[...] = blurred[..., :width]


def _weights(sigma: float, length: int) -> Array:
    """The weights at distance 1, 2, ... along an axis of `length` samples."""
    # NumPy's exp differs in the last bit from one processor to another.
    bell = [math.exp(-0.5 * (x / sigma) ** 2) for x in range(1, gaussian_reach(sigma) + 1)]
    total = 1 + 2 * math.fsum(bell)
    if len(bell) > length:
        # All of these fall on the two end samples.
        bell[length - 1 :] = [math.fsum(bell[length - 1 :])]
    return np.array([weight / total for weight in bell])


def median(array: ArrayLike, radius: Radius, *, axes: Axes = None) -> Array:
    """The median of a box `2 * radius + 1` wide, repeating the samples at the edges.

    The cost grows a little faster than the number of samples in the box. Serra 1999, section 2.6.

    Args:
        array: The samples, of any dtype that `level` takes.
        radius: One number, or one for each of `axes`. 0 skips an axis.
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> median(np.array([1, 1, 9, 1, 5, 5, 5], np.uint8), 1)
    array([1, 1, 1, 5, 5, 5, 5], dtype=uint8)
    """
    samples = as_samples(array, "the array")
    radii = sizes_along("radius", radius, whole(0), samples.ndim, axes)
    return filter_volumes(samples, radii, _median)


def fit_median(context: MarkerContext, radius: Radius) -> Filter:
    radii = context.radii(radius)
    median_box_size(radii)
    build = partial(median, radius=context.on_axes(radii), axes=context.axes)
    return Filter(build, radii, copies=3)


def median_box_size(radii: Sequence[int]) -> int:
    """How many samples the box holds, if the median can take so many."""
    count = math.prod(2 * radius + 1 for radius in radii)
    if count > _LARGEST_MEDIAN:
        raise InputError(
            f"the median's box would hold {count} samples, and at most {_LARGEST_MEDIAN} work;"
            " give a smaller radius, or choose the gaussian or alternating marker"
        )
    return count


def _median(source: Array, result: Array, radii: Sequence[int]) -> None:
    rz, ry, rx = radii
    box_median(source, result, rz, ry, rx, _selection_network(median_box_size(radii)))


@lru_cache(maxsize=8)
def _selection_network(count: int) -> Array:
    """The comparisons of a sorting network that the middle slot depends on."""
    needed = np.arange(count) == count // 2
    kept = []
    for stage in reversed(_sorting_stages(count)):
        kept.append(stage[needed[stage].any(axis=1)])
        needed[kept[-1]] = True
    return np.concatenate(kept[::-1]).astype(np.uint32)


def _sorting_stages(count: int) -> list[Array]:
    """Batcher's merge exchange, as rounds of disjoint pairs of slots."""
    bits = [1 << power for power in reversed(range((count - 1).bit_length()))]
    stages = []
    for bit in bits:
        rounds = [(bit, 0), *((higher - bit, bit) for higher in bits if higher > bit)]
        for distance, masked in rounds:
            lows = np.flatnonzero(np.arange(count - distance) & bit == masked)
            stages.append(np.column_stack([lows, lows + distance]))
    return stages
