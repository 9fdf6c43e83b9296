"""What a video's summary says of the noise that was measured in its frames."""

from collections.abc import Sequence
from statistics import median_high
from typing import Any

from streamlev.jobs.fitting import is_for_video
from streamlev.jobs.frame_limits import measured_ranges
from streamlev.settings.recipe import Recipe

# Noise passes three deviations in about one sample of 400. Each that the bound stops is a speck.
_DEVIATIONS_IN_BOUND = 3
# A few frames may be measured wrongly, as at a flash.
_LEAST_SHARE = 0.05


def noise_figures(recipe: Recipe, noise: Sequence[float]) -> dict[str, Any]:
    """`noise` has a deviation for each frame, and `recipe` is resolved for video."""
    if not noise or not is_for_video(recipe):
        return {"noise": None, "measured": {}}
    deviations = {"least": min(noise), "median": median_high(noise), "most": max(noise)}
    return {"noise": deviations, "measured": measured_ranges(recipe, noise)}


def bound_warnings(given: Recipe, noise: Sequence[float]) -> list[str]:
    """A warning if the noise is beyond a bound that the user did not choose."""
    if given.max_error is not None or not (bound := given.for_video().max_error):
        return []
    beyond = [deviation for deviation in noise if _DEVIATIONS_IN_BOUND * deviation > bound]
    if len(beyond) <= _LEAST_SHARE * len(noise):
        return []
    return [
        f"{len(beyond)} of {len(noise)} frames have noise of about {median_high(beyond):.0f}"
        f" levels, and this preset moves no sample by more than {bound:g}, so specks remain;"
        " use --preset denoise"
    ]
