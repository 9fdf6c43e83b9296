"""Recordings that were joined end to end, and other things that change in mid-stream."""

import numpy as np
import pytest

from streamlev import Recipe, Resources
from streamlev.media.video.read.reader import Bookmark, VideoReader
from tests.support.sound import assert_in_sync, join, record
from tests.support.videos import (
    QUICK,
    UNCHANGED,
    ffmpeg,
    frames_of,
    make,
    needs_ffmpeg,
    pictures_of,
    simplify,
    slow,
    times_of,
    warned,
)

pytestmark = needs_ffmpeg

H264 = ("-c:v", "libx264", "-g", 10, "-c:a", "aac")
MPEG2 = ("-c:v", "mpeg2video", "-bf", 2, "-c:a", "mp2")


def joined(folder, clocks, codecs=H264, suffix=".ts", **options):
    """A recording of 2 s for each clock. Each flashes and beeps 1 s in."""
    parts = {
        clock: record(folder / f"{clock}{suffix}", *codecs, start=clock, **options)
        for clock in set(clocks)
    }
    return join(folder / f"in{suffix}", *(parts[clock] for clock in clocks))


@pytest.mark.parametrize(
    ("clocks", "codecs", "container", "suffix"),
    [
        ((0, 3600), H264, ".ts", ".mp4"),
        ((3600, 0), H264, ".ts", ".mkv"),
        ((0, 3600), MPEG2, ".ts", ".mkv"),
        slow((40, 10), H264, ".ts", ".ts"),
        ((10, 17), H264, ".ts", ".mp4"),
        slow((10, 10, 10, 500, 10), H264, ".ts", ".mp4"),
        slow((0, 100), ("-c:v", "libx264", "-c:a", "ac3"), ".m2ts", ".avi"),
        ((100, 1, 900), MPEG2, ".mpg", ".webm"),
    ],
)
def test_joined_recordings_play_straight_on(tmp_path, clocks, codecs, container, suffix):
    source = joined(tmp_path, clocks, codecs, container)
    summary = simplify(source, output := tmp_path / f"out{suffix}", salvage=False)
    assert np.diff(times_of(output)) == pytest.approx([0.04] * (50 * len(clocks) - 1), abs=0.001)
    assert warned(summary, "at 0:02.0", "jumps forward" if clocks[1] > clocks[0] else "jumps back")
    for gapless in (False, True):
        assert_in_sync(output, [1 + 2 * n for n in range(len(clocks))], gapless=gapless)


@pytest.mark.parametrize("clocks", [(500, 10), slow((50, 10)), slow((10, 500))])
def test_sound_that_begins_in_the_second_recording_is_in_sync(tmp_path, clocks):
    silent = record(tmp_path / "a.ts", *H264, "-an", "-vf", "drawbox=t=fill", start=clocks[0])
    source = join(tmp_path / "in.ts", silent, record(tmp_path / "b.ts", *H264, start=clocks[1]))
    simplify(source, output := tmp_path / "out.mkv", salvage=False)
    assert times_of(output)[0] == 0
    assert_in_sync(output, [3])


def test_the_last_frame_is_held_while_its_sound_goes_on(tmp_path):
    source = joined(tmp_path, (10, 3600), sound=2.6)
    simplify(source, output := tmp_path / "out.mkv", salvage=False)
    assert_in_sync(output, [1, 3.63])


@pytest.mark.parametrize("clocks", [(10, 3600, 10), slow((3600, 10, 10))])
@pytest.mark.parametrize(
    ("start", "duration", "flashes", "jumps"), [(2.5, 1, [0.5], 0), (0.5, 3, [0.5, 2.5], 1)]
)
def test_an_excerpt_counts_on_the_mended_clock(tmp_path, clocks, start, duration, flashes, jumps):
    source, output = joined(tmp_path, clocks), tmp_path / "out.mp4"
    summary = simplify(source, output, start=start, duration=duration)
    assert (summary.details["frames"], len(summary.warnings)) == (25 * duration, jumps)
    assert_in_sync(output, flashes)


def test_an_excerpt_is_not_misled_by_a_later_recording_with_the_same_clock(tmp_path):
    first = record(tmp_path / "a.ts", *H264, seconds=16, flashes=[1.5])
    source = join(tmp_path / "in.ts", first, *[record(tmp_path / "b.ts", *H264)] * 9)
    output = tmp_path / "out.mp4"
    assert simplify(source, output, start=1, duration=1).warnings == ()
    assert_in_sync(output, [0.5])


def test_reading_from_a_bookmark_gives_the_frames_of_one_pass(tmp_path):
    with VideoReader(joined(tmp_path, (3600, 10, 10))) as reader:
        whole = [(stamp, bytes(frame.to_ndarray())) for frame, stamp in reader.stamped()]
        assert reader.seekable_timestamps() == [stamp.pts for stamp, _ in whole]
        assert reader.frame_count == pytest.approx(150, abs=1)
        for index in (7, 49, 50, 51, 123):
            # The wrong index shows that the timestamp, and not a count of frames, led there.
            rest = reader.stamped(Bookmark(1, whole[index][0].pts))
            assert [(stamp, bytes(frame.to_ndarray())) for frame, stamp in rest] == whole[index:]


def shaped(folder, aspects, *codec, suffix=".ts"):
    """A second of video in each display aspect ratio, on one clock."""
    options = [("-aspect", aspect, "-output_ts_offset", 1 + n) for n, aspect in enumerate(aspects)]
    parts = (
        make(folder / f"{n}{suffix}", *codec, *each, frames=25) for n, each in enumerate(options)
    )
    return join(folder / f"in{suffix}", *parts)


def test_segments_and_a_cluster_give_the_same_file_and_warnings(tmp_path, scheduler):
    parts = [
        record(tmp_path / f"{n}.ts", *H264, "-aspect", aspect, start=clock)
        for n, (aspect, clock) in enumerate([("4:3", 3600), ("16:9", 10)])
    ]
    source, recipe = join(tmp_path / "in.ts", *parts), Recipe(**QUICK.given() | {"segment": 16})
    here = simplify(source, tmp_path / "here.mkv", recipe, codec="ffv1")
    cluster = Resources(scheduler=scheduler)
    spread = simplify(
        source, output := tmp_path / "spread.mkv", recipe, codec="ffv1", resources=cluster
    )
    assert here.warnings == spread.warnings
    assert warned(spread, "at 0:02.0", "changes to 16:9")
    assert pictures_of(output) == pictures_of(tmp_path / "here.mkv")
    assert_in_sync(output, [1, 3])


def test_a_job_that_is_stopped_after_a_jump_resumes_in_sync(tmp_path):
    def stop(stage, done, *_):
        if stage == "leveling" and done > 70:
            raise KeyboardInterrupt

    source, recipe = joined(tmp_path, (3600, 10)), Recipe(**QUICK.given() | {"segment": 16})
    with pytest.raises(KeyboardInterrupt):
        simplify(source, output := tmp_path / "out.mp4", recipe, progress=stop)
    summary = simplify(source, output, recipe)
    assert summary.details["resumed_frames"] == 64
    assert warned(summary, "jumps back")
    assert_in_sync(output, [1, 3])


PAUSE = ("-vf", "setpts=PTS+gte(T\\,0.48)*30/TB", "-fps_mode", "passthrough")


@pytest.mark.parametrize(("name", "suffix"), [("in.mkv", ".mp4"), ("in.mp4", ".ts")])
def test_a_pause_in_another_container_stays(tmp_path, name, suffix):
    source = make(tmp_path / name, *PAUSE, frames=24)
    summary = simplify(source, output := tmp_path / f"out{suffix}", salvage=False)
    assert not warned(summary, "jump")
    assert max(np.diff(times_of(output))) == pytest.approx(30.04)


def test_a_pause_in_a_broadcast_stays_if_the_sound_goes_on(tmp_path):
    source = record(tmp_path / "in.ts", *H264, *PAUSE, "-bf", 0, sound=32, rate=8000)
    output = tmp_path / "out.mkv"
    assert simplify(source, output).warnings == ()
    assert max(np.diff(times_of(output))) == pytest.approx(30.04)


def test_a_lost_signal_is_damage_and_not_a_jump(tmp_path):
    data = record(tmp_path / "whole.ts", *H264, "-g", 100, seconds=6, flashes=[5]).read_bytes()
    third = len(data) // 188 // 3 * 188
    (source := tmp_path / "in.ts").write_bytes(data[:third] + data[2 * third :])
    summary = simplify(source, tmp_path / "out.mkv")
    assert summary.details["frames"] + summary.details["lost_frames"] == 150
    assert not warned(summary, "jump")


def test_streams_that_begin_in_the_middle_are_named(tmp_path):
    first = record(tmp_path / "a.ts", *H264, "-muxrate", "2M", seconds=8)
    other = record(tmp_path / "b.ts", *H264, "-mpegts_start_pid", 999, "-mpegts_service_id", 2)
    summary = simplify(join(tmp_path / "in.ts", first, other, first), tmp_path / "out.mkv")
    assert warned(summary, "begin in the middle of the file are dropped, 2 in all")


@pytest.mark.parametrize("codec", [MPEG2, H264, slow(("-c:v", "libx265"))])
def test_a_change_of_aspect_ratio_is_followed_in_ts_and_named_elsewhere(tmp_path, codec):
    source = shaped(tmp_path, ["4:3", "16:9", "4:3"], *codec)
    output = tmp_path / "out.ts"
    assert simplify(source, output).warnings == ()
    shapes = [frame["sample_aspect_ratio"] for frame in frames_of(output)]
    assert shapes == ["1:1"] * 25 + ["4:3"] * 25 + ["1:1"] * 25
    [warning] = simplify(source, tmp_path / "out.mkv").warnings
    assert warning.startswith("at 0:01.00, the aspect ratio changes to 16:9")


def test_an_excerpt_takes_the_aspect_ratio_of_its_own_frames(tmp_path):
    source = shaped(tmp_path, ["4:3", "16:9"], *MPEG2)
    output = tmp_path / "out.mp4"
    assert simplify(source, output, start=1.2).warnings == ()
    assert frames_of(output)[0]["sample_aspect_ratio"] == "4:3"


def test_a_container_overrules_the_aspect_ratio_in_the_video(clip, tmp_path):
    ffmpeg("-i", clip, "-c", "copy", "-aspect", "8:3", source := tmp_path / "in.mkv")
    output = tmp_path / "out.ts"
    assert simplify(source, output).details["frames"] == 12
    assert {frame["sample_aspect_ratio"] for frame in frames_of(output)} == {"2:1"}


TOP, BOTTOM = (("-flags", "+ildct", "-top", first) for first in (1, 0))
TURNED = ("-bsf:v", "h264_metadata=display_orientation=insert:rotate=90")


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        ((), TOP, "turns interlaced"),
        (TOP, (), "turns progressive"),
        (TOP, BOTTOM, "field order changes"),
        ((), ("-colorspace", "bt709"), "colour tags change"),
        slow((), ("-pix_fmt", "yuv422p"), "pixel format changes to yuv422p"),
        slow((), ("-s", "128x96"), "size changes to 128x96"),
        ((), TURNED, "rotation or flip changes"),
        ((), ("-x264-params", "cll=1000,400"), "HDR10 metadata changes"),
    ],
)
def test_a_change_that_cannot_be_followed_is_named_with_its_time(tmp_path, before, after, words):
    parts = (
        make(tmp_path / f"{n}.h264", "-bf", 0, *each) for n, each in enumerate([before, after])
    )
    summary = simplify(
        join(tmp_path / "in.h264", *parts), tmp_path / "out.mkv", UNCHANGED, codec="ffv1"
    )
    [warning] = summary.warnings
    assert warning.startswith("at 0:00.48, the ")
    assert words in warning
