"""Partitions of an array into connected zones. Labels are int32 and count from 1."""

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.kernels.components import label_jumps, label_zones
from streamlev.morphology.markers.elements import dilate_box
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import Axes, Radius, sizes_along
from streamlev.morphology.support.graph import Graph
from streamlev.settings.options import bound, checked, whole


def flat_zones(
    array: ArrayLike, *, slope: float = 0, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Label the sets in which any two samples are joined by a path of steps of at most `slope`.

    Slope 0 gives the flat zones, and more the quasi-flat zones: the connection by paths. A leveling
    only ever merges them. Labels count from 1 in raster order. Meyer and Maragos 2000, section 2.1.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        slope: Steps between neighbours up to this many grey levels count as flat.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all. Each position on the others is done
            alone.

    Returns:
        An int32 label for each sample, counting from 1.

    >>> flat_zones(np.uint8([4, 4, 5, 6, 9, 4])).tolist()
    [1, 1, 2, 3, 4, 5]
    >>> flat_zones(np.uint8([4, 4, 5, 6, 9, 4]), slope=1).tolist()
    [1, 1, 1, 1, 2, 3]
    """
    samples = _few_enough(as_samples(array, "the array"))
    slope = float(checked("slope", slope, bound))
    graph = Graph(samples.shape, connectivity, axes)
    labels = graph.pack(0, np.int32)
    earlier = graph.offsets[graph.offsets < 0]
    label_zones(graph.pack(samples, np.float64), graph.in_raster_order(), earlier, slope, labels)
    return graph.unpack(labels).copy()


def jump_zones(array: ArrayLike, jump: float, *, connectivity: int = 1) -> Array:
    """Label the zones of the connection by jumps, from the darkest up.

    A zone grows from the lowest unlabelled sample, and takes what is connected to it and at
    most `jump` higher. Unlike a quasi-flat zone, it cannot creep up a ramp.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        jump: The greatest range of grey levels within a zone.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        An int32 label for each sample, counting from 1.

    >>> jump_zones(np.uint8([0, 1, 2, 3, 4, 5, 6]), 2).tolist()
    [1, 1, 1, 2, 2, 2, 3]
    """
    samples = _few_enough(as_samples(array, "the array"))
    jump = float(checked("jump", jump, bound))
    graph = Graph(samples.shape, connectivity, None)
    labels = graph.pack(0, np.int32, margin=-1)
    values, order = graph.pack(samples, np.float64), graph.from_lowest(samples)
    label_jumps(values, order, graph.offsets, jump, labels)
    return graph.unpack(labels).copy()


def grains(mask: ArrayLike, radius: Radius = 0, *, connectivity: int = 1) -> Array:
    """Label the connected components of a set, and leave 0 outside it.

    With a `radius`, a path may jump gaps of up to twice that, so dotted lines and clusters count as
    one grain: the connection by dilation. Serra 1999, section 2, equation 2.

    Args:
        mask: The set: 1 to 3 axes, nonzero inside.
        radius: Half the widest gap to bridge, in samples: one number, or one for each axis.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        An int32 label for each sample: from 1 inside the set, and 0 outside.

    >>> dots = np.bool([1, 0, 0, 1, 0, 0, 0, 1])
    >>> grains(dots).tolist(), grains(dots, 1).tolist()
    ([1, 0, 0, 2, 0, 0, 0, 3], [1, 0, 0, 1, 0, 0, 0, 2])
    """
    inside = np.asarray(mask) != 0
    grown = dilate_box(inside, sizes_along("radius", radius, whole(0), inside.ndim))
    return renumbered(flat_zones(grown, connectivity=connectivity) * inside)


def renumbered(labels: Array) -> Array:
    """The same zones in the same order, with no number skipped. 0 stays 0."""
    used = np.bincount(labels.ravel(), minlength=1) > 0
    used[0] = False
    return np.cumsum(used, dtype=np.int32)[labels]


def _few_enough(samples: Array) -> Array:
    if samples.size > np.iinfo(np.int32).max:
        raise InputError(f"{samples.size} samples are too many for 32-bit labels; crop the array")
    return samples
