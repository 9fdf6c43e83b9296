"""Timestamps, excerpts and sources that have no clock."""

import re

import numpy as np
import pytest

from streamlev import InputError
from streamlev.media.video.read.clock import Clock
from tests.support.videos import (
    TONE,
    UNCHANGED,
    ffmpeg,
    frames_of,
    make,
    needs_ffmpeg,
    pictures_of,
    probe,
    scene,
    simplify,
    sound_of,
    times_of,
    video_of,
    warned,
)

pytestmark = needs_ffmpeg

UNEVEN = ("-vf", "setpts='PTS+gt(N,3)*50+gt(N,7)*7'", "-fps_mode", "passthrough")


def near(times):
    return pytest.approx(times, abs=0.0006)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".ts", ".flv"])
def test_a_variable_frame_rate_is_kept(tmp_path, suffix):
    source, output = make(tmp_path / "in.mp4", *UNEVEN), tmp_path / f"out{suffix}"
    summary = simplify(source, output)
    shift = times_of(output)[0]
    assert [time - shift for time in times_of(output)] == near(times_of(source))
    assert bool(shift) == warned(summary, "timestamps start")
    assert not shift or suffix in (".ts", ".flv")


def test_y4m_names_the_variable_rate_that_it_cannot_hold(tmp_path):
    summary = simplify(make(tmp_path / "in.mp4", *UNEVEN), tmp_path / "out.y4m")
    assert warned(summary, "variable frame rate")


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_what_an_edit_list_hides_stays_hidden(clip, tmp_path, suffix):
    source, output = tmp_path / "cut.mp4", tmp_path / f"out{suffix}"
    ffmpeg("-ss", 0.2, "-i", clip, "-c", "copy", source)
    simplify(source, output)
    assert len(frames_of(output)) == 7
    assert times_of(output) == near(times_of(source))
    assert times_of(output, "a")[0] >= -0.1
    assert times_of(output, "a")[-1] == near(times_of(source, "a")[-1])


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_start_offsets_are_kept(tmp_path, suffix):
    late = ("-itsoffset", 0.3, *TONE, "-c:a", "aac", "-output_ts_offset", 2)
    source, output = make(tmp_path / "in.mkv", *late), tmp_path / f"out{suffix}"
    simplify(source, output)
    assert times_of(output) == near(times_of(source))
    assert times_of(output, "a") == near(times_of(source, "a"))


def test_a_broadcast_clock_is_reset_with_the_sound_in_step(tmp_path):
    source = make(tmp_path / "in.ts", *TONE, "-c:a", "ac3", "-output_ts_offset", 5000)
    summary = simplify(source, output := tmp_path / "out.mp4")
    assert warned(summary, "timestamps start at 0")
    lead = times_of(source)[0] - times_of(source, "a")[0]
    assert (times_of(output, "a")[0], times_of(output)[0]) == near((0, lead))


def test_joined_recordings_run_on_with_the_sound_in_step(tmp_path):
    part = make(tmp_path / "part.ts", *TONE, "-c:v", "libx264", "-c:a", "ac3", frames=14)
    source, output = tmp_path / "in.ts", tmp_path / "out.mkv"
    source.write_bytes(part.read_bytes() * 2)
    assert not simplify(source, output).details["damaged"]
    pictures, sounds = times_of(output), times_of(output, "a")
    assert np.diff(pictures) == near([0.04] * 27)
    assert sounds[len(sounds) // 2] - sounds[0] == near(pictures[14] - pictures[0])


def test_timestamps_given_in_stored_order_are_put_in_order(tmp_path):
    ordered = make(tmp_path / "ordered.mp4", "-bf", 3, "-x264-params", "b-adapt=0")
    source, output = tmp_path / "in.mp4", tmp_path / "out.mkv"
    ffmpeg("-i", ordered, "-c", "copy", "-bsf:v", "setts=ts=N*512", source)
    summary = simplify(source, output, UNCHANGED, codec="ffv1")
    assert warned(summary, "out of order")
    assert not summary.details["damaged"]
    assert times_of(output) == near(times_of(ordered))
    assert pictures_of(output) == pictures_of(ordered)


def test_a_file_with_no_duration(tmp_path):
    source = tmp_path / "live.mkv"
    source.write_bytes(ffmpeg(*scene(), "-f", "matroska", "-live", 1, "-"))
    assert "duration" not in probe(source)["format"]
    assert simplify(source, tmp_path / "out.mp4").warnings == ()
    assert times_of(tmp_path / "out.mp4") == near(times_of(source))


@pytest.mark.parametrize(("fps", "expected"), [(None, "30/1"), ("24000/1001", "24000/1001")])
def test_a_raw_stream_takes_its_own_rate_or_the_one_given(tmp_path, fps, expected):
    simplify(make(tmp_path / "in.h264", rate=30), output := tmp_path / "out.mp4", fps=fps)
    assert (video_of(output)["avg_frame_rate"], video_of(output)["nb_frames"]) == (expected, "12")


def test_fps_is_refused_where_there_are_timestamps(clip, tmp_path):
    with pytest.raises(InputError, match="its own timestamps"):
        simplify(clip, tmp_path / "out.mp4", fps=30)


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv", "in.ts", "in.h264", "in.y4m"])
def test_an_excerpt_has_the_right_frames(tmp_path, name):
    codec = () if name == "in.y4m" else ("-c:v", "libx264", "-x264-params", "keyint=6:open-gop=1")
    source, output = make(tmp_path / name, *codec, frames=30), tmp_path / "out.mkv"
    summary = simplify(source, output, UNCHANGED, codec="ffv1", start=0.44, duration="0:00.4")
    assert summary.warnings == ()
    assert pictures_of(output) == pictures_of(source)[11:21]
    assert times_of(output)[0] == 0


def test_an_excerpt_cuts_the_sound_at_the_same_place(clip, tmp_path):
    simplify(clip, output := tmp_path / "out.mp4", start=0.2, duration=0.2)
    skipped = sound_of(clip).index(sound_of(output)[-1]) - 1  # The first packet only primes.
    assert times_of(output, "a")[-1] == near(times_of(clip, "a")[skipped] - 0.2)
    assert 0.17 < times_of(output, "a")[-1] < 0.2


def test_an_excerpt_past_the_end_is_refused(clip, tmp_path):
    with pytest.raises(InputError, match=r"no frame .* from 1:00"):
        simplify(clip, tmp_path / "out.mp4", start=60)


def test_numbered_images(tmp_path):
    folder = tmp_path / "100% [new]"
    folder.mkdir()
    escaped = str(folder).replace("%", "%%")
    ffmpeg(*scene(), "-start_number", 98, f"{escaped}/shot_%04d.png")
    output = tmp_path / "out.mkv"
    simplify(folder / "shot_%04d.png", output, UNCHANGED, codec="ffv1", fps=10, start=0.2)
    assert times_of(output) == near([n / 10 for n in range(10)])
    assert pictures_of(output, "rgb24")[0] == pictures_of(folder / "shot_0100.png", "rgb24")[0]
    assert warned(simplify(folder / "shot_%04d.png", tmp_path / "b.mp4"), "--fps")
    (folder / "shot_0103.png").unlink()
    with pytest.raises(InputError, match=r"shot_0103\.png is missing"):
        simplify(folder / "shot_%04d.png", tmp_path / "c.mp4")


@pytest.mark.parametrize(
    ("claimed", "expected"),
    [
        ([5, 15, 900], [5, 15, 900]),
        ([None, None, None], [0, 10, 20]),
        ([0, 10, None, 30], [0, 10, 20, 30]),
        ([0, 10, 10, 30], [0, 10, 11, 30]),
        ([100, 110, 0, 10], [100, 110, 120, 130]),
    ],
)
def test_the_clock_mends_only_what_is_broken(claimed, expected):
    clock = Clock()
    assert [clock.tick(stamp, 10) for stamp in claimed] == expected


def with_pulldown(stream):
    """Flag progressive MPEG-2 at 29.97 fps to show its frames for three fields and two in turn."""
    data, number = bytearray(stream), 0
    for header in re.finditer(rb"\x00\x00\x01\xb5", stream):
        at = header.end()
        if data[at] >> 4 == 1:  # The sequence extension: clear progressive_sequence.
            data[at + 1] &= ~0x08
        elif data[at] >> 4 == 8:  # A picture's: set top_field_first and repeat_first_field.
            data[at + 3] = data[at + 3] & ~0x82 | (0x82, 0x00, 0x02, 0x80)[number % 4]
            number += 1
    return data


@pytest.mark.parametrize("name", ["in.m2v", "in.vob"])
def test_soft_telecine_is_shown_for_its_repeated_fields(tmp_path, name):
    plain = make(tmp_path / "plain.m2v", frames=48, rate="30000/1001")
    (raw := tmp_path / "raw.m2v").write_bytes(with_pulldown(plain.read_bytes()))
    ffmpeg("-fflags", "+genpts", "-i", raw, "-c", "copy", source := tmp_path / name)
    simplify(source, output := tmp_path / "out.mp4", salvage=False)
    fields = np.diff(times_of(output)) * 60000 / 1001
    assert fields[:-1] == pytest.approx([3, 2] * 23, abs=0.01)
    assert float(video_of(output)["duration"]) == pytest.approx(2.002, abs=0.02)
    if name == "in.m2v":
        simplify(source, steady := tmp_path / "out.y4m")
        assert video_of(steady)["r_frame_rate"] == "24000/1001"


def test_a_raw_stream_that_changes_its_rate_is_followed(tmp_path):
    parts = [make(tmp_path / f"{rate}.h264", rate=rate).read_bytes() for rate in (25, 60)]
    (source := tmp_path / "in.h264").write_bytes(b"".join(parts))
    assert simplify(source, output := tmp_path / "out.mp4").warnings == ()
    assert np.diff(times_of(output)) == near([1 / 25] * 12 + [1 / 60] * 11)
