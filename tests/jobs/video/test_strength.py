"""The marker's strength follows the encoder's quantiser, unless the user gave one."""

from fractions import Fraction

import pytest

from streamlev import Recipe
from streamlev.jobs.video.strength import recipe_for_encoder
from streamlev.media.video.codecs import CODECS
from streamlev.media.video.encode.encoder import EncoderSettings


def strength(codec, options, **recipe):
    settings = EncoderSettings(CODECS[codec], None, Fraction(25), options)
    return recipe_for_encoder(Recipe(**recipe), settings).strength


@pytest.mark.parametrize(
    ("codec", "options", "expected"),
    [
        ("x264", {}, 1.41),
        ("x264", {"crf": "26"}, 2),
        ("x264", {"crf": "0"}, 1),
        ("x264", {"crf": "51"}, 4),
        ("x264", {"qp": "26"}, 2),
        ("x264", {"crf": "18", "x264-params": "ref=1:crf=26"}, 2),
        ("x264", {"b": "2M"}, 1),
        ("x265", {"crf": "28"}, 2),
        ("x265", {"x265-params": "lossless=1"}, 1),
        ("av1", {"crf": "60"}, 2),
        ("vp9", {"crf": "41", "b": "0"}, 2),
        ("ffv1", {}, 1),
        ("y4m", {}, 1),
    ],
)
def test_strength_doubles_with_the_quantisers_step(codec, options, expected):
    assert strength(codec, options) == expected


def test_a_strength_that_the_user_gave_is_kept():
    assert strength("x264", {"crf": "32"}, strength=1) == 1


def test_other_markers_get_no_strength():
    assert strength("x264", {"crf": "32"}, preset="cartoon") is None
