"""What was found in a stack's noise, in words."""

from collections.abc import Iterator

import numpy as np

from streamlev.denoising.noise.model import NoiseModel
from streamlev.settings.recipe import Recipe

_MOST_ROUNDING_LOSS = 0.01


def kind_of_noise(model: NoiseModel, letters: str) -> str:
    """`letters` name the leveled axes, in the order (z, y, x)."""
    if not model.deviation:
        return "none"
    plane = np.array(model.plane_spectrum)
    spectra = np.array(model.depth_spectrum), plane.mean(axis=1), plane.mean(axis=0)
    pairs = zip(letters, spectra[-len(letters) :], strict=True)
    soft = " and ".join(letter for letter, powers in pairs if powers[0] > 4 * powers[-1])
    darkest, middle = model.variances[0], model.variances[len(model.variances) * 3 // 4]
    traits = [
        f"smooth along {soft}" if soft else "fine",
        "grows with brightness" * (middle > 1.5 * darkest),
        "varies with place or time" * bool(model.by_place),
    ]
    return ", ".join(filter(None, traits))


def noise_warnings(models: tuple[NoiseModel, ...], recipe: Recipe, letters: str) -> Iterator[str]:
    """Each kind of warning comes once, for the first channel that calls for it."""

    def place(model: NoiseModel) -> str:
        return f" in channel {models.index(model)}" * (len(models) > 1)

    if not all(model.deviation for model in models):
        yield f"found no noise{' in a channel' * (len(models) > 1)}; it is clean, blank or tiny"
    striped = next((model for model in models if model.faults.stripes), None)
    if striped and striped.faults.stripes and not recipe.destripe:
        found = striped.faults.stripes.describe(rows=letters[-1], columns=letters[-2])
        yield f"found {found}{place(striped)}; unless that is signal, give --destripe"
    if recipe.destripe and not striped:
        yield "found no stripes for --destripe to remove"
    if recipe.marker != "denoised":
        return
    if grainy := next((model for model in models if model.leaves_grain), None):
        yield (
            f"what is left{place(grainy)} still looks like noise, but is too coarse to tell from"
            " texture; if the data was enlarged or blurred, denoise it before that"
        )
    worst = max(models, key=lambda model: abs(model.rounding_loss))
    if abs(loss := worst.rounding_loss) > _MOST_ROUNDING_LOSS and not recipe.dtype:
        yield (
            f"rounding to whole numbers {'loses' if loss > 0 else 'adds'} about {abs(loss):.0%} of"
            f" the signal{place(worst)}; give --dtype float32"
        )
