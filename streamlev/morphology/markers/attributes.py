"""Connected filters that judge a peak by its area or volume, whatever its shape."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.kernels.components import cut_peaks
from streamlev.morphology.markers.fitted import fit_whole
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import Axes, complement
from streamlev.morphology.support.graph import Graph
from streamlev.settings.options import checked, number


def area_opening(
    array: ArrayLike, size: float, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Remove, at every grey level, the bright components of fewer than `size` samples.

    In 3D this is the opening by the volume of a component. It needs about 50 bytes a sample.
    Serra 1999, section 2.2.

    Args:
        array: The samples, of any dtype that `level` takes.
        size: The fewest samples in a component that is kept.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> area_opening(np.uint8([0, 9, 0, 5, 7, 0]), 2).tolist()
    [0, 0, 0, 5, 5, 0]
    """
    return _cut_peaks(as_samples(array, "the array"), size, connectivity, axes, by_volume=False)


def area_closing(
    array: ArrayLike, size: float, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Fill the dark components of fewer than `size` samples: the dual of `area_opening`.

    Args:
        array: The samples, of any dtype that `level` takes.
        size: The fewest samples in a component that is kept.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> area_closing(np.uint8([9, 0, 9, 4, 2, 9]), 2).tolist()
    [9, 9, 9, 4, 4, 9]
    """
    flipped = complement(as_samples(array, "the array"))
    return complement(area_opening(flipped, size, connectivity=connectivity, axes=axes))


def volume_opening(
    array: ArrayLike, size: float, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Cut off every cap whose volume, in samples times grey levels, is under `size`.

    A peak survives by being wide or by being high, and loses its tip. So, despite the customary
    name, a second pass cuts more. On bool it equals `area_opening`. Serra 1999, section 2.2.

    Args:
        array: The samples, of any dtype that `level` takes.
        size: The least volume that is kept, in samples times grey levels.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> volume_opening(np.uint8([0, 9, 0, 2, 2, 0, 1, 1, 1, 1, 1, 0]), 5).tolist()
    [0, 5, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0]
    """
    return _cut_peaks(as_samples(array, "the array"), size, connectivity, axes, by_volume=True)


def volume_closing(
    array: ArrayLike, size: float, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Fill every basin with a volume of just under `size`: the dual of `volume_opening`.

    Args:
        array: The samples, of any dtype that `level` takes.
        size: The least volume that is kept, in samples times grey levels.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> volume_closing(np.uint8([9, 0, 9, 7, 7, 9]), 5).tolist()
    [9, 4, 9, 9, 9, 9]
    """
    flipped = complement(as_samples(array, "the array"))
    return complement(volume_opening(flipped, size, connectivity=connectivity, axes=axes))


def area(array: ArrayLike, size: float, *, connectivity: int = 1, axes: Axes = None) -> Array:
    """`area_opening`, then `area_closing`. This marker is a leveling of the array already.

    Args:
        array: The samples, of any dtype that `level` takes.
        size: The fewest samples in a component that is kept.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> area(np.uint8([3, 3, 9, 3, 3, 0, 3, 3, 7, 7]), 2).tolist()
    [3, 3, 3, 3, 3, 3, 3, 3, 7, 7]
    """
    opened = area_opening(array, size, connectivity=connectivity, axes=axes)
    return area_closing(opened, size, connectivity=connectivity, axes=axes)


def volume(array: ArrayLike, size: float, *, connectivity: int = 1, axes: Axes = None) -> Array:
    """`volume_opening`, then `volume_closing`. This marker is a leveling of the array already.

    Args:
        array: The samples, of any dtype that `level` takes.
        size: The least volume that is kept, in samples times grey levels.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        axes: The 1 to 3 axes to work along, by default all.

    Returns:
        A new array of the same shape and dtype.

    >>> volume(np.uint8([3, 3, 5, 3, 3, 1, 3, 3, 9, 9, 9]), 3).tolist()
    [3, 3, 3, 3, 3, 3, 3, 3, 9, 9, 9]
    """
    opened = volume_opening(array, size, connectivity=connectivity, axes=axes)
    return volume_closing(opened, size, connectivity=connectivity, axes=axes)


def _cut_peaks(
    samples: Array, size: float, connectivity: int, axes: Axes, *, by_volume: bool
) -> Array:
    size = float(checked("size", size, number))
    graph = Graph(samples.shape, connectivity, axes)
    order = graph.from_lowest(complement(samples))
    values = graph.pack(samples, np.float64)
    cut_peaks(values, order, graph.offsets, size, by_volume, samples.dtype.kind != "f")
    return graph.unpack(values).astype(samples.dtype)


fit_area, fit_volume = partial(fit_whole, area), partial(fit_whole, volume)
