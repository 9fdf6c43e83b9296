"""Each video frame's limits. The `denoise` preset takes them from the frame's noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.denoising.video.averaging import radius_for
from streamlev.jobs.fitting import is_for_video, rule_of
from streamlev.morphology.leveling import LIMITS, Rule
from streamlev.settings.recipe import MEASURED_IN_VIDEO, Recipe

# In 8-bit levels, as in the `clean` preset. Faint noise gets these.
_LEAST_SLOPE, _LEAST_BOUND = 8, 16
# In deviations of the noise. At a scene cut every sample lies on a steep edge in time, so the noise
# beyond the tolerance comes back there, in the shape of the other shot. It must be too rare to see.
_TOLERANCE, _BOUND = 1.75, 5


def left_to_measure(recipe: Recipe) -> list[str]:
    """The fields that a recipe, resolved for video, leaves to the noise."""
    fields = MEASURED_IN_VIDEO if is_for_video(recipe) else ()
    return [name for name in fields if getattr(recipe, name) is None]


def at_noise(recipe: Recipe, deviation: float) -> Recipe:
    """The recipe with those fields filled in, for a frame that has this much noise.

    Whichever of slope and tolerance is measured, the tolerance is at most half the slope.
    """
    if not (fields := left_to_measure(recipe)):
        return recipe
    slope = max(_LEAST_SLOPE, 2 * round(_TOLERANCE * deviation), 2 * (recipe.tolerance or 0))
    measured: dict[str, Any] = {
        "slope": slope,
        "tolerance": (slope if recipe.slope is None else recipe.slope) / 2,
        "max_error": max(_LEAST_BOUND, math.ceil(_BOUND * deviation)),
        "radius": radius_for(deviation),
    }
    return replace(recipe, **{name: measured[name] for name in fields})


def measured_ranges(recipe: Recipe, noise: Sequence[float]) -> dict[str, list[float]]:
    """The least and the most of each of those fields, over frames that have this `noise`."""
    ends = [at_noise(recipe, end(noise, default=0)) for end in (min, max)]
    return {name: [getattr(end, name) for end in ends] for name in left_to_measure(recipe)}


def frame_rule(recipe: Recipe, depth: int, noise: Sequence[float]) -> Rule:
    """The rule for a run of frames, given the deviation of the noise in each."""
    rules = [rule_of(at_noise(recipe, deviation), (0, 1, 2), depth) for deviation in noise]
    if len(set(rules)) == 1:
        return rules[0]
    by_frame: dict[str, Any] = {
        name: np.reshape([getattr(rule, name) for rule in rules], (-1, 1, 1)) for name in LIMITS
    }
    return replace(rules[0], **by_frame)
