"""A dry run shows what the real one would trip on."""

import shutil

import numpy as np
import pytest
import tifffile

from streamlev import InputError
from tests.support.command import ROOT
from tests.support.jobs import make_clip, names_in, run_job, statuses, write_job
from tests.support.stack_makers import noise

CELLS = ROOT / "sample_data/cells.tif"


@pytest.mark.parametrize(
    ("suffix", "cause"), [(".czi", "CZI is only read"), (".mp4", "unknown format for an image")]
)
def test_an_output_that_cannot_hold_a_stack_fails_in_the_plan(tmp_path, suffix, cause):
    job = write_job(tmp_path, f"inputs = '{CELLS}'\noutput = '{{stem}}{suffix}'")
    plan = run_job(job, dry_run=True)
    assert plan.exit_status == 1
    assert f"cells{suffix}: {cause}" in plan.outcomes[0].message


def test_no_error_bound_is_spelled_as_in_a_job_file(tmp_path):
    job = write_job(tmp_path, f"inputs = '{CELLS}'\noutput = 'out.tif'")
    assert "max_error none" in run_job(job, dry_run=True).as_text()


@pytest.fixture
def inputs(tmp_path):
    make_clip(tmp_path / "a.mp4", frames=3, sound=False)
    shutil.copy(tmp_path / "a.mp4", tmp_path / "a.dat")
    (tmp_path / "text.mp4").write_text("not a video")
    np.save(tmp_path / "a.npy", noise((4, 8, 9)))
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as tiff:
        for dtype in ("uint8", "uint16"):
            tiff.write(noise((8, 9), dtype))
    return tmp_path


def job_text(source, target, settings):
    return f"inputs = '{source}'\noutput = 'out/{target}'\n{settings}"


@pytest.mark.parametrize(
    ("source", "target", "settings", "cause"),
    [
        ("a.npy", "b.npy", "recipe.preset = 'clean'", "is for video"),
        ("a.npy", "b.npy", "recipe.marker = 'area'", "needs the whole array"),
        ("a.mp4", "b.mp4", "recipe.marker = 'area'", "needs the whole array"),
        ("a.mp4", "b.mp4", "video.encoder_option = { presett = 'slow' }", "Did you mean 'preset'"),
        ("a.npy", "b.npy", "cluster.memory = 2", "2B of memory.*with its unit"),
        ("a.mp4", "b.mp4", "cluster.memory = 0", "too little"),
        ("a.mp4", "b.mp4", "cluster.slurm.memory = 4000", "4kB of memory"),
        ("a.mp4", "b.wmv", "", "must end in"),
    ],
)
def test_settings_that_suit_no_file_are_refused(inputs, source, target, settings, cause):
    job = write_job(inputs, job_text(source, target, settings))
    for dry_run in (True, False):
        with pytest.raises(InputError, match=cause):
            run_job(job, dry_run=dry_run)
    assert not (inputs / "out").exists()


@pytest.mark.parametrize(
    ("source", "target", "settings"),
    [
        ("a.npy", "b.lsm", ""),
        ("a.npy", "b.png", ""),
        ("a.npy", "b.jpg", ""),
        ("a.npy", "b.tif", "stack.ome_zarr_version = '0.4'"),
        ("a.npy", "b.npy", "stack.axes = 'YX'"),
        ("a.npy", "b.npy", "stack.marker_from = 'two.ome.tif'"),
        ("a.npy", "b.npy", "recipe.sigma = [1, 2]"),
        ("a.npy", "b.npy", "cluster.chunks = [2, 2]"),
        ("a.npy", "b.npy", "cluster.memory = 360_001_000"),
        ("two.ome.tif", "b.mrc", "stack.series = 'all'"),
        ("a.dat", "{name}", ""),
        ("text.mp4", "b.mp4", ""),
        ("a.mp4", "b.mp4", "video.encoder_option = { x264-params = 'keyimt=9' }"),
        ("a.mp4", "b.mp4", "video.encoder_option = { cpu-used = 4 }"),
        ("a.mp4", "b.mp4", "video = { codec = 'x265', encoder_option = { preset = 'slwo' } }"),
        ("a.mp4", "b.mp4", "video.crf = 60"),
        ("a.mp4", "b.mp4", "video = { crf = 20, min_vmaf = 90 }"),
        ("a.mp4", "b.mp4", "video.fps = 30"),
        ("a.mp4", "b.mp4", "video.start = 99"),
        ("a.mp4", "b.mkv", "video.codec = 'ffv1'\nrecipe.preset = 'auto'"),
        ("a.mp4", "b.mp4", "cluster.memory = 360_001_000"),
    ],
)
def test_a_file_fails_in_the_plan_as_in_the_run(inputs, scheduler, source, target, settings):
    job = write_job(inputs, job_text(source, target, settings))
    [planned] = run_job(job, scheduler, dry_run=True).outcomes
    assert not (inputs / "out").exists()
    [real] = run_job(job, scheduler).outcomes
    assert (planned.status, real.status) == ("failed", "failed")
    assert planned.message == real.message


def test_a_stack_among_videos_fails_alone(inputs):
    job = write_job(inputs, "inputs = 'a.[mn]*'\noutput = 'out/{name}'\nrecipe.preset = 'fast'")
    assert statuses(run_job(job, dry_run=True)) == {"a.mp4": "to_do", "a.npy": "failed"}


def test_an_output_below_a_file_fails_in_the_plan(inputs):
    job = write_job(inputs, "inputs = 'a.npy'\noutput = 'a.dat/b.npy'\nreport = 'report.json'")
    assert "a.dat is not a folder" in run_job(job, dry_run=True).outcomes[0].message


@pytest.mark.parametrize("target", ["b.ome.zarr", "b.ome.tif", "b/"])
def test_planning_several_images_leaves_nothing(inputs, target, caplog):
    job = write_job(inputs, job_text("two.ome.tif", target, "stack.series = 'all'"))
    before = names_in(inputs)
    assert statuses(run_job(job, dry_run=True)) == {"two.ome.tif": "to_do"}
    assert (names_in(inputs), caplog.messages) == (before, [])
