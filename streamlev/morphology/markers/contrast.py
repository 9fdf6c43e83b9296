"""Markers and extrema chosen by contrast."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.morphology.leveling import level
from streamlev.morphology.markers.fitted import Filter, MarkerContext, fit_whole, level_scale
from streamlev.morphology.support.checks import as_samples, leveled_axes
from streamlev.morphology.support.filtering import Axes, as_numbers, complement
from streamlev.settings.options import checked, number


def lowered(array: ArrayLike, height: float) -> Array:
    """`array − height`, stopping at the dtype's least value. For integers, whole levels count.

    Leveling toward it takes `height` off every peak, which is the h-maxima transform.

    Args:
        array: The samples, of any dtype that `level` takes.
        height: The contrast, in the array's own units.

    Returns:
        A new array of the same shape and dtype.

    >>> lowered(np.uint8([2, 9, 200]), 5).tolist()
    [0, 4, 195]
    """
    samples = as_samples(array, "the array")
    height = float(checked("height", height, number))
    if samples.dtype.kind == "b":
        return samples & (height < 1)
    if samples.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.asarray(samples - min(height, float(np.finfo(samples.dtype).max)))
    least, most = np.iinfo(samples.dtype).min, np.iinfo(samples.dtype).max
    levels = min(math.floor(height), most - least)
    result: Array = np.maximum(samples, least + levels)
    # A signed type cannot hold its whole range, but subtraction wraps round to the right answer.
    result -= np.array(levels).astype(samples.dtype)
    return result


def raised(array: ArrayLike, height: float) -> Array:
    """`array + height`, stopping at the dtype's greatest value: the dual of `lowered`.

    Args:
        array: The samples, of any dtype that `level` takes.
        height: The contrast, in the array's own units.

    Returns:
        A new array of the same shape and dtype.

    >>> raised(np.uint8([2, 9, 253]), 5).tolist()
    [7, 14, 255]
    """
    return complement(lowered(complement(as_samples(array, "the array")), height))


def fit_lowered(context: MarkerContext, height: float) -> Filter:
    build = partial(lowered, height=height * level_scale(context.depth))
    return Filter(build, (0,) * context.ndim, copies=3)


def fit_raised(context: MarkerContext, height: float) -> Filter:
    # Video of 10 or 12 bits does not fill its uint16, and must stay within its own range.
    peak = (1 << context.depth) - 1 if context.depth > 8 else None
    build = partial(_raised_to_peak, height=height * level_scale(context.depth), peak=peak)
    return Filter(build, (0,) * context.ndim, copies=3)


def _raised_to_peak(array: Array, height: float, peak: int | None) -> Array:
    marker = raised(array, height)
    return marker if peak is None else marker.clip(max=peak, out=marker)


def dynamics(array: ArrayLike, height: float, *, connectivity: int = 1, axes: Axes = None) -> Array:
    """The array on its extrema of dynamics `height` or more, and its median elsewhere.

    A maximum's dynamics is how far one must descend from it to reach higher ground. Leveling toward
    this marker keeps those extrema at their full contrast, however small they are, and removes the
    other bright peaks and dark pits. The marker is self-dual, and more active as `height` grows.
    Serra 1999, section 2.6.

    Args:
        array: The samples, of any dtype that `level` takes.
        height: The contrast, in the array's own units.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> f = np.uint8([5, 7, 5, 50, 40, 42, 5, 3, 5, 0, 5])
    >>> level(f, dynamics(f, 4)).tolist()
    [5, 5, 5, 50, 40, 40, 5, 5, 5, 0, 5]
    """
    samples = as_samples(array, "the array")
    height = checked("height", height, number)
    over = leveled_axes(samples.ndim, axes)
    if not samples.size:
        return samples.copy()
    kept = _summits(samples, height, connectivity, over)
    kept |= _summits(complement(samples), height, connectivity, over)
    # Choosing one of two middle values would favour bright or dark.
    low, high = (
        np.quantile(as_numbers(samples), 0.5, axis=over, method=method, keepdims=True)
        for method in ("lower", "higher")
    )
    return np.where(kept, samples, samples.clip(low, high).astype(samples.dtype))


def extended_maxima(
    array: ArrayLike, height: float = 0, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """True on the top `height` of each peak that stands more than `height` above its saddle.

    These are the regional maxima of the h-maxima transform; with `height` 0, of the array itself.
    Serra 1999, section 2.6.

    Args:
        array: The samples, of any dtype that `level` takes.
        height: The contrast, in the array's own units.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A boolean array of the same shape.

    >>> extended_maxima(np.uint8([0, 2, 0, 7, 9, 0]), 2).astype(int).tolist()
    [0, 0, 0, 1, 1, 0]
    """
    f = _widened(as_samples(array, "the array"))
    cut = level(f, lowered(f, height), connectivity=connectivity, axes=axes)
    just_under = np.nextafter(cut, -np.inf) if cut.dtype.kind == "f" else cut - 1
    maxima: Array = level(cut, just_under, connectivity=connectivity, axes=axes) < cut
    return maxima


def extended_minima(
    array: ArrayLike, height: float = 0, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """True on the bottom `height` of each deeper basin: the dual of `extended_maxima`.

    Args:
        array: The samples, of any dtype that `level` takes.
        height: The contrast, in the array's own units.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A boolean array of the same shape.

    >>> extended_minima(np.uint8([9, 7, 9, 2, 0, 9]), 2).astype(int).tolist()
    [0, 0, 0, 1, 1, 0]
    """
    flipped = complement(as_samples(array, "the array"))
    return extended_maxima(flipped, height, connectivity=connectivity, axes=axes)


def _summits(samples: Array, height: float, connectivity: int, axes: Axes) -> Array:
    """True on the maxima of dynamics `height` or more: where leveling keeps the marker."""
    f = _widened(samples)
    if samples.dtype.kind != "f":
        height = min(math.ceil(height), 256**samples.dtype.itemsize)
    marker = lowered(f, height)
    summits: Array = level(f, marker, connectivity=connectivity, axes=axes) == marker
    return summits


def _widened(samples: Array) -> Array:
    """A copy with room below for any height up to the samples' whole range."""
    return samples.astype({1: np.int16, 2: np.int32}.get(samples.dtype.itemsize, np.float64))


fit_dynamics = partial(fit_whole, dynamics)
