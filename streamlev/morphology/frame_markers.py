"""Markers for runs of video frames, made for all planes at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamlev.arrays import Array, Frames
from streamlev.errors import InputError
from streamlev.morphology.catalog import LocalMarker, local_marker
from streamlev.morphology.motion import motion_planes
from streamlev.recipe import Recipe

MOTION_MARKERS = ("motion", "temporal")


@dataclass(frozen=True)
class FrameMarker:
    """Makes the markers of the wanted frames from (frame, y, x) planes.

    It looks `reach` frames either way, and holds at most `copies` of its input, that included.
    """

    make: Callable[[Sequence[Frames], range], list[Array]]
    reach: int
    copies: float

    def __call__(self, planes: Sequence[Frames], wanted: range) -> list[Array]:
        return self.make(planes, wanted)


def frame_marker(recipe: Recipe, depth: int) -> FrameMarker:
    """The marker of a resolved recipe, for samples of `depth` bits."""
    if recipe.marker not in MOTION_MARKERS:
        marker = local_marker(recipe, 3, (0, 1, 2), level_scale=level_scale(depth))
        return FrameMarker(partial(_each_plane, marker, depth), marker.reach[0], 1 + marker.copies)
    if not isinstance(recipe.radius, int):
        raise InputError(f"the {recipe.marker} marker takes one radius, in frames")
    assert recipe.strength is not None
    search = recipe.marker == "motion"
    make = partial(
        motion_planes, depth=depth, radius=recipe.radius, strength=recipe.strength, search=search
    )
    return FrameMarker(make, recipe.radius, copies=3)


def level_scale(depth: int) -> int:
    """How many levels at `depth` bits make one 8-bit level."""
    return 1 << max(depth - 8, 0)


def _each_plane(
    marker: LocalMarker, depth: int, planes: Sequence[Frames], wanted: range
) -> list[Array]:
    made = [marker(np.asarray(plane))[wanted.start : wanted.stop].copy() for plane in planes]
    for values in made:
        if values.dtype == np.uint16:
            np.minimum(values, (1 << depth) - 1, out=values)
    return made
