import math
from dataclasses import FrozenInstanceError

import pytest

from streamlev import InputError, Recipe, Resources
from streamlev.settings.options import byte_size, format_bytes
from streamlev.settings.recipe import PRESETS


def test_video_starts_from_clean_and_stacks_from_a_flat_gaussian():
    assert Recipe().for_video().given().items() >= PRESETS["clean"].items()
    assert Recipe().for_stack() == Recipe(
        marker="gaussian", sigma=2, slope=0, tolerance=0, max_error=math.inf, connectivity=1
    )


def test_options_override_the_preset_even_with_zero():
    recipe = Recipe(preset="strong", slope=0, max_error="0").for_video()
    assert (recipe.slope, recipe.max_error, recipe.marker) == (0, 0, PRESETS["strong"]["marker"])


def test_sigma_alone_means_gaussian_and_drops_the_presets_sizes():
    recipe = Recipe(sigma="1,2,2.5").for_video()
    assert (recipe.marker, recipe.sigma, recipe.radius) == ("gaussian", (1, 2, 2.5), None)
    assert Recipe(marker="median").for_video().radius == 1


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("resolve", [Recipe.for_stack, Recipe.for_video])
def test_a_resolved_recipe_survives_json_and_resolving_again(preset, resolve):
    recipe = resolve(Recipe(preset=preset))
    assert resolve(recipe) == recipe
    assert resolve(Recipe.from_mapping(recipe.as_dict())) == recipe


def test_named_choices_are_taken_in_any_case():
    assert Recipe(marker="GAUSSIAN", preset="Fast") == Recipe(marker="gaussian", preset="fast")


def test_a_recipe_is_frozen():
    with pytest.raises(FrozenInstanceError):
        Recipe().slope = 1


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"slope": -1}, "slope must be a number, 0 or more, not -1"),
        ({"slope": True}, "slope must be"),
        ({"max-error": "nan"}, "max_error must be"),
        ({"sigma": "1,,2"}, "one for each axis"),
        ({"window": 1.5}, "whole number"),
        ({"connectivity": 4}, "from 1 to 3"),
        ({"marker": "gausian"}, "Did you mean 'gaussian'"),
        ({"slop": 1}, "Did you mean 'slope'"),
        ({"preset": "denoise", "sigma": 1}, "leave the preset out"),
        ({"marker": "denoised"}, "for stacks"),
        ({"exact": "yes"}, "true or false"),
        ({"marker": "median", "sigma": 2}, "takes radius, not sigma"),
    ],
)
def test_a_wrong_value_is_named(values, cause):
    with pytest.raises(InputError, match=cause):
        Recipe.from_mapping(values).for_video()


def test_sizes():
    assert Resources(memory="1.5 GB").memory == 1_500_000_000
    assert Resources(memory="512MiB").memory == 512 << 20
    for count in (0, 999, 1000, 1001, 999_999, 361_250_001, 7 * 10**15):
        assert count <= byte_size(format_bytes(count)) <= count * 1.01
