import errno
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from streamlev.errors import ClusterLostError, InputError, StreamlevError, Terminated
from streamlev.storage.identity import job_identity
from streamlev.storage.workspace import open_workspace
from tests.support.jobs import names_in
from tests.support.mutations import survives_damage

IDENTITY = job_identity([__file__], {"sigma": (1, 2)}, algorithm=1)


def stop_halfway(parent, error=Terminated, identity=IDENTITY):
    locations = []

    def work():
        with open_workspace(parent, "out", identity) as workspace:
            workspace.save("state", {"done": 3})
            locations.append(Path(workspace.location))
            raise error

    with pytest.raises(error if isinstance(error, type) else type(error)):
        work()
    return locations[0]


def caused_by(cause):
    error = StreamlevError("cannot use scratch")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    "error",
    [Terminated, ClusterLostError, KeyboardInterrupt, caused_by(OSError(errno.ESTALE, "stale"))],
)
def test_work_outlives_an_interruption_and_not_the_success_after_it(tmp_path, caplog, error):
    root = stop_halfway(tmp_path, error).parent
    size = sum(path.stat().st_size for path in root.rglob("*.json"))
    assert f"({size}B) is kept in {root};" in caplog.text
    with open_workspace(tmp_path, "out", IDENTITY) as workspace:
        assert (workspace.resumed, workspace.load("state")) == (True, {"done": 3})
    assert names_in(tmp_path) == []


def test_a_refusal_does_not_cost_an_earlier_runs_work(tmp_path):
    stop_halfway(tmp_path)
    with pytest.raises(InputError), open_workspace(tmp_path, "out", IDENTITY) as workspace:
        workspace.require_space(9 * 10**14)
    with open_workspace(tmp_path, "out", IDENTITY) as workspace:
        assert workspace.load("state") == {"done": 3}


@pytest.mark.parametrize(
    ("error", "identity"),
    [
        (InputError, IDENTITY),
        (caused_by(FileNotFoundError(errno.ENOENT, "gone")), IDENTITY),
        (Terminated, None),
    ],
)
def test_anything_else_leaves_only_the_users_own_files(tmp_path, error, identity):
    (tmp_path / "thesis.tex").write_text("mine")
    stop_halfway(tmp_path, error, identity)
    assert names_in(tmp_path) == ["thesis.tex"]


@pytest.mark.parametrize("change", [{"inputs": []}, {"recipe": {"sigma": 2}}, {"algorithm": 2}])
def test_another_identity_starts_afresh_and_says_why(tmp_path, caplog, change):
    stop_halfway(tmp_path)
    with open_workspace(tmp_path, "out", IDENTITY | change) as workspace:
        assert (workspace.resumed, names_in(Path(workspace.location))) == (False, [])
    assert f"starting afresh: the {next(iter(change))} changed" in caplog.text


@pytest.mark.parametrize(
    "spoil",
    [lambda stored: json.dumps(stored | {"version": 99}), lambda stored: "{", lambda _: "[]"],
)
def test_a_manifest_that_cannot_be_understood_starts_afresh(tmp_path, spoil):
    manifest = stop_halfway(tmp_path).with_name("manifest.json")
    manifest.write_text(spoil(json.loads(manifest.read_text())))
    with open_workspace(tmp_path, "out", IDENTITY) as workspace:
        assert (workspace.resumed, workspace.load("state")) == (False, None)


@pytest.mark.parametrize("name", ["manifest.json", "*/state.json"])
def test_damaged_state_is_never_misread(tmp_path, name):
    root = stop_halfway(tmp_path / "damaged").parent

    def resume():
        shutil.copytree(root, tmp_path / "copy" / root.name)
        with open_workspace(tmp_path / "copy", "out", IDENTITY) as workspace:
            assert workspace.load("state") in (None, {"done": 3})

    assert not survives_damage(next(root.glob(name)), resume)["errors"]


@pytest.mark.parametrize(("shared", "mode"), [(False, 0o700), (True, 0o775)])
def test_scratch_is_private_unless_it_is_shared(tmp_path, shared, mode):
    umask = os.umask(0o002)
    try:
        with open_workspace(tmp_path, "out", IDENTITY, shared=shared) as workspace:
            assert Path(workspace.location).parent.stat().st_mode & 0o777 == mode
    finally:
        os.umask(umask)


@pytest.mark.parametrize("foreign", ["owner", "link"])
def test_a_folder_that_is_not_the_users_is_neither_trusted_nor_deleted(tmp_path, foreign):
    root = stop_halfway(tmp_path).parent
    if foreign == "link":
        root.symlink_to(root.rename(tmp_path / "elsewhere"))
    elif os.geteuid() == 0:
        os.chown(root, 12345, 12345)
    else:
        pytest.skip("only root can give a folder away")
    with open_workspace(tmp_path, "out", IDENTITY) as workspace:
        assert (workspace.resumed, workspace.load("state")) == (False, None)
    assert len(list(root.glob("*/state.json"))) == 1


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


def test_many_threads_each_get_a_folder_of_their_own(tmp_path):
    def use(number):
        with open_workspace(tmp_path) as workspace:
            workspace.save("number", number)
            return workspace.load("number")

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(use, range(160))) == list(range(160))
    assert names_in(tmp_path) == []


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
