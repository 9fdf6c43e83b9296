"""`streamlev video` as a process: pipes, signals and what it leaves behind."""

import json
import os
import signal
import subprocess
import time
from dataclasses import replace

import pytest

from streamlev import InputError, Recipe, Resources
from tests.support.command import COMMAND, run_cli
from tests.support.videos import QUICK, make, needs_ffmpeg, pictures_of, simplify, verify, warned

pytestmark = needs_ffmpeg

FLAGS = ("--marker", "temporal", "--radius", 1, "--window", 8, "--lookahead", 2)


def start(*arguments, **options):
    return subprocess.Popen([*COMMAND, "video", *map(str, (*arguments, *FLAGS))], **options)


def test_y4m_through_both_pipes_equals_files(tmp_path):
    source, output = make(tmp_path / "in.y4m"), tmp_path / "out.y4m"
    simplify(source, output)
    cut_short = source.read_bytes() + b"FRAME\nabc"
    done = run_cli("video", "-", "-", *FLAGS, "--json", input=cut_short, text=False)
    assert (done.returncode, done.stdout) == (0, output.read_bytes())
    summary = json.loads(done.stderr.splitlines()[-1])
    assert (summary["frames"], summary["lost_frames"]) == (12, 1)
    assert summary["output_bytes"] == output.stat().st_size
    assert summary["recipe"]["marker"] == "temporal"


def test_a_closed_pipe_ends_quietly(tmp_path):
    source = make(tmp_path / "in.y4m", frames=100)
    with start(source, "-", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.read(9) == b"YUV4MPEG2"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_signal_ends_a_run_that_waits_on_a_silent_pipe(tmp_path):
    frames = make(tmp_path / "in.y4m", frames=50).read_bytes()
    with start("-", tmp_path / "out.mp4", stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(frames)  # More than a pipe holds, so the job has begun.
        process.stdin.flush()
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
        assert b"Traceback" not in process.stderr.read()
    assert [path.name for path in tmp_path.iterdir()] == ["in.y4m"]


def test_an_error_is_one_line(tmp_path):
    done = run_cli("video", tmp_path / "missing.mp4", tmp_path / "out.mp4")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


@pytest.mark.parametrize("suffix", [".mkv", ".y4m"])
def test_a_full_disk_gives_one_error_and_no_output(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    source = make(tmp_path / "in.mp4", frames=100)

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    codec = ("--codec", "ffv1", "--segment", 16) if suffix == ".mkv" else ()
    arguments = ("video", source, tmp_path / f"out{suffix}", *FLAGS, *codec)
    done = run_cli(*arguments, preexec_fn=limit_file_size)
    *notes, error = done.stderr.splitlines()
    assert done.returncode == 1
    assert "make room" in error
    # Finished segments are kept for the next run, and one line says where.
    kept = [path for path in tmp_path.iterdir() if path != source]
    assert len(kept) == len(notes) == (suffix == ".mkv"), done.stderr
    assert all(path.is_dir() and str(path) in notes[0] for path in kept)


def test_a_kill_leaves_no_output_and_the_next_run_goes_on(tmp_path):
    source, output = make(tmp_path / "in.mp4", frames=160), tmp_path / "out.mkv"
    scratch = tmp_path / "scratch"
    with start(source, output, "--codec", "ffv1", "--segment", 16, "--scratch", scratch) as process:
        while process.poll() is None and not any(tmp_path.glob(".*/*/*.segment")):
            time.sleep(0.005)
        process.kill()
    assert not output.exists()
    recipe = replace(QUICK, segment=16)
    summary = simplify(source, output, recipe, codec="ffv1", resources=Resources(scratch=scratch))
    assert summary.details["resumed_frames"] >= 16
    assert verify(source, output).passed
    assert set(tmp_path.rglob("*")) == {source, output, scratch}


def test_neither_the_input_nor_an_existing_file_is_replaced(tmp_path):
    source, output = make(tmp_path / "in.mp4"), tmp_path / "out.mp4"
    output.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        simplify(source, output)
    with pytest.raises(InputError, match="is the input"):
        simplify(source, source, overwrite=True)
    assert output.read_text() == "mine"


def test_resources_change_nothing(clip, tmp_path):
    simplify(clip, tmp_path / "a.mp4", resources=Resources(workers=1))
    simplify(clip, tmp_path / "b.mp4", resources=Resources(workers=3, chunks=(4, 20, 30)))
    assert pictures_of(tmp_path / "a.mp4") == pictures_of(tmp_path / "b.mp4")


def test_too_little_memory_names_an_amount_that_works(tmp_path):
    source, output = make(tmp_path / "in.y4m", size="640x480", frames=2), tmp_path / "out.mp4"
    with pytest.raises(InputError, match="give --memory") as refusal:
        simplify(source, output, resources=Resources(memory="200MB"))
    enough = str(refusal.value).split("--memory ")[1].split()[0]
    assert simplify(source, output, resources=Resources(memory=enough)).details["frames"] == 2


@pytest.mark.parametrize(
    ("recipe", "words"),
    [
        (Recipe(sigma=(0, 1, 1)), "--horizon closed"),
        (Recipe(sigma=(0, 1, 1), horizon="closed"), "false edges"),
        (Recipe(sigma=(0, 1, 1), exact=True), None),
    ],
)
def test_a_horizon_that_has_a_cost_is_named(tmp_path, recipe, words):
    summary = simplify(make(tmp_path / "in.y4m"), tmp_path / "out.mkv", recipe)
    assert warned(summary, words) if words else summary.warnings == ()
