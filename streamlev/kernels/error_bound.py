"""Clipping integers to a distance from their reference."""

from streamlev.arrays import Array
from streamlev.kernels.jit import lean_kernel
from streamlev.kernels.simd.vectors import (
    add_saturating,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    subtract_saturating,
)


@lean_kernel
def clip_to_distance(reference: Array, values: Array, distance: int) -> None:
    """Clip flat `values`, at least one vector of them, in place."""
    lanes, distances = lanes_of(values), splat(values, distance)
    for start in range(0, values.size, lanes):
        at = min(start, values.size - lanes)
        centre = load(reference, at)
        low, high = subtract_saturating(centre, distances), add_saturating(centre, distances)
        store(values, at, minimum(maximum(load(values, at), low), high))
