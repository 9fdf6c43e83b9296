"""Choosing the video marker's strength from the encoder's quantiser."""

from dataclasses import replace
from typing import NamedTuple

from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.settings.recipe import Recipe


class _CrfScale(NamedTuple):
    unit: float
    """The CRF that strength 1 suits."""
    doubling: float
    """The rise in CRF that about doubles the quantiser's step."""


_SCALES = {
    "x264": _CrfScale(20, 6),
    "x265": _CrfScale(22, 6),
    # SVT-AV1's own temporal filter already follows its quantiser.
    "av1": _CrfScale(46, 14),
    "vp9": _CrfScale(27, 14),
}
_MOST_STRENGTH = 4


def recipe_for_encoder(recipe: Recipe, settings: EncoderSettings) -> Recipe:
    """Resolve `recipe`, as the user gave it, for video that is encoded with these settings.

    A coarser quantiser drops larger differences between frames, so the marker may average them
    away at no cost in quality. Unless the recipe gives a strength, it therefore grows in proportion
    to the quantiser's step. It never falls below the preset's, which is what removes the noise.
    Without a CRF or a QP, as for a bit rate or a lossless codec, it is the preset's.
    """
    resolved, scale = recipe.for_video(), _SCALES.get(settings.codec.name)
    if recipe.strength is not None or resolved.strength is None or scale is None:
        return resolved
    if (crf := _crf(settings)) is None:
        return resolved
    factor = min(max(2 ** ((crf - scale.unit) / scale.doubling), 1), _MOST_STRENGTH)
    return replace(resolved, strength=round(resolved.strength * factor, 2))


class Candidate(NamedTuple):
    """A recipe as the user gave it, with a factor on the strength that it resolves to."""

    recipe: Recipe
    boost: float = 1

    def for_encoder(self, settings: EncoderSettings) -> Recipe:
        recipe = recipe_for_encoder(self.recipe, settings)
        return replace(recipe, strength=recipe.strength and round(recipe.strength * self.boost, 2))


def _crf(settings: EncoderSettings) -> float | None:
    """The CRF in force, or else the constant QP, which has about the same scale."""
    codec, options = settings.codec, dict(settings.options)
    own = options.get(str(codec.params), "").split(":")
    options |= {key: value for key, _, value in (pair.partition("=") for pair in own)}
    if options.keys() & {"b", "bitrate", "tbr", "lossless"} and "crf" not in options:
        return None
    try:
        return float(options.get("qp", options.get("crf", codec.options["crf"])))
    except ValueError:
        return None
