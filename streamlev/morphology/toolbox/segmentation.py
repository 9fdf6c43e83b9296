"""Watersheds of the gradient, from seeds found in a simplified image."""

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.kernels.watershed import flood_from_seeds
from streamlev.morphology.markers.contrast import extended_maxima, extended_minima
from streamlev.morphology.markers.elements import dilate_neighbours
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import complement
from streamlev.morphology.support.graph import Graph
from streamlev.morphology.toolbox.toggle import toggle
from streamlev.morphology.toolbox.zones import flat_zones, renumbered
from streamlev.settings.options import checked, number


def segment_by_zones(
    array: ArrayLike, min_size: float, *, slope: float = 0, connectivity: int = 1
) -> Array:
    """Grow one region from each flat or quasi-flat zone of at least `min_size` samples.

    Give it a leveling, in which each object has become a large zone. With no zone so large,
    everything is one region. Meyer and Maragos 2000, section 5.1.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        min_size: The fewest samples in a zone that seeds a region.
        slope: Steps between neighbours up to this many grey levels count as flat.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        An int32 label for each sample, counting from 1.

    >>> segment_by_zones(np.uint8([1, 1, 1, 2, 3, 8, 9, 9, 9]), 3).tolist()
    [1, 1, 1, 1, 1, 2, 2, 2, 2]
    """
    samples = as_samples(array, "the array")
    return grow_from_zones(samples, samples, min_size, slope, connectivity)


def grow_from_zones(
    samples: Array, edges: Array, min_size: float, slope: float, connectivity: int
) -> Array:
    """`segment_by_zones`, with the borders placed by the gradient of the image `edges`."""
    zones = flat_zones(samples, slope=slope, connectivity=connectivity)
    return watershed(_gradient(edges, connectivity), _at_least(min_size, zones), connectivity)


def segment_by_toggle(
    array: ArrayLike,
    sigma: float,
    iterations: int,
    height: float,
    *,
    min_size: float = 0,
    connectivity: int = 1,
) -> Array:
    """Simplify with `toggle`, then grow one region from each extremum of contrast above `height`.

    The h-maxima seed bright regions, and the h-minima dark ones. A region of fewer than `min_size`
    samples is shared out among its neighbours. The toggle paper, section 4.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        sigma: As in `toggle`.
        iterations: As in `toggle`.
        height: An extremum seeds a region if its contrast is above this, in grey levels.
        min_size: The fewest samples in a region.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).

    Returns:
        An int32 label for each sample, counting from 1.

    >>> segment_by_toggle(np.uint8([0, 3, 0, 20, 80, 99, 96, 99]), 1, 1, 10).tolist()
    [1, 1, 1, 1, 2, 2, 2, 2]
    """
    simple = toggle(array, sigma, iterations)
    kinds = extended_maxima(simple, height, connectivity=connectivity).astype(np.int8)
    kinds -= extended_minima(simple, height, connectivity=connectivity)
    seeds = flat_zones(kinds, connectivity=connectivity)
    seeds *= kinds != 0
    gradient = _gradient(simple, connectivity)
    regions = watershed(gradient, renumbered(seeds), connectivity)
    large = _at_least(min_size, regions)
    return regions if large.all() else watershed(gradient, large, connectivity)


def watershed(relief: Array, seeds: Array, connectivity: int) -> Array:
    """Flood `relief` from the labels in `seeds`. With none, everything is one region."""
    if not seeds.any():
        return np.ones_like(seeds)
    if relief.dtype not in (np.uint8, np.uint16):
        relief = np.unique(relief, return_inverse=True)[1].reshape(relief.shape)
    graph = Graph(relief.shape, connectivity, None)
    labels = graph.pack(seeds, np.int32, margin=-1)
    flood_from_seeds(graph.pack(relief, np.int32), graph.offsets, labels)
    return graph.unpack(labels).copy()


def _at_least(min_size: float, labels: Array) -> Array:
    """The zones of at least `min_size` samples, and 0 elsewhere."""
    is_large = np.bincount(labels.ravel()) >= checked("min_size", min_size, number)
    return renumbered(labels * is_large[labels])


def _gradient(samples: Array, connectivity: int) -> Array:
    """The morphological gradient: the dilation minus the erosion."""
    high = dilate_neighbours(samples, connectivity)
    low = complement(dilate_neighbours(complement(samples), connectivity))
    if samples.dtype.kind != "f":
        # Unsigned arithmetic wraps round to the right difference.
        high, low = (side.view(f"u{samples.itemsize}") for side in (high, low))
    gradient = np.zeros_like(high)
    with np.errstate(over="ignore"):
        np.subtract(high, low, out=gradient, where=high != low)
    return gradient
