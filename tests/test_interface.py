"""A program written against a release keeps working, and the interface is documented."""

import inspect
import json
import pkgutil
import re
from collections import Counter

import pytest
from click.testing import CliRunner

from streamlev.cli import streamlev as command
from streamlev.settings.catalog import MARKERS
from tests.support import interface
from tests.support.command import ROOT

RELEASED = json.loads((ROOT / "tests/support/interface_0.2.0.json").read_text())
PUBLIC = interface.public_objects()


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_released_calls_still_work(name):
    released, today = RELEASED["signatures"][name], interface.signatures()[name]
    positional = [parameter for parameter in released if not parameter.startswith("*")]
    assert today[: len(positional)] == positional
    assert set(released) <= set(today)
    assert [added for added in set(today) - set(released) if "=" not in added] == []


@pytest.mark.parametrize("name", RELEASED["classes"])
def test_released_classes_import_from_where_pickles_name_them_and_keep_their_bases(name):
    home, *bases = RELEASED["classes"][name]
    assert pkgutil.resolve_name(home) is PUBLIC[name]
    today = {base.__name__ for base in PUBLIC[name].__mro__}
    assert {base.rpartition(".")[2] for base in bases} <= today


@pytest.mark.parametrize("verb", RELEASED["flags"])
def test_released_flags_are_still_taken(verb):
    released, today = RELEASED["flags"][verb], interface.flags()[verb]
    assert set(released) <= set(today)
    assert [*filter(str.isupper, today)] == [*filter(str.isupper, released)]


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith("Error")])
def test_every_parameter_and_result_is_documented(name):
    value = PUBLIC[name]
    arguments = inspect.getdoc(value).partition("\nArgs:\n")[2]
    documented = re.findall(r"^    \*?(\w+):", arguments.partition("\n\n")[0], re.MULTILINE)
    assert documented == list(inspect.signature(value).parameters)
    assert inspect.isclass(value) or re.search(r"^(Returns|Yields):$", arguments, re.MULTILINE)


@pytest.mark.parametrize("verb", interface.flags())
def test_help_shows_an_example(verb):
    assert f"Examples:\n  streamlev {verb} " in CliRunner().invoke(command, [verb, "-h"]).stdout


@pytest.mark.parametrize(
    ("verb", "absent"),
    [
        ("video", {"denoised", "area", "volume", "dynamics"}),
        ("stack", {"motion", "temporal", "area", "volume", "dynamics"}),
        ("scales", {"motion", "temporal"}),
    ],
)
def test_help_lists_only_the_markers_that_the_verb_takes(verb, absent):
    text = " ".join(CliRunner().invoke(command, [verb, "-h"]).stdout.split())
    listed = re.search(r"to level toward: (.*?)\.", text)[1].split(", ")
    assert set(listed) == set(MARKERS) - absent


def test_no_two_classes_share_a_name():
    sources = (file.read_text("utf-8") for file in ROOT.glob("streamlev/**/*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []
