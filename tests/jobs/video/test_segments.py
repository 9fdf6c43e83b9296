"""Segments: their joins, seeking to them, resuming, and sending them to a cluster."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from streamlev import Resources, simplify_video
from streamlev.engine.runners.cluster import ClusterRunner
from streamlev.errors import Terminated
from streamlev.media.video.read.reader import Bookmark, VideoReader
from tests.support.jobs import VIDEO_RECIPE, pictures
from tests.support.mutations import COUNT, survives_damage
from tests.support.videos import (
    QUICK,
    TONE,
    ffmpeg,
    make,
    needs_ffmpeg,
    pictures_of,
    probe,
    simplify,
    sound_of,
    times_of,
    verify,
)

pytestmark = needs_ffmpeg

RECIPE = replace(QUICK, segment=16)
OPEN_GOP = ("-c:v", "libx264", "-x264-params", "keyint=10:open-gop=1:b-adapt=0")


def _edited(folder):
    ffmpeg(
        "-ss",
        0.2,
        "-i",
        make(folder / "all.mp4", *OPEN_GOP, frames=50),
        "-c",
        "copy",
        folder / "in.mp4",
    )
    return folder / "in.mp4"


def _joined(folder):
    part = make(folder / "part.ts", *OPEN_GOP, frames=24).read_bytes()
    (folder / "in.ts").write_bytes(part * 2)
    return folder / "in.ts"


def _holed(folder):
    """It has more packets than frames that decode."""
    path = make(folder / "in.mov", "-c:v", "mjpeg", frames=50)
    data = bytearray(path.read_bytes())
    packet = probe(path, "-show_packets")["packets"][7]
    data[int(packet["pos"]) : int(packet["pos"]) + int(packet["size"])] = bytes(int(packet["size"]))
    path.write_bytes(data)
    return path


def _resized(folder):
    parts = [make(folder / f"{n}.h264", size=f"{n}x48", frames=n // 3) for n in (64, 80)]
    (folder / "in.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    return folder / "in.h264"


def _images(folder):
    make(folder / "%03d.jpg", frames=40)
    return folder / "%03d.jpg"


SOURCES = {
    "with sound": lambda folder: make(folder / "in.mkv", *TONE, *OPEN_GOP, frames=48),
    "edit list": _edited,
    "transport stream": lambda folder: make(folder / "in.ts", "-g", 10, "-bf", 2, frames=45),
    "no timestamps": lambda folder: make(folder / "in.avi", *OPEN_GOP, frames=45),
    "joined recordings": _joined,
    "lost frame": _holed,
    "size change": _resized,
    "images": _images,
}
LOSSLESS = {"codec": "x264", "crf": 0, "encoder_options": {"preset": "ultrafast"}}


@pytest.fixture(scope="module", params=SOURCES)
def case(request, tmp_path_factory):
    """A source, with what one uninterrupted run makes of it."""
    folder = tmp_path_factory.mktemp("case")
    source, output = SOURCES[request.param](folder), folder / "whole.mkv"
    return source, output, simplify(source, output, RECIPE, **LOSSLESS)


def stop_at(frame):
    def progress(stage, done, total, unit):
        if done >= frame:
            raise Terminated

    return progress


def test_the_output_is_a_leveling_across_joins(case):
    source, whole, _ = case
    verdict = verify(source, whole)
    assert verdict.passed
    assert verdict.changed


def test_a_bookmark_leads_to_the_same_frames_as_reading_from_the_start(case):
    with VideoReader(case[0]) as reader:
        everything = [
            (stamp.pts, frame.to_ndarray().tobytes()) for frame, stamp in reader.stamped()
        ]
        can_seek = reader.seekable_timestamps() is not None
        for index in range(1, len(everything), 3):
            frame, stamp = next(
                reader.stamped(Bookmark(index, everything[index][0] if can_seek else None))
            )
            assert (stamp.pts, frame.to_ndarray().tobytes()) == everything[index]


def test_a_resumed_run_equals_an_uninterrupted_one(case, tmp_path):
    source, whole, expected = case
    output = tmp_path / "out.mkv"
    with pytest.raises(Terminated):
        simplify(source, output, RECIPE, **LOSSLESS, progress=stop_at(35))
    assert not output.exists()
    summary = simplify(source, output, RECIPE, **LOSSLESS)
    assert (summary.details["resumed_frames"], summary.warnings) == (32, expected.warnings)
    assert (pictures_of(output), times_of(output)) == (pictures_of(whole), times_of(whole))
    assert list(tmp_path.iterdir()) == [output]


def test_a_cluster_gives_the_same_frames(case, scheduler, tmp_path):
    source, whole, expected = case
    output, resources = tmp_path / "out.mkv", Resources(scheduler=scheduler)
    summary = simplify(source, output, RECIPE, **LOSSLESS, resources=resources)
    assert summary.warnings == expected.warnings
    assert (pictures_of(output), times_of(output)) == (pictures_of(whole), times_of(whole))


def test_another_recipe_or_input_starts_afresh(tmp_path):
    source, output = make(tmp_path / "in.y4m", frames=24), tmp_path / "out.mp4"
    for change in ({"crf": 30}, {"start": 0.04}, {"recipe": replace(RECIPE, slope=3)}, {}):
        with pytest.raises(Terminated):
            simplify(source, output, RECIPE, overwrite=True, progress=stop_at(20))
        if not change:
            make(source, "-vf", "hflip", frames=24)
        summary = simplify(source, output, **{"recipe": RECIPE, **change}, overwrite=True)
        assert summary.details["resumed_frames"] == 0


def test_a_late_task_cannot_change_a_segment_that_was_chosen(
    long_clip, scheduler, tmp_path, monkeypatch
):
    """It may have been given a wrong place to seek to, before the driver knew better."""
    tasks, submit = [], ClusterRunner.map

    def remember(runner, task, items):
        tasks.append((task, list(items)))
        return submit(runner, *tasks[-1])

    def repeat_late(stage, *_):
        if stage == "joining" and tasks:
            task, items = tasks.pop()
            number, bookmark = items[-2]
            task((number, replace(bookmark, pts=0)))

    options = {"crf": 0, "resources": Resources(scheduler=scheduler)}
    simplify_video(long_clip.path, tmp_path / "expected.mkv", VIDEO_RECIPE, **options)
    monkeypatch.setattr(ClusterRunner, "map", remember)
    simplify_video(
        long_clip.path, tmp_path / "out.mkv", VIDEO_RECIPE, **options, progress=repeat_late
    )
    assert not tasks
    assert pictures(tmp_path / "out.mkv") == pictures(tmp_path / "expected.mkv")


def test_the_driver_never_asks_for_a_segment_that_is_not_there(
    long_clip, scheduler, tmp_path, monkeypatch
):
    """NFS would go on answering "no such file" after a worker has written it."""
    missing, open_path = set(), Path.open

    def open_as_nfs_does(path, *arguments, **options):
        if path.suffix == ".segment" and (path in missing or not path.exists()):
            missing.add(path)
            raise FileNotFoundError(path)
        return open_path(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_as_nfs_does)
    resources = Resources(scheduler=scheduler)
    summary = simplify_video(long_clip.path, tmp_path / "a.mp4", VIDEO_RECIPE, resources=resources)
    assert (summary.details["frames"], missing) == (45, set())


def test_a_damaged_segment_is_encoded_again(tmp_path):
    source, output = make(tmp_path / "in.y4m", frames=6, size="16x16"), tmp_path / "work/out.mp4"
    run = partial(simplify, source, output, replace(QUICK, segment=2), overwrite=True)
    output.parent.mkdir()
    run()
    expected = output.read_bytes()
    with pytest.raises(Terminated):
        run(progress=stop_at(5))
    saved = output.parent.rename(tmp_path / "saved")

    def resume():
        shutil.copytree(saved, output.parent, dirs_exist_ok=True)
        assert run().details["resumed_frames"] in (2, 4)
        assert output.read_bytes() == expected

    assert not survives_damage(next(saved.glob("*/*/000001.*segment")), resume, COUNT // 5)[
        "errors"
    ]


def test_reordered_frames_and_sound_survive_the_joins(tmp_path):
    source, output = make(tmp_path / "in.mp4", *TONE, frames=40), tmp_path / "out.mp4"
    simplify(source, output, RECIPE, encoder_options={"x264-params": "b-adapt=0"})
    packets = probe(output, "-select_streams", "v", "-show_packets")["packets"]
    decoded = [packet["dts"] for packet in packets]
    assert decoded == sorted(set(decoded))
    assert all(packet["dts"] <= packet["pts"] for packet in packets)
    assert any(packet["dts"] < packet["pts"] for packet in packets)
    assert (times_of(output), sound_of(output)) == (times_of(source), sound_of(source))
