"""Relatives of `level`: one-sided levelings, reconstructions, two-marker and viscous levelings.

The one-sided ones are `level` with the reference or the marker clipped to the other.
"""

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.morphology.leveling import level
from streamlev.morphology.markers.elements import dilate_neighbours, opening
from streamlev.morphology.support.checks import first_true
from streamlev.morphology.support.filtering import Radius, complement, reference_and_marker
from streamlev.settings.options import checked, whole


def lower_leveling(
    reference: ArrayLike, marker: ArrayLike, *, connectivity: int = 1, slope: float = 0
) -> Array:
    """Raise the marker as little as will make it flat wherever it is under the reference.

    The result `g` has `g ≥ f ∧ δg`, and is a lower leveling. Meyer and Maragos 2000, section 3.1.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: Steps between neighbours up to this many grey levels count as flat.

    Returns:
        The raised marker, with the shape and dtype of the reference.

    >>> lower_leveling(np.uint8([5, 5, 0, 5, 5]), [3, 1, 2, 1, 9]).tolist()
    [3, 3, 2, 5, 9]
    """
    f, m = reference_and_marker(reference, marker)
    return level(np.maximum(f, m), m, connectivity=connectivity, slope=slope)


def upper_leveling(
    reference: ArrayLike, marker: ArrayLike, *, connectivity: int = 1, slope: float = 0
) -> Array:
    """Lower the marker until `g ≤ f ∨ εg`: the dual of `lower_leveling`.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: Steps between neighbours up to this many grey levels count as flat.

    Returns:
        The lowered marker, with the shape and dtype of the reference.

    >>> upper_leveling(np.uint8([4, 4, 9, 4, 4]), [6, 8, 7, 8, 0]).tolist()
    [6, 6, 7, 4, 0]
    """
    f, m = reference_and_marker(reference, marker)
    return level(np.minimum(f, m), m, connectivity=connectivity, slope=slope)


def opening_by_reconstruction(
    reference: ArrayLike, marker: ArrayLike, *, connectivity: int = 1, slope: float = 0
) -> Array:
    """Keep each peak of the reference up to the height at which the marker reaches into it.

    A marker that rises above the reference is cut down to it. Meyer and Maragos 2000, section 3.2.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: Steps between neighbours up to this many grey levels count as flat.

    Returns:
        An image nowhere above the reference, with its shape and dtype.

    >>> opening_by_reconstruction(np.uint8([4, 6, 5, 1, 8, 1]), [0, 0, 5, 0, 0, 0]).tolist()
    [4, 5, 5, 1, 1, 1]
    """
    f, m = reference_and_marker(reference, marker)
    return level(f, np.minimum(f, m), connectivity=connectivity, slope=slope)


def closing_by_reconstruction(
    reference: ArrayLike, marker: ArrayLike, *, connectivity: int = 1, slope: float = 0
) -> Array:
    """Fill each basin down to the marker: the dual of `opening_by_reconstruction`.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: Steps between neighbours up to this many grey levels count as flat.

    Returns:
        An image nowhere below the reference, with its shape and dtype.

    >>> closing_by_reconstruction(np.uint8([5, 3, 4, 8, 1, 8]), [9, 9, 4, 9, 9, 9]).tolist()
    [5, 4, 4, 8, 8, 8]
    """
    f, m = reference_and_marker(reference, marker)
    return level(f, np.maximum(f, m), connectivity=connectivity, slope=slope)


def two_marker_leveling(
    reference: ArrayLike, low: ArrayLike, high: ArrayLike, *, connectivity: int = 1
) -> Array:
    """Keep the grains that touch `high`, and fill the pores that lie within `low`, at each level.

    With `low ≤ high` the two operations commute and make a strong filter. The farther apart the
    markers, the less changes; when they are equal this is `level`. Serra 1999, sections 2.4, 2.6.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        low: The marker that fills dark structures, shaped like the reference.
        high: The marker that keeps bright structures. It is nowhere below `low`.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        The leveling, with the shape and dtype of the reference.

    >>> f = np.uint8([5, 9, 5, 5, 1, 5])
    >>> two_marker_leveling(f, np.full(6, 3), np.full(6, 6)).tolist()
    [5, 6, 5, 5, 3, 5]
    """
    f, under = reference_and_marker(reference, low, "low")
    _, over = reference_and_marker(f, high, "high")
    if (crossed := under > over).any():
        raise InputError(f"low is above high at {first_true(crossed)}; the markers must not cross")
    opened = np.minimum(f, level(f, over, connectivity=connectivity))
    result: Array = np.maximum(opened, level(opened, under, connectivity=connectivity))
    return result


def viscous_leveling(
    reference: ArrayLike, marker: ArrayLike, radius: Radius = 1, *, connectivity: int = 1
) -> Array:
    """The leveling by `α = id ∨ γδ` and `β = id ∧ φε`, with γ and φ by a box of this radius.

    The marker spreads only where the box fits, so it does not leak through thin links, and stays
    smoother than with `level`, which is radius 0. Its edges need not be the reference's. It takes
    a pass over the array for each step that the marker travels. Meyer and Maragos 2000, 3.3, 3.4.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        radius: The box's radius in samples: one number, or one for each axis.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        The leveling, with the shape and dtype of the reference.

    >>> f, seed = np.uint8([9, 9, 9, 9, 9, 9, 9]), [0, 0, 0, 9, 0, 0, 0]
    >>> viscous_leveling(f, seed, 1).tolist(), viscous_leveling(f, seed, 2).tolist()
    ([9, 9, 9, 9, 9, 9, 9], [0, 0, 0, 9, 0, 0, 0])
    """
    f, g = reference_and_marker(reference, marker)
    connectivity = checked("connectivity", connectivity, whole(1, 3))

    def alpha(samples: Array) -> Array:
        grown: Array = np.maximum(
            samples, opening(dilate_neighbours(samples, connectivity), radius)
        )
        return grown

    while True:
        stepped = f.clip(complement(alpha(complement(g))), alpha(g))
        if np.array_equal(stepped, g):
            return stepped
        g = stepped
