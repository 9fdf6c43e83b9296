"""What a video's summary says of the noise that was measured in its frames."""

from collections.abc import Sequence
from statistics import median_high

from streamlev.jobs.fitting import is_for_video
from streamlev.noise_level import NoiseLevel
from streamlev.settings.recipe import Recipe

# Noise passes 2.5 deviations in about one sample of 80. Each that the bound stops is a speck.
_DEVIATIONS_IN_BOUND = 2.5
# A few frames may be measured wrongly, as at a flash.
_LEAST_SHARE = 0.05


def noise_figures(recipe: Recipe, noise: Sequence[NoiseLevel]) -> dict[str, float] | None:
    """The deviations over all frames, if the marker of this resolved recipe measures them."""
    if not noise or not is_for_video(recipe):
        return None
    deviations = [each.deviation for each in noise]
    return {"least": min(deviations), "median": median_high(deviations), "most": max(deviations)}


def bound_warnings(given: Recipe, noise: Sequence[NoiseLevel]) -> list[str]:
    """A warning if the noise is beyond a bound that the user did not choose."""
    recipe = given.for_video()
    # The `temporal` marker takes motion for noise.
    if given.max_error is not None or recipe.marker != "motion" or not (bound := recipe.max_error):
        return []
    beyond = [deviation for deviation, _ in noise if _DEVIATIONS_IN_BOUND * deviation > bound]
    if len(beyond) <= _LEAST_SHARE * len(noise):
        return []
    return [
        f"{len(beyond)} of {len(noise)} frames have noise of about {median_high(beyond):.0f}"
        f" levels, and this preset moves no sample by more than {bound:g}, so specks remain;"
        " use --preset denoise"
    ]
