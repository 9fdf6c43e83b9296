"""What release 5f0939a stored still works. `make_5f0939a.py` made the files."""

import json
from pathlib import Path

import numpy as np
import pytest

from streamlev import InputError, Recipe, simplify_stack, simplify_video
from streamlev.jobs.batch.job_file import read_job
from streamlev.storage.destination import Destination
from streamlev.storage.names import digest
from tests.released.archive import unpack
from tests.released.make_5f0939a import JOBS
from tests.support.jobs import names_in, pictures, run_job, statuses
from tests.support.mutations import survives_damage


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack("5f0939a.zip")


@pytest.mark.parametrize("name", JOBS)
def test_a_finished_batch_is_up_to_date_and_its_report_keeps_its_keys(name):
    report = Path(f"out/{name}.report.json")
    old = json.loads(report.read_text())
    assert set(statuses(run_job(f"{name}.toml")).values()) == {"up_to_date"}
    new = json.loads(report.read_text())
    assert (new["version"], new["counts"]["up_to_date"]) == (1, len(old["files"]))
    for before, after in [(old, new), (old["files"][0], new["files"][0])]:
        assert before.keys() <= after.keys()
    assert old["recipe"].items() <= new["recipe"].items()


def test_a_setting_that_is_newer_than_a_record_counts_only_if_the_job_sets_it():
    record = Path(f"out/.streamlev/{digest('default.mp4')}.json")
    stored = json.loads(record.read_text())
    del stored["entries"][0]["recipe"]["lookahead"], stored["entries"][0]["options"]["salvage"]
    record.write_text(json.dumps(stored))
    job = Path("default.toml").read_text()
    for line, status in [
        ("", "up_to_date"),
        ("recipe.lookahead = 3", "to_do"),
        ("video.salvage = true", "to_do"),
    ]:
        Path("default.toml").write_text(job + line)
        assert statuses(run_job("default.toml", dry_run=True)) == {"clip.mp4": status}


@pytest.mark.parametrize(
    "name",
    ["array.ome.zarr", "labelled.ome.zarr", "old.ome.zarr", "plain.zarr", "slices", "scales"],
)
def test_overwrite_may_replace_its_outputs_until_something_is_added(name):
    destination = Destination(f"out/{name}", ["in/labelled.ome.zarr"], overwrite=True)
    destination.check()
    Path("out", name, "my_mask.tif").touch()
    with pytest.raises(InputError, match=r"my_mask\.tif"):
        destination.check()


def left_unfinished(target):
    """A workspace is named after its output's absolute path, which has changed."""
    target = Path(target).absolute()
    [workspace] = target.parent.iterdir()
    workspace.rename(target.with_name(f".streamlev-{digest(str(target))}"))
    return target


def test_an_unfinished_stack_starts_afresh():
    target = left_unfinished("unfinished/stack/a.npy")
    assert not simplify_stack("in/array.npy", target).details["resumed"]
    simplify_stack("in/array.npy", "fresh.npy")
    np.testing.assert_array_equal(np.load(target), np.load("fresh.npy"))
    assert names_in(target.parent) == [target.name]


def test_an_unfinished_video_starts_afresh():
    target, recipe = left_unfinished("unfinished/video/a.mp4"), Recipe(segment=2)
    assert simplify_video("in/clip.mp4", target, recipe).details["resumed_frames"] == 0
    simplify_video("in/clip.mp4", "fresh.mp4", recipe)
    assert pictures(target) == pictures("fresh.mp4")
    assert names_in(target.parent) == [target.name]


def test_a_damaged_record_is_understood_or_leaves_the_output_alone():
    def plan():
        [outcome] = run_job("slices.toml", dry_run=True).outcomes
        assert outcome.status != "failed" or "give --overwrite" in outcome.message

    record = Path(f"out/.streamlev/{digest('slices')}.json")
    assert not survives_damage(record, plan)["errors"]


def test_a_damaged_report_is_replaced_or_refused():
    assert survives_damage(Path("out/slices.report.json"), lambda: run_job("slices.toml"))["errors"]


@pytest.mark.parametrize("name", ["fast.toml", "slices.toml"])
def test_a_damaged_job_file_is_read_or_refused(name):
    def plan():
        job = read_job(name)
        # A flipped bit can point a pattern outside this folder.
        if all(pattern.startswith("in/") for pattern in job.inputs):
            run_job(name, dry_run=True)

    assert survives_damage(Path(name), plan)["errors"]


@pytest.mark.parametrize("name", ["zarr.json", "0/zarr.json", "labels/zarr.json"])
def test_damaged_metadata_never_let_overwrite_delete_a_users_file(name):
    Path("out/labelled.ome.zarr/0/notes.txt").touch()
    check = Destination("out/labelled.ome.zarr", ["in/labelled.ome.zarr"], overwrite=True).check
    assert not survives_damage(Path("out/labelled.ome.zarr", name), check)["results"]
