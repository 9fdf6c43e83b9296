"""`streamlev video FOLDER FOLDER`."""

import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from PIL import Image

from streamlev import InputError, Recipe, Resources
from streamlev.cli import streamlev as command
from streamlev.jobs.batch.folder import folder_job, is_folder_job
from streamlev.jobs.batch.keys import VideoSettings
from tests.support.videos import make, needs_ffmpeg

pytestmark = needs_ffmpeg


@pytest.fixture(autouse=True)
def footage(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in/day {1}").mkdir(parents=True)


def listed(target="out", **video):
    settings = Recipe(), VideoSettings(**video), Resources()
    _, (pairs, _, left_out) = folder_job("in", target, *settings, overwrite=False)
    inputs, outputs = Path("in").resolve(), Path(target).resolve()
    names = {Path(p.source).relative_to(inputs): Path(p.target).relative_to(outputs) for p in pairs}
    return {str(a): str(b) for a, b in names.items()}, {Path(p).name for p in left_out}


def run(scheduler, *flags, target="out"):
    arguments = ["video", "in", target, "--preset", "fast", "--scheduler", scheduler, "--json"]
    done = CliRunner().invoke(command, [*arguments, *flags])
    return {status: count for status, count in json.loads(done.stdout)["counts"].items() if count}


def test_videos_are_found_by_suffix_or_content_and_the_rest_is_named():
    clip = make(Path("in/day {1}/A.MP4"))
    shutil.copy(clip, "in/unnamed")
    shutil.copy(clip, "in/._A.MP4")
    Image.new("L", (32, 32)).save("in/photo.webp")
    Path("in/notes.txt").write_text("A long day.\n" * 50)
    Path("in/list.txt").write_text("ffconcat version 1.0\nfile unnamed\n")
    Path("in/again").symlink_to(".")
    names, left_out = listed()
    assert names == {"day {1}/A.MP4": "day {1}/A.MP4", "unnamed": "unnamed.mkv"}
    assert left_out == {"._A.MP4", "photo.webp", "notes.txt", "list.txt", "again"}


def test_two_inputs_never_share_an_output():
    for name in ("a.wmv", "a.mpg", "a.mkv", "A.MKV", "a.webm", "a.wmv.mkv"):
        Path("in", name).touch()
    names, _ = listed(codec="x265")
    assert len({name.lower() for name in names.values()}) == len(names) == 6
    assert {Path(name).suffix.lower() for name in names.values()} == {".mkv"}
    assert listed()[0]["a.webm"] == "a.webm"


def test_an_output_inside_the_input_is_not_read_again():
    Path("in/out").mkdir()
    for name in ("in/a.mp4", "in/out/a.mp4"):
        Path(name).touch()
    assert listed("in/out") == ({"a.mp4": "a.mp4"}, set())


def test_what_cannot_be_mirrored_is_refused():
    with pytest.raises(InputError, match="has no videos"):
        listed()
    Image.new("L", (32, 32)).save("in/0001.png")
    with pytest.raises(InputError, match="name numbered images like"):
        listed()
    with pytest.raises(InputError, match="is the input folder"):
        listed("in/day {1}/..")
    assert not is_folder_job("in", "out.MP4")


def test_a_second_run_does_nothing_and_a_broken_file_stops_no_other(scheduler):
    make(Path("in/day {1}/a.mp4"))
    make(Path("in/b.mpg"))
    Path("in/broken.mov").write_bytes(b"not a film")
    assert run(scheduler, target="in/small") == {"done": 2, "failed": 1}
    assert Path("in/small/day {1}/a.mp4").exists()
    written = Path("in/small/b.mkv").stat().st_mtime_ns
    assert run(scheduler, target="in/small") == {"up_to_date": 2, "failed": 1}
    assert Path("in/small/b.mkv").stat().st_mtime_ns == written


@pytest.mark.parametrize(("name", "encoded"), [("a.mp4", "a.mp4"), ("a.mpg", "a.mkv")])
def test_a_clip_that_is_skipped_is_copied(name, encoded, scheduler):
    source, copy = make(Path("in", name)), Path("out", name)
    for _ in range(2):
        assert run(scheduler, "--min-saving", "99", "--keep-mtime") == {"skipped": 1}
        assert (copy.read_bytes(), copy.stat().st_mtime) == (
            source.read_bytes(),
            source.stat().st_mtime,
        )
        copy.unlink()
    copy.write_text("someone's own")
    assert run(scheduler, "--min-saving", "98") == {"failed": 1}
    assert run(scheduler, "--min-saving", "98", "--overwrite") == {"skipped": 1}
    assert run(scheduler) == {"done": 1}
    assert Path("out", encoded).read_bytes() != source.read_bytes()
