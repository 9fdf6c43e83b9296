"""From a resolved recipe to its marker and its rule."""

import math
from collections.abc import Sequence

from streamlev.arrays import Array
from streamlev.denoising.noise.model import Noise
from streamlev.denoising.noise.stacks import measure_stack
from streamlev.errors import InputError
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.fitted import FittedMarker, MarkerContext, level_scale
from streamlev.settings.catalog import MARKERS, Scope
from streamlev.settings.recipe import PRESETS, Recipe


def _scope_of(recipe: Recipe) -> Scope:
    return MARKERS[str(recipe.marker)].scope


def is_for_video(recipe: Recipe) -> bool:
    """Whether the marker follows the motion between frames."""
    return bool(recipe.marker) and _scope_of(recipe) is Scope.VIDEO


def needs_noise(recipe: Recipe) -> bool:
    """Whether the marker, the slope or the repair of stripes depends on what is measured."""
    is_measured = bool(recipe.marker) and _scope_of(recipe) is Scope.MEASURED
    return recipe.slope is None or is_measured or bool(recipe.destripe)


def mends_marker(recipe: Recipe) -> bool:
    """Whether a user's marker, which leaves the recipe without one, is audited first."""
    return recipe.preset == "denoise" and not recipe.marker


def revision_of(recipe: Recipe) -> int:
    """A number that grows when a release changes the samples that this recipe gives."""
    # A slope that is left open is measured by the preset's marker, even if another replaces it.
    names = [recipe.marker, recipe.slope is None and PRESETS[str(recipe.preset)]["marker"]]
    names += ["denoised"] * bool(recipe.destripe or mends_marker(recipe))
    return 1 + mends_marker(recipe) + sum(MARKERS[name].revision - 1 for name in set(names) if name)


def fit_marker(recipe: Recipe, context: MarkerContext, noise: Noise | None = None) -> FittedMarker:
    row = MARKERS[str(recipe.marker)]
    settings = {name: getattr(recipe, name) for name in row.settings}
    if row.scope is Scope.MEASURED:
        settings["noise"] = noise
    marker: FittedMarker = row.load()(context, **settings)
    return marker


def refuse_whole_marker(recipe: Recipe) -> None:
    """For jobs that see their data a chunk at a time."""
    if recipe.marker and _scope_of(recipe) is Scope.WHOLE:
        raise InputError(
            f"the {recipe.marker} marker needs the whole array at once; use it with streamlev"
            " scales, streamlev segment or streamlev.simplify, or choose a local marker such as"
            " alternating"
        )


def refuse_video_marker(recipe: Recipe) -> None:
    if is_for_video(recipe):
        raise InputError(
            f"the {recipe.marker} marker is for video; choose another, such as gaussian or median"
        )


def whole_marker(
    array: Array, recipe: Recipe, axes: Sequence[int], spacing: Sequence[float] | None = None
) -> Array:
    """The marker of an array in memory. Each index along the unleveled axes is a channel."""
    is_measured = _scope_of(recipe) is Scope.MEASURED
    noise = measure_stack(array, axes, range(array.ndim)) if is_measured else None
    context = MarkerContext(
        array.ndim, axes, spacing, array.dtype, array.shape, recipe.connectivity or 1
    )
    return fit_marker(recipe, context, noise).of_array(array)


def frame_marker(recipe: Recipe, depth: int) -> FittedMarker:
    """The marker for video frames whose samples have `depth` bits."""
    refuse_whole_marker(recipe)
    return fit_marker(recipe, MarkerContext(3, (0, 1, 2), depth=depth))


def rule_of(recipe: Recipe, axes: tuple[int, ...], depth: int = 8) -> Rule:
    """For video, whose recipe counts 8-bit levels, `depth` is the bits in a sample."""
    scale = level_scale(depth)
    max_error = math.inf if recipe.max_error is None else recipe.max_error
    slope, tolerance = (recipe.slope or 0) * scale, (recipe.tolerance or 0) * scale
    return Rule(axes, recipe.connectivity or 1, slope, max_error * scale, tolerance)
