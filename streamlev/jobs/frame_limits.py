"""Each video frame's limits. The `denoise` preset takes them from the frame's noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.denoising.video.averaging import radius_for
from streamlev.jobs.fitting import is_for_video, rule_of
from streamlev.morphology.leveling import LIMITS, Rule
from streamlev.noise_level import NoiseLevel
from streamlev.settings.recipe import MEASURED_IN_VIDEO, Recipe

# In 8-bit levels, as in the `clean` preset. Faint noise gets these.
_LEAST_SLOPE, _LEAST_BOUND = 8, 16
# In deviations of the noise. At a scene cut most samples lie on a steep edge in time, where all
# noise beyond the tolerance would come back, in the shape of the other shot.
_TOLERANCE, _TOLERANCE_AT_CUT, _BOUND = 1.75, 3.5, 5


def left_to_measure(recipe: Recipe) -> list[str]:
    """The fields that a recipe, resolved for video, leaves to the noise."""
    fields = MEASURED_IN_VIDEO if is_for_video(recipe) else ()
    return [name for name in fields if getattr(recipe, name) is None]


def at_noise(recipe: Recipe, noise: NoiseLevel) -> Recipe:
    """The recipe with those fields filled in, for a frame that has this much noise.

    Whichever of slope and tolerance is measured, the tolerance is at most half the slope.
    """
    if not (fields := left_to_measure(recipe)):
        return recipe
    deviation, factor = noise.deviation, _TOLERANCE_AT_CUT if noise.is_at_cut else _TOLERANCE
    slope = max(_LEAST_SLOPE, 2 * round(factor * deviation), 2 * (recipe.tolerance or 0))
    measured: dict[str, Any] = {
        "slope": slope,
        "tolerance": (slope if recipe.slope is None else recipe.slope) / 2,
        "max_error": max(_LEAST_BOUND, math.ceil(_BOUND * deviation)),
        "radius": radius_for(deviation),
    }
    return replace(recipe, **{name: measured[name] for name in fields})


def measured_ranges(recipe: Recipe, noise: Sequence[NoiseLevel]) -> dict[str, list[float]]:
    """The least and the most of each of those fields, over frames that have this `noise`."""
    recipes = [at_noise(recipe, each) for each in {*noise} or {NoiseLevel()}]
    found = {name: [getattr(each, name) for each in recipes] for name in left_to_measure(recipe)}
    return {name: [min(values), max(values)] for name, values in found.items()}


def at_most(recipe: Recipe, ranges: Mapping[str, Sequence[Any]]) -> Recipe:
    """The recipe with the largest of each measured field. Its limits hold for every frame."""
    return replace(recipe, **{name: most for name, (_, most) in ranges.items()})


def frame_rule(recipe: Recipe, depth: int, noise: Sequence[NoiseLevel]) -> Rule:
    """The rule for a run of frames, given the noise in each."""
    rules = [rule_of(at_noise(recipe, each), (0, 1, 2), depth) for each in noise]
    if len(set(rules)) == 1:
        return rules[0]
    by_frame: dict[str, Any] = {
        name: np.reshape([getattr(rule, name) for rule in rules], (-1, 1, 1)) for name in LIMITS
    }
    return replace(rules[0], **by_frame)
