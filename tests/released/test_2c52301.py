"""What release 2c52301 computed and left unfinished. `make_2c52301.py` made the files."""

import json
import pickle
import re
from pathlib import Path

import av
import numpy as np
import pytest

from streamlev import open_stack, simplify_video, verify
from streamlev.settings.catalog import MARKERS
from streamlev.storage.names import digest
from tests.released import make_2c52301 as made
from tests.released.archive import unpack
from tests.support.jobs import names_in, pictures
from tests.support.stack_readers import USES_MRCFILE


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack("2c52301.zip")


def left_unfinished(name):
    """A workspace is named after its output's absolute path, which has changed."""
    target = Path("unfinished", name, name).absolute()
    then = Path(json.loads(Path("made.json").read_text())["folder"], "unfinished", name, name)
    for key in ("{}", "the search for {}"):
        if (workspace := target.with_name(f".streamlev-{digest(key.format(then))}")).exists():
            workspace.rename(target.with_name(f".streamlev-{digest(key.format(target))}"))
    return target


def test_every_recipe_gives_the_same_samples_unless_its_marker_was_revised():
    """If a marker has to change, raise its `revision`, so that no job resumes across the change."""
    revised = {name for name, row in MARKERS.items() if row.revision > 1}
    assert revised == {"motion", "temporal", "denoised"}
    now, then = made.digests(), json.loads(Path("samples.json").read_text())
    # On this plain noise, the `denoised` marker has not changed either.
    moving = ("'motion'", "'temporal'", "'clean'", "'fast'", "'strong'")
    changed = {case for case in then if now[case] != then[case]}
    assert changed == {case for case in then if any(name in case for name in moving)}


def test_its_pickles_load():
    loaded = pickle.loads(Path("objects.pickle").read_bytes())
    assert list(map(repr, loaded)) == list(map(repr, made.objects()))
    assert list(map(type, loaded)) == list(map(type, made.objects()))


@pytest.mark.parametrize("name", made.UNFINISHED)
@USES_MRCFILE
def test_an_unfinished_stack_resumes(name):
    target, first, fresh = left_unfinished(name), [], []
    summary = made.run_stack(name, target.parent, progress=lambda *step: first.append(step))
    made.run_stack(name, ".", progress=lambda *step: fresh.append(step))
    assert summary.details["resumed"]
    assert len([step for step in first if step[0] != "checking earlier work"]) < len(fresh)
    for series in range(len(summary.details.get("series", "1"))):
        resumed, expected = (open_stack(path, series=series) for path in (target, name))
        np.testing.assert_array_equal(resumed, expected)
    source, keywords, _ = made.UNFINISHED[name]
    assert verify(source, target, series=keywords.get("series"))
    assert names_in(target.parent) == [name]


@pytest.mark.parametrize(("name", "recipe"), made.UNFINISHED_VIDEOS.items())
def test_an_unfinished_video_resumes_unless_its_marker_or_encoder_is_another(name, recipe, caplog):
    target, stages = left_unfinished(name), set()
    summary = simplify_video("clip.mp4", target, recipe, progress=lambda s, *_: stages.add(s))
    if "motion" in name:
        assert summary.details["resumed_frames"] == 0
        assert re.search("starting afresh: .*algorithm", caplog.text)
    elif av.__version__ == json.loads(Path("made.json").read_text())["pyav"]:
        assert (summary.details["resumed_frames"], "searching" in stages) == (8, False)
    else:
        assert "starting afresh: the encoding changed" in caplog.text
    simplify_video("clip.mp4", name, recipe)
    assert pictures(target) == pictures(name)
    assert names_in(target.parent) == [name]
