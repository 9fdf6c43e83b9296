"""From a resolved recipe to its marker, by way of the marker's row in `streamlev.settings.catalog`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from streamlev.arrays import Array, Frames
from streamlev.denoising.noise.model import StackNoise, measure_noise
from streamlev.errors import InputError
from streamlev.morphology.markers.fitted import FrameMarker, LocalMarker, MarkerContext
from streamlev.settings.catalog import MARKERS, Scope
from streamlev.settings.recipe import Recipe


def scope_of(recipe: Recipe) -> Scope:
    return MARKERS[str(recipe.marker)].scope


def needs_noise(recipe: Recipe) -> bool:
    """Whether the marker or the slope depends on the noise in the data."""
    return recipe.slope is None or (
        recipe.marker is not None and scope_of(recipe) is Scope.MEASURED
    )


def array_noise(array: Array, axes: Sequence[int] | None) -> StackNoise:
    """An array does not name its axes, so each index along the unleveled ones is a channel."""
    return measure_noise(array, axes, channel_axes=range(array.ndim))


def local_marker(
    recipe: Recipe,
    ndim: int,
    axes: Sequence[int] | None,
    spacing: Sequence[float] | None = None,
    **context: Any,
) -> LocalMarker:
    """The marker for chunked work. The other arguments are the fields of a `MarkerContext`."""
    if scope_of(recipe) is Scope.WHOLE:
        raise InputError(
            f"the {recipe.marker} marker needs the whole array at once; use it with streamlev"
            " scales, streamlev segment or streamlev.simplify, or choose a local marker such as"
            " alternating"
        )
    if scope_of(recipe) is Scope.VIDEO:
        raise InputError(
            f"the {recipe.marker} marker is for video; choose another, such as gaussian or median"
        )
    marker: LocalMarker = _build(recipe, MarkerContext(ndim, axes, spacing, **context))
    return marker


def whole_marker(
    array: Array,
    recipe: Recipe,
    axes: Sequence[int] | None,
    spacing: Sequence[float] | None = None,
    noise: StackNoise | None = None,
) -> Array:
    """The marker of an array that is all in memory."""
    if scope_of(recipe) is not Scope.WHOLE:
        if noise is None and scope_of(recipe) is Scope.MEASURED:
            noise = array_noise(array, axes)
        known = {"dtype": array.dtype, "shape": array.shape, "noise": noise}
        return local_marker(recipe, array.ndim, axes, spacing, **known)(array)
    marker: Array = _build(recipe, array, connectivity=recipe.connectivity, axes=axes)
    return marker


def frame_marker(recipe: Recipe, depth: int) -> FrameMarker:
    """The marker for video frames whose samples have `depth` bits."""
    if scope_of(recipe) is Scope.VIDEO:
        marker: FrameMarker = _build(recipe, depth)
        return marker
    local = local_marker(recipe, 3, (0, 1, 2), level_scale=level_scale(depth))
    return FrameMarker(partial(_each_plane, local, depth), local.reach[0], 1 + local.copies)


def level_scale(depth: int) -> int:
    """How many levels at `depth` bits make one 8-bit level."""
    return 1 << max(depth - 8, 0)


def _build(recipe: Recipe, subject: object, **keywords: Any) -> Any:
    row = MARKERS[str(recipe.marker)]
    return row.load()(subject, **{name: getattr(recipe, name) for name in row.settings}, **keywords)


def _each_plane(
    marker: LocalMarker, depth: int, planes: Sequence[Frames], wanted: range
) -> list[Array]:
    made = [marker(np.asarray(plane))[wanted.start : wanted.stop].copy() for plane in planes]
    for values in made:
        if values.dtype == np.uint16:
            np.minimum(values, (1 << depth) - 1, out=values)
    return made
