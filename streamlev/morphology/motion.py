"""Markers that average each frame with its neighbours in time."""

from collections.abc import Sequence

import numpy as np

from streamlev.arrays import Array


def motion_planes(
    planes: Sequence[Array],
    wanted: range,
    *,
    depth: int,
    radius: int,
    strength: float,
    search: bool,
) -> list[Array]:
    """The markers of the frames in `wanted`, for each (frames, y, x) array of `planes`."""
    limit = strength * 8 * 2.0 ** (depth - 8)
    markers = [np.empty((len(wanted), *plane.shape[1:]), plane.dtype) for plane in planes]
    for plane, marker in zip(planes, markers, strict=True):
        for slot, frame in enumerate(wanted):
            near = plane[max(frame - radius, 0) : frame + radius + 1].astype(np.float32)
            alike = np.abs(near - plane[frame]) <= limit
            marker[slot] = np.rint((near * alike).sum(0) / alike.sum(0))
    return markers


def motion(array: Array, radius: int = 4, strength: float = 1) -> Array:
    """Average each frame of a (frames, y, x) array with its neighbours, following motion."""
    options = {"depth": 8 * array.itemsize, "radius": radius}
    return motion_planes([array], range(len(array)), **options, strength=strength, search=True)[0]


def temporal(array: Array, radius: int = 4, strength: float = 1) -> Array:
    """Like `motion`, for a scene that stands still."""
    options = {"depth": 8 * array.itemsize, "radius": radius}
    return motion_planes([array], range(len(array)), **options, strength=strength, search=False)[0]
