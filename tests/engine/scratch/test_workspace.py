import json
import os
import shutil
from pathlib import Path

import pytest

from streamlev.engine.scratch.workspace import open_workspace
from streamlev.errors import ClusterLostError, InputError, Terminated
from streamlev.media.fingerprint import fingerprint
from tests.support.jobs import names_in

IDENTITY = {"input": "a", "sigma": (1, 2)}


def stop_halfway(parent, error=Terminated, identity=IDENTITY):
    locations = []

    def work():
        with open_workspace(parent, "out", identity) as workspace:
            workspace.save("state", {"done": 3})
            locations.append(Path(workspace.location))
            raise error

    with pytest.raises(error):
        work()
    return locations[0]


@pytest.mark.parametrize("error", [Terminated, ClusterLostError])
def test_work_outlives_a_termination_and_not_the_success_after_it(tmp_path, error):
    stop_halfway(tmp_path, error)
    with open_workspace(tmp_path, "out", IDENTITY) as workspace:
        assert (workspace.resumed, workspace.load("state")) == (True, {"done": 3})
    assert names_in(tmp_path) == []


@pytest.mark.parametrize(
    ("error", "identity"), [(KeyboardInterrupt, IDENTITY), (OSError, IDENTITY), (Terminated, None)]
)
def test_anything_else_leaves_only_the_users_own_files(tmp_path, error, identity):
    (tmp_path / "thesis.tex").write_text("mine")
    stop_halfway(tmp_path, error, identity)
    assert names_in(tmp_path) == ["thesis.tex"]


def test_another_identity_starts_afresh(tmp_path):
    stop_halfway(tmp_path)
    with open_workspace(tmp_path, "out", IDENTITY | {"input": "b"}) as workspace:
        assert (workspace.resumed, names_in(Path(workspace.location))) == (False, [])


@pytest.mark.parametrize(
    "spoil",
    [lambda stored: json.dumps(stored | {"version": 99}), lambda stored: "{", lambda _: "[]"],
)
def test_a_manifest_that_cannot_be_understood_starts_afresh(tmp_path, spoil):
    manifest = stop_halfway(tmp_path).with_name("manifest.json")
    manifest.write_text(spoil(json.loads(manifest.read_text())))
    with open_workspace(tmp_path, "out", IDENTITY) as workspace:
        assert (workspace.resumed, workspace.load("state")) == (False, None)


def test_a_task_left_over_from_the_last_run_cannot_touch_this_one(tmp_path):
    old_location = stop_halfway(tmp_path)
    with open_workspace(tmp_path, "out", IDENTITY) as workspace:
        old_location.mkdir(exist_ok=True)
        (old_location / "state.json").write_text("0")
        assert workspace.load("state") == {"done": 3}
    assert names_in(tmp_path) == []


def test_one_key_has_one_run_and_no_key_has_any_number(tmp_path):
    with open_workspace(tmp_path, "out"), pytest.raises(InputError, match="another run"):
        open_workspace(tmp_path, "out").__enter__()
    with open_workspace(tmp_path) as first, open_workspace(tmp_path) as second:
        assert Path(first.location).is_dir()
        assert first.location != second.location


def test_what_a_killed_run_without_a_key_left_is_cleared(tmp_path):
    with open_workspace(tmp_path / "first") as workspace:
        workspace.save("state", 1)
        shutil.copytree(tmp_path / "first", tmp_path / "killed")
    with open_workspace(tmp_path / "killed") as workspace:
        assert workspace.load("state") is None
    assert names_in(tmp_path / "killed") == []


def test_unusable_scratch_is_refused_with_the_way_out(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="--scratch"):
        open_workspace(tmp_path / "file").__enter__()
    with open_workspace(tmp_path) as workspace, pytest.raises(InputError, match="needs 900TB"):
        workspace.require_space(9 * 10**14)


@pytest.mark.parametrize("name", ["folder", "folder/file"])
def test_a_fingerprint_follows_changes_and_not_moves(tmp_path, name):
    (tmp_path / "a/folder").mkdir(parents=True)
    (tmp_path / "a/folder/file").write_text("one")
    os.utime(tmp_path / "a/folder/file", (1, 1))
    before = fingerprint(tmp_path / "a" / name)
    (tmp_path / "a").rename(tmp_path / "b")
    with open_workspace(tmp_path / "b/folder") as workspace:
        workspace.save("state", 1)
        assert fingerprint(tmp_path / "b" / name) == before
    (tmp_path / "b/folder/file").write_text("two")
    assert fingerprint(tmp_path / "b" / name) != before


def test_files_of_one_size_and_date_are_told_apart(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text(name)
        os.utime(tmp_path / name, (1, 1))
    assert fingerprint(tmp_path / "a") != fingerprint(tmp_path / "b")
