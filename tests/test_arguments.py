"""Slips that are easy to make in a call from Python."""

import re

import numpy as np
import pytest

import streamlev
from streamlev import InputError
from tests.support.command import ROOT

ARRAY = np.zeros((4, 8, 8), np.uint8)
WITH_RESOURCES = {
    "simplify_frames": (ARRAY,),
    "simplify_stack": (ARRAY, "out.tif"),
    "simplify_video": (ROOT / "sample_data/street.mp4", "out.mp4"),
}
WITH_RECIPE = WITH_RESOURCES | {"simplify": (ARRAY,)}


@pytest.fixture(autouse=True)
def nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", WITH_RECIPE)
@pytest.mark.parametrize(
    ("recipe", "advice"),
    [
        ("clean", "Recipe(preset='clean')"),
        ("median", "Recipe(marker='median')"),
        ({"sigma": 2}, "Recipe(sigma=2)"),
        (streamlev.Recipe, "Recipe()"),
        (0, "Recipe()"),
    ],
)
def test_what_is_not_a_recipe_is_shown_as_one(name, recipe, advice):
    with pytest.raises(InputError, match=re.escape(f"recipe must be a Recipe, as in {advice}")):
        getattr(streamlev, name)(*WITH_RECIPE[name], recipe)


@pytest.mark.parametrize("name", WITH_RESOURCES)
def test_what_is_not_resources_is_shown_as_them(name):
    with pytest.raises(InputError, match=re.escape("Resources(memory='1GB')")):
        getattr(streamlev, name)(*WITH_RESOURCES[name], resources="1GB")


@pytest.mark.parametrize("spacing", [1, (1, 1), (1, 0, 1), (-2, 1, 1), (1, np.nan, 1), "123"])
def test_a_wrong_spacing_is_not_ignored(spacing):
    with pytest.raises(InputError, match="spacing"):
        streamlev.simplify(ARRAY, spacing=spacing)


def test_a_stacks_axes_are_letters():
    with pytest.raises(InputError, match=r"letters, such as CZYX, not \(0, 1, 2\)"):
        streamlev.simplify_stack(ARRAY, "out.tif", axes=(0, 1, 2))
