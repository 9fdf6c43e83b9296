"""Scale spaces: ever simpler copies of an array, in which each edge vanishes or stays in place."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.morphology.leveling import level
from streamlev.morphology.markers.elements import closing, opening
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import Axes
from streamlev.morphology.toolbox.reconstruction import viscous_leveling


def scale_space(
    reference: ArrayLike,
    markers: Iterable[ArrayLike],
    *,
    connectivity: int = 1,
    slope: float = 0,
    axes: Axes = None,
) -> list[Array]:
    """One leveling for each marker, each with the one before as its reference.

    Every scale is then a leveling of all the finer ones: flat zones only merge, and no extremum
    appears. Any markers will do, such as ever wider Gaussians. Meyer and Maragos 2000, 3.5.2.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        markers: From fine to coarse, each shaped like the reference.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: Steps between neighbours up to this many grey levels count as flat.
        axes: The 1 to 3 axes to work along, by default all. Each position on the others is done
            alone.

    Returns:
        One leveling for each marker, with the shape and dtype of the reference.

    >>> f = np.uint8([0, 9, 0, 0, 6, 6, 6, 0])
    >>> [g.tolist() for g in scale_space(f, [opening(f, 1), opening(f, 2)])]
    [[0, 0, 0, 0, 6, 6, 6, 0], [0, 0, 0, 0, 0, 0, 0, 0]]
    """
    return list(cascade(reference, markers, connectivity=connectivity, slope=slope, axes=axes))


def cascade(reference: ArrayLike, markers: Iterable[ArrayLike], **rule: Any) -> Iterator[Array]:
    """`scale_space`, one scale at a time."""
    for marker in markers:
        reference = level(reference, marker, **rule)
        yield reference


def slope_scale_space(
    reference: ArrayLike, marker: ArrayLike, slopes: Iterable[float], *, connectivity: int = 1
) -> list[Array]:
    """Level one marker at growing slopes. Each result keeps more of the marker's smoothness.

    Each is a leveling, at its own slope, of all the ones before. Meyer and Maragos 2000, 3.5.1.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        slopes: From small to large, in grey levels.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        One leveling for each slope, with the shape and dtype of the reference.

    >>> [g.tolist() for g in slope_scale_space(np.uint8([0, 0, 9, 9]), [3, 4, 5, 6], [0, 1])]
    [[3, 3, 6, 6], [3, 4, 5, 6]]
    """
    return [
        level(reference, marker, connectivity=connectivity, slope=slope)
        for slope in ascending("slopes", slopes)
    ]


def viscous_scale_space(
    reference: ArrayLike, marker: ArrayLike, radii: Iterable[int], *, connectivity: int = 1
) -> list[Array]:
    """Level one marker with ever weaker extensive operators: `viscous_leveling` at growing radii.

    Each result lies between the one before and the marker. Meyer and Maragos 2000, 3.5.1.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        radii: The radii of the box, from small to large.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        One leveling for each radius, with the shape and dtype of the reference.

    >>> seed = [0, 0, 0, 9, 0, 0, 0]
    >>> [int(g.sum()) for g in viscous_scale_space(np.full(7, 9, np.uint8), seed, [1, 2])]
    [63, 9]
    """
    scales = []
    for radius in ascending("radii", radii):
        # `id ∨ γδ` is no dilation, so only a cascade keeps the scales in order.
        reference = viscous_leveling(reference, marker, radius, connectivity=connectivity)
        scales.append(reference)
    return scales


def pyramid(
    array: ArrayLike, radii: Iterable[int], *, element: str = "box", connectivity: int = 1
) -> list[Array]:
    """Alternating sequential filters by reconstruction: close, then open, at growing radii.

    They form a semigroup: after any two, in either order, only the coarser one shows.
    Serra 1999, corollary 4; Meyer and Maragos 2000, section 3.5.3.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        radii: The radii of the structuring element, from small to large.
        element: The structuring element: `"box"`, `"disk"` or `"lines"`.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        One filtered image for each radius, with the shape and dtype of the array.

    >>> f = np.uint8([2, 2, 2, 9, 2, 2, 2, 7, 7, 7, 0, 7, 7, 7])
    >>> pyramid(f, [1])[0].tolist()
    [2, 2, 2, 2, 2, 2, 2, 7, 7, 7, 7, 7, 7, 7]
    """
    g, scales = as_samples(array, "the array"), []
    for radius in ascending("radii", radii):
        for marker in (closing, opening):
            g = level(g, marker(g, radius, element=element), connectivity=connectivity)
        scales.append(g)
    return scales


def ascending(name: str, values: Iterable[Any]) -> Sequence[Any]:
    """`values` as a list. An error names the argument unless they run from small to large."""
    if not np.iterable(values):
        raise InputError(f"{name} must be a list, not {values!r}")
    listed = list(values)
    if any(later < earlier for earlier, later in itertools.pairwise(listed)):
        raise InputError(f"{name} must run from small to large, not {listed}")
    return listed
