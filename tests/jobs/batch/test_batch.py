import json
import os
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamlev.errors import Terminated
from streamlev.jobs.batch.records import Record
from streamlev.settings.options import format_bytes
from streamlev.storage.local_output import LocalOutput
from tests.support.command import COMMAND, run_cli
from tests.support.jobs import (
    make_clip,
    names_in,
    pictures,
    read_stack,
    run_job,
    statuses,
    wait_until,
    write_job,
)

VIDEOS = 'inputs = "in/*.mp4"\noutput = "out/{name}"\n[recipe]\npreset = "fast"\n'


def fill(folder, count):
    """Tiny clips named by number."""
    folder.mkdir()
    first = make_clip(folder / "000.mp4", frames=3, size=(16, 16), sound=False)
    return [first, *(shutil.copy(first, folder / f"{n:03}.mp4") for n in range(1, count))]


def written_at(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.mp4")}


@pytest.fixture
def run(tmp_path, scheduler):
    """Runs a job of one clip, and gives its status."""
    fill(tmp_path / "in", 1)
    return lambda text=VIDEOS: run_job(write_job(tmp_path, text), scheduler).outcomes[0].status


def test_three_broken_files_in_two_hundred(tmp_path, scheduler):
    clips, job = fill(tmp_path / "in", 200), write_job(tmp_path, VIDEOS)
    broken = {clips[0]: b"", clips[77]: b"not a video", clips[199]: clips[1].read_bytes()[:300]}
    for path, data in broken.items():
        path.write_bytes(data)

    first = run_cli("run", job, "--scheduler", scheduler, cwd=tmp_path)
    outputs = written_at(tmp_path / "out")
    assert (first.returncode, len(outputs)) == (1, 197)
    *rows, totals = first.stdout.splitlines()
    assert [row.split()[:2] for row in rows[-3:]] == [["failed", f"in/{p.name}"] for p in broken]
    assert totals.startswith("197 done, 3 failed")
    # In clips this tiny, the moving pattern passes for strong noise.
    assert sum("--preset denoise" not in line for line in first.stderr.splitlines()) == 3
    saved = json.loads((tmp_path / "out/job.report.json").read_text())
    assert [f["input"] for f in saved["files"] if f["status"] == "failed"] == [*map(str, broken)]

    assert run_job(job, scheduler).as_text().splitlines()[-1].startswith("197 up to date, 3 failed")
    for path in broken:
        shutil.copy(clips[1], path)
    mended = run_job(job, scheduler)
    assert [o.source for o in mended.outcomes if o.status == "done"] == [*map(str, broken)]
    assert mended.exit_status == 0
    assert outputs.items() < written_at(tmp_path / "out").items()


def test_only_a_change_that_matters_redoes_an_output(run, tmp_path):
    assert run() == "done"
    assert run(VIDEOS + "[cluster]\nmemory = '2GB'") == "up_to_date"
    assert run(VIDEOS + "connectivity = 1") == "up_to_date"
    assert run(VIDEOS + "slope = 2") == "done"
    assert run(VIDEOS + "slope = 2\n[video]\ncrf = 30") == "done"
    assert run() == "done"
    os.utime(tmp_path / "in/000.mp4", (1, 1))
    assert run() == "done"
    (tmp_path / "out/000.mp4").unlink()
    assert (run(), run()) == ("done", "up_to_date")


@pytest.mark.parametrize("spoiled", ["output", "record"])
def test_an_output_that_no_record_vouches_for_needs_overwrite(run, tmp_path, spoiled):
    run()
    target, [record] = tmp_path / "out/000.mp4", tmp_path.glob("out/.streamlev/*.json")
    if spoiled == "output":
        target.write_text("edited by hand")
    else:
        record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 99}))
    before = target.read_bytes()
    assert (run(), target.read_bytes()) == ("failed", before)
    assert run("overwrite = true\n" + VIDEOS) == "done"


def test_another_input_of_the_same_name_does_not_replace_an_output(tmp_path, scheduler):
    def scan(day, value):
        (tmp_path / day).mkdir(exist_ok=True)
        np.save(tmp_path / day / "scan.npy", np.full((4, 4), value, np.uint8))

    def run(top=""):
        job = write_job(tmp_path, top + 'inputs = "day*/scan.npy"\noutput = "clean/{stem}.npy"')
        [outcome] = run_job(job, scheduler).outcomes
        return outcome.status, np.load(outcome.target).max()

    scan("day0", 0)
    assert run() == ("done", 0)
    (tmp_path / "day0").rename(tmp_path / "day1")
    assert run() == ("up_to_date", 0)
    scan("day1", 1)
    assert run() == ("done", 1)
    shutil.rmtree(tmp_path / "day1")
    scan("day2", 2)
    assert run() == ("failed", 1)
    assert "another input, " in (tmp_path / "clean/job.report.json").read_text()
    assert run("overwrite = true\n") == ("done", 2)


def test_a_video_that_saves_too_little_is_skipped_until_something_changes(tmp_path, scheduler):
    def run(settings):
        report = run_job(write_job(tmp_path, f"{VIDEOS}[video]\n{settings}"), scheduler)
        [outcome] = report.outcomes
        assert report.exit_status == 0
        return outcome.status, outcome.summary is not None, written_at(tmp_path / "out")

    [source] = fill(tmp_path / "in", 1)
    assert run("min_saving = 99") == ("skipped", True, {})
    assert run("min_saving = 99") == ("skipped", False, {})
    kept = {source.name: source.stat().st_mtime_ns}
    assert run("keep_mtime = true") == ("done", True, kept)
    assert run("min_saving = 99") == ("skipped", True, kept)
    assert run("keep_mtime = true") == ("up_to_date", False, kept)


def test_the_table_ends_with_the_bytes_before_and_after(tmp_path, scheduler):
    fill(tmp_path / "in", 2)
    for _ in ("done", "up to date"):
        text = run_job(write_job(tmp_path, VIDEOS), scheduler).as_text()
        before, after = (
            format_bytes(sum(path.stat().st_size for path in tmp_path.glob(f"{folder}/*.mp4")))
            for folder in ("in", "out")
        )
        assert text.endswith(f"; {before} before, {after} after")


def test_an_output_is_ours_from_the_moment_it_has_its_name(run, monkeypatch):
    def publish_and_stop(*arguments, publish=LocalOutput.publish):
        publish(*arguments)
        raise Terminated

    with monkeypatch.context() as patch, pytest.raises(Terminated):  # noqa: PT012
        patch.setattr(LocalOutput, "publish", publish_and_stop)
        run()
    assert run() == "up_to_date"


def test_outputs_among_the_inputs_are_not_taken_for_inputs(tmp_path, scheduler):
    fill(tmp_path / "in", 1)
    job = write_job(
        tmp_path, VIDEOS.replace("out/{name}", "in/{stem}.clean.mp4").replace("*.mp4", "*")
    )
    assert statuses(run_job(job, scheduler)) == {"000.mp4": "done"}
    assert statuses(run_job(job, scheduler)) == {"000.mp4": "up_to_date"}


def test_a_damaged_video_is_kept_only_on_request(tmp_path, scheduler):
    whole = make_clip(tmp_path / "whole.mkv").read_bytes()
    (tmp_path / "cut.mkv").write_bytes(whole[: len(whole) // 2])
    text = VIDEOS.replace("in/*.mp4", "cut.mkv")
    assert statuses(run_job(write_job(tmp_path, text), scheduler)) == {"cut.mkv": "failed"}
    assert not (tmp_path / "out/cut.mkv").exists()
    report = run_job(write_job(tmp_path, text + "[video]\nsalvage = true"), scheduler)
    warnings = [each for each in report.as_dict()["warnings"] if "--preset denoise" not in each]
    assert (report.exit_status, len(warnings)) == (0, 1)
    assert pictures(tmp_path / "out/cut.mkv")


def test_an_output_that_another_run_holds_is_left_to_it(run, tmp_path):
    with Record(str(tmp_path / "out/000.mp4")).claimed():
        assert run() == "busy"
    assert not (tmp_path / "out/000.mp4").exists()


def test_overlapping_runs_make_each_output_once(tmp_path, scheduler):
    clips, job = fill(tmp_path / "in", 8), write_job(tmp_path, VIDEOS)
    with ThreadPoolExecutor(2) as pool:
        reports = list(pool.map(run_job, [job] * 2, [scheduler] * 2))
    outcomes = [outcome for report in reports for outcome in report.outcomes]
    assert sorted(o.source for o in outcomes if o.status == "done") == [*map(str, clips)]
    assert {outcome.status for outcome in outcomes} <= {"done", "up_to_date", "busy"}


def test_a_dry_run_writes_nothing_and_a_missing_file_is_a_failure(tmp_path):
    fill(tmp_path / "in", 1)
    job = write_job(tmp_path, 'inputs = ["in/*", "gone.mp4", "*.avi"]\noutput = "out/{name}"')
    report = run_job(job, dry_run=True)
    assert statuses(report) == {"000.mp4": "to_do", "gone.mp4": "failed"}
    assert (report.exit_status, report.warnings) == (1, [f"nothing matches {tmp_path}/*.avi"])
    assert names_in(tmp_path) == ["in", "job.toml"]


def test_after_sigterm_the_same_command_goes_on(stack, scheduler, tmp_path):
    settings = f"[cluster]\nchunks = [12, 16, 20]\nscheduler = '{scheduler}'"
    job = write_job(tmp_path, f"inputs = '{stack.path}'\noutput = 'out/{{name}}'\n{settings}")
    with subprocess.Popen([*COMMAND, "run", job], stderr=subprocess.PIPE, text=True) as driver:
        wait_until(lambda: any(tmp_path.glob("out/.streamlev-*/*/leveling/*/records/*/*")))
        driver.terminate()
        *kept, last = driver.stderr.readlines()
    assert "terminated" in last
    assert kept
    assert all(f"is kept in {tmp_path}/out/." in line for line in kept)
    assert driver.returncode == 128 + signal.SIGTERM
    report = json.loads((tmp_path / "out/job.report.json").read_text())
    assert report["exit_status"] == driver.returncode

    [outcome] = run_job(job).outcomes
    assert outcome.summary.details["resumed"]
    np.testing.assert_array_equal(read_stack(outcome.target), stack.expected)
    assert names_in(tmp_path / "out") == [".streamlev", "in.zarr", "job.report.json"]
