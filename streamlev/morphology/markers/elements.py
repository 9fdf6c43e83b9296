"""Flat erosions by boxes, lines and disks, and the openings and closings made of them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.kernels.running_min import along_columns, along_rows
from streamlev.morphology.markers.fitted import Filter, MarkerContext
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import (
    Axes,
    Radius,
    as_numbers,
    complement,
    kernel_input,
    sizes_along,
)
from streamlev.settings.catalog import ELEMENTS
from streamlev.settings.options import checked, choice, whole


def opening(array: ArrayLike, radius: Radius, *, element: str = "box", axes: Axes = None) -> Array:
    """Remove the bright detail that the element does not fit into.

    Boxes and lines cost the same at any size. Meyer and Maragos 2000, 3.4.

    Args:
        array: The samples, of any dtype that `level` takes.
        radius: One number, or one for each of `axes`. 0 skips an axis.
        element: A `"box"`, `2 * radius + 1` wide; a `"disk"`, which in 3D is a ball; or `"lines"`
            across that box, along each axis and diagonal, of which one must fit.
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> opening(np.array([0, 9, 0, 5, 6, 5, 0], np.uint8), 1)
    array([0, 0, 0, 5, 5, 5, 0], dtype=uint8)
    """
    return _open(*_arguments(array, radius, element, axes))


def closing(array: ArrayLike, radius: Radius, *, element: str = "box", axes: Axes = None) -> Array:
    """Fill the dark detail that the element does not fit into: the dual of `opening`.

    Args:
        array: The samples, of any dtype that `level` takes.
        radius: One number, or one for each of `axes`. 0 skips an axis.
        element: A `"box"`, `2 * radius + 1` wide; a `"disk"`, which in 3D is a ball; or `"lines"`
            across that box, along each axis and diagonal, of which one must fit.
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> closing(np.array([9, 0, 9, 5, 4, 5, 9], np.uint8), 1)
    array([9, 9, 9, 5, 5, 5, 9], dtype=uint8)
    """
    return _close(*_arguments(array, radius, element, axes))


def alternating(
    array: ArrayLike, radius: Radius, *, element: str = "box", axes: Axes = None
) -> Array:
    """The alternating sequential filter: open, then close, at each size from 1 up to `radius`.

    It removes bright and dark detail, the smallest first. Meyer and Maragos 2000, section 3.5.2.

    Args:
        array: The samples, of any dtype that `level` takes.
        radius: One number, or one for each of `axes`. 0 skips an axis.
        element: A `"box"`, `2 * radius + 1` wide; a `"disk"`, which in 3D is a ball; or `"lines"`
            across that box, along each axis and diagonal, of which one must fit.
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> alternating(np.array([2, 2, 9, 2, 2, 7, 7, 7, 0, 7, 7, 7], np.uint8), 1)
    array([2, 2, 2, 2, 2, 7, 7, 7, 7, 7, 7, 7], dtype=uint8)
    """
    samples, radii, element = _arguments(array, radius, element, axes)
    for stage in growing_radii(radii):
        samples = _close(_open(samples, stage, element), stage, element)
    return samples


def fit_opening(context: MarkerContext, radius: Radius, element: str) -> Filter:
    return _fit(opening, context, element, passes=2 * [context.radii(radius)])


def fit_closing(context: MarkerContext, radius: Radius, element: str) -> Filter:
    return _fit(closing, context, element, passes=2 * [context.radii(radius)])


def fit_alternating(context: MarkerContext, radius: Radius, element: str) -> Filter:
    return _fit(alternating, context, element, passes=4 * growing_radii(context.radii(radius)))


def _fit(
    marker: Callable[..., Array],
    context: MarkerContext,
    element: str,
    passes: Sequence[tuple[int, ...]],
) -> Filter:
    """`passes` has the radii of each erosion and dilation. The last are the marker's own."""
    build = partial(marker, radius=context.on_axes(passes[-1]), element=element, axes=context.axes)
    reach = tuple(map(sum, zip(*passes, strict=True)))
    return Filter(build, reach, copies=9 if element == "box" else 13)


def growing_radii(radii: Sequence[int]) -> list[tuple[int, ...]]:
    """The stages of an alternating filter. They keep the proportions of `radii`."""
    count = max(*radii, 1)
    return [tuple(radius * stage // count for radius in radii) for stage in range(1, count + 1)]


def erode_box(samples: Array, radii: Sequence[int]) -> Array:
    """The minimum over the part of the box that lies in the array."""
    result = samples
    for axis, radius in enumerate(radii):
        if radius and samples.size:
            result = _running_min(result, axis, radius)
    return samples.copy() if result is samples else result


def dilate_box(samples: Array, radii: Sequence[int]) -> Array:
    return complement(erode_box(complement(samples), radii))


def dilate_neighbours(samples: Array, connectivity: int) -> Array:
    """The elementary dilation δ: the maximum over a sample and its neighbours."""
    spans = itertools.combinations(range(samples.ndim), min(connectivity, samples.ndim))
    boxes = ([int(axis in span) for axis in range(samples.ndim)] for span in spans)
    return reduce(np.maximum, (dilate_box(samples, box) for box in boxes))


def _arguments(
    array: ArrayLike, radius: Radius, element: str, axes: Axes
) -> tuple[Array, tuple[int, ...], str]:
    samples = as_samples(array, "the array")
    radii = sizes_along("radius", radius, whole(0), samples.ndim, axes)
    return samples, radii, checked("element", element, choice("element", ELEMENTS))


def _open(samples: Array, radii: Sequence[int], element: str) -> Array:
    if not samples.size or not any(radii):
        return samples.copy()
    if element == "lines":
        # Each element is symmetric, so its dilation is its erosion of the complement.
        opened = (
            complement(_erode_line(complement(_erode_line(samples, *line)), *line))
            for line in _lines(radii)
        )
        return reduce(np.maximum, opened)
    boxes = [radii] if element == "box" else _boxes_of_disk(radii)
    eroded = reduce(np.minimum, (erode_box(samples, box) for box in boxes))
    return reduce(np.maximum, (dilate_box(eroded, box) for box in boxes))


def _close(samples: Array, radii: Sequence[int], element: str) -> Array:
    return complement(_open(complement(samples), radii, element))


def _running_min(samples: Array, axis: int, radius: int) -> Array:
    source = kernel_input(samples)
    result = np.empty(samples.shape, samples.dtype)
    length, width = samples.shape[axis], math.prod(samples.shape[axis + 1 :])
    shape = (-1, length, width) if width > 1 else (-1, length)
    slide = along_columns if width > 1 else along_rows
    slide(source.reshape(shape), as_numbers(result).reshape(shape), min(radius, length - 1))
    return result


def _boxes_of_disk(radii: Sequence[int]) -> list[Sequence[int]]:
    """The fewest boxes whose union is the ellipsoid with these radii."""
    offsets = np.ix_(*(np.arange(radius + 2) / (radius or 0.5) for radius in radii))
    inside = np.asarray(sum(offset**2 for offset in offsets)) <= 1 + 1e-12
    corners = inside.copy()
    for axis in range(inside.ndim):
        corners &= ~np.roll(inside, -1, axis)
    return [corner.tolist() for corner in np.argwhere(corners)]


def _lines(radii: Sequence[int]) -> Iterator[tuple[tuple[int, ...], int]]:
    """Each direction to a neighbour, with the most steps along it that stay in the box."""
    for direction in itertools.product(*((-1, 0, 1) if radius else (0,) for radius in radii)):
        if direction > (0,) * len(radii):
            yield direction, min(itertools.compress(radii, direction))


def _erode_line(samples: Array, direction: Sequence[int], radius: int) -> Array:
    if np.count_nonzero(direction) == 1:
        return erode_box(samples, [radius * step for step in direction])
    # In memory a diagonal is a fixed stride. A margin of the largest value stops wrap-around.
    radius = min(radius, *itertools.compress(samples.shape, direction))
    shape = [n + radius * abs(step) for n, step in zip(samples.shape, direction, strict=True)]
    stride = sum(step * math.prod(shape[axis + 1 :]) for axis, step in enumerate(direction))
    size, inner = math.prod(shape), tuple(map(slice, samples.shape))
    flat = np.full(size + -size % stride, _highest(samples.dtype), samples.dtype)
    flat[:size].reshape(shape)[inner] = samples
    return _running_min(flat.reshape(-1, stride), 0, radius).ravel()[:size].reshape(shape)[inner]


def _highest(dtype: np.dtype[Any]) -> float:
    return math.inf if dtype.kind == "f" else 1 if dtype.kind == "b" else np.iinfo(dtype).max
