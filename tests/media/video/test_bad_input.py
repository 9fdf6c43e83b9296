"""Damaged files, things that are not videos, and awkward names."""

import re
import socket
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import tifffile

from streamlev import InputError, StreamlevError
from streamlev.media.video import matroska
from streamlev.media.video.properties import VideoProperties
from streamlev.media.video.read.reader import VideoReader
from tests.support.mutations import survives_damage
from tests.support.videos import (
    TONE,
    UNCHANGED,
    ffmpeg,
    frames_of,
    make,
    needs_ffmpeg,
    probe,
    simplify,
    warned,
)

pytestmark = needs_ffmpeg

H264 = ("-c:v", "libx264", "-g", 10, "-crf", 10)
KINDS = {
    "in.mp4": (*H264, "-movflags", "+faststart"),
    "in.mkv": (*H264, "-cluster_time_limit", 200),
    "in.ts": H264,
    "in.flv": H264,
    "in.avi": ("-c:v", "mpeg4", "-q:v", 2),
    "in.webm": ("-deadline", "realtime", "-cluster_time_limit", 200, "-g", 10),
    "in.mov": ("-c:v", "mjpeg", "-movflags", "+faststart"),
    "in.h264": H264,
    "in.y4m": (),
    "in.gif": (),
}


@pytest.fixture(scope="module", params=KINDS)
def whole(request, tmp_path_factory):
    return make(tmp_path_factory.mktemp("whole") / request.param, *KINDS[request.param], frames=50)


def test_a_sound_file_is_not_called_damaged(whole, tmp_path):
    details = simplify(whole, tmp_path / "out.y4m", UNCHANGED).details
    assert (details["frames"], details["damaged"]) == (50, False)


@pytest.mark.parametrize("share", [0.6, 0.97])
def test_a_truncated_file_says_what_was_lost_and_where(whole, tmp_path, share):
    packets = probe(whole, "-show_packets")["packets"]
    cut = packets[int(len(packets) * share)]
    source = tmp_path / whole.name
    source.write_bytes(whole.read_bytes()[: int(cut["pos"]) + int(cut["size"]) // 2])
    summary = simplify(source, tmp_path / "out.y4m", UNCHANGED)
    frames, lost = summary.details["frames"], summary.details["lost_frames"]
    assert summary.details["damaged"]
    assert int(50 * share) - 1 <= frames <= 50
    place = re.findall(r"at 0:(\d+\.\d+)", summary.warnings[0])[-1]
    assert float(place) == pytest.approx(2 * share, abs=0.2)
    if whole.suffix in (".mp4", ".mov", ".mkv", ".webm", ".avi"):
        assert frames + lost == 50


@pytest.mark.parametrize("whole", list(KINDS)[:7], indirect=True)
def test_a_hole_in_a_file_is_reported(whole, tmp_path):
    data = bytearray(whole.read_bytes())
    start, stop = len(data) * 45 // 100, len(data) * 55 // 100
    data[start:stop] = bytes(stop - start)
    (source := tmp_path / whole.name).write_bytes(data)
    summary = simplify(source, tmp_path / "out.y4m", UNCHANGED)
    assert warned(summary, "damaged", " at 0:0")
    assert summary.details["frames"] + summary.details["lost_frames"] == 50


@pytest.mark.parametrize("ending", [b"--ffmpeg\r\n", b"--ffmpeg--\r\n", b""])
def test_the_last_boundary_of_a_multipart_jpeg_stream_is_not_damage(tmp_path, ending):
    source = make(tmp_path / "in.mjpg", "-pix_fmt", "yuvj420p", "-f", "mpjpeg")
    data = source.read_bytes().removesuffix(b"--ffmpeg\r\n")
    source.write_bytes(data + ending)
    summary = simplify(source, tmp_path / "out.mp4", fps=12)
    assert (summary.details["frames"], summary.warnings) == (12, ())
    source.write_bytes(data[:-100])
    assert simplify(source, tmp_path / "cut.mp4", fps=12).details["damaged"]


@pytest.mark.parametrize("whole", ["in.mp4", "in.mkv", "in.ts", "in.avi", "in.gif"], indirect=True)
def test_any_cut_or_flipped_bit_gives_frames_or_a_clear_error(whole, tmp_path):
    (source := tmp_path / whole.name).write_bytes(whole.read_bytes())

    def read():
        with VideoReader(source) as reader:
            VideoProperties.of(reader.input.stream, reader.first_frame)
            assert list(reader.stamped())

    assert survives_damage(source, read)["results"]


def test_any_cut_or_flipped_bit_in_a_matroska_header_is_patched_or_refused(tmp_path):
    title = ("-metadata:s:v", f"title=Wide{matroska.TITLE_PADDING}", "-write_crc32", 0)
    path = make(tmp_path / "in.mkv", *title, frames=1)

    def patch():
        size = path.stat().st_size
        matroska.store_aspect(path, Fraction(4, 3))
        assert path.stat().st_size == size

    assert survives_damage(path, patch, within=range(700))["results"]


def test_without_salvage_damage_is_an_error(tmp_path):
    source = make(tmp_path / "in.y4m")
    source.write_bytes(source.read_bytes()[:-100])
    with pytest.raises(StreamlevError, match=r"ends early at 0:00\.44, with 1 frame lost"):
        simplify(source, tmp_path / "out.mp4", salvage=False)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("missing.mp4", None, "No such file"),
        ("empty.mp4", b"", "is empty"),
        ("notes.txt", b"Some words.\n" * 200, "is text"),
        ("notes.mp4", b"Some words.\n" * 200, "is not a video"),
        ("header.y4m", b"YUV4MPEG2 W64 H48 F25:1\n", "no frame"),
        ("wide.y4m", b"YUV4MPEG2 W16400 H16 F25:1\nFRAME\n", "16400x16 are too large"),
        ("huge.y4m", b"YUV4MPEG2 W12000 H12000 F25:1\nFRAME\n", "too large.*8192x8192"),
        ("vast.y4m", b"YUV4MPEG2 W60000 H60000 F25:1\nFRAME\n", "60000x60000 .*8192x8192"),
    ],
)
def test_what_is_not_a_usable_video_is_refused(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        simplify(tmp_path / name, tmp_path / "out.mp4")
    assert {path.name for path in tmp_path.iterdir()} <= {name}


def test_sound_with_a_cover_is_not_a_video(tmp_path):
    cover = make(tmp_path / "cover.png", frames=1)
    both = ("-map", 0, "-map", 1, "-c:v", "copy", "-disposition:v", "attached_pic")
    ffmpeg(*TONE, "-i", cover, *both, source := tmp_path / "song.m4a")
    with pytest.raises(InputError, match="has no video, only sound"):
        simplify(source, tmp_path / "out.mp4")


@pytest.mark.parametrize("stem", ["a:b", "-x", "100%", "%d", "pipe:0", "a b", "żółć 日本", "-"])
def test_a_file_name_is_only_a_file_name(clip, tmp_path, monkeypatch, stem):
    monkeypatch.chdir(tmp_path)
    Path(f"{stem}.mp4").write_bytes(clip.read_bytes())
    assert simplify(f"{stem}.mp4", f"{stem}.mkv").warnings == ()
    assert {path.name for path in tmp_path.iterdir()} == {f"{stem}.mp4", f"{stem}.mkv"}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("in.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}/a.ts\n#EXT-X-ENDLIST\n"),
        ("in.mp4", "ffconcat version 1.0\nfile {url}/a.ts\n"),
        ("{url}/a.mp4", None),
    ],
)
def test_opening_a_file_never_reaches_the_network(tmp_path, name, text):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        source = tmp_path / name if text else name.format(url=url)
        if text:
            source.write_text(text.format(url=url))
        with pytest.raises(InputError):
            simplify(source, tmp_path / "out.mp4")
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.mark.parametrize("suffix", [".mkv", ".ts", ".mpg"])
def test_a_clean_cut_at_an_open_group_of_pictures_is_not_damage(tmp_path, suffix):
    whole = make(tmp_path / "whole.ts", "-bf", 2, "-g", 6, "-sc_threshold", 10**9, frames=18)
    ffmpeg("-i", whole, "-ss", 0.05, "-c", "copy", source := tmp_path / f"cut{suffix}")
    summary = simplify(source, tmp_path / "out.mkv", salvage=False)
    stored = probe(source, "-show_packets")["packets"]
    assert summary.details["frames"] == len(frames_of(source)) < len(stored)


@pytest.mark.parametrize("name", ["0.tif", "%d.tif"])
@pytest.mark.parametrize("form", [{}, {"imagej": True, "truncate": True}])
def test_a_stack_is_not_taken_for_its_first_page(tmp_path, name, form):
    tifffile.imwrite(tmp_path / "0.tif", np.zeros((5, 16, 16), np.uint8), **form)
    with pytest.raises(InputError, match=r"0\.tif holds several planes.*streamlev stack"):
        simplify(tmp_path / name, tmp_path / "out.y4m")


def test_a_tiff_with_a_thumbnail_is_one_frame(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        tiff.write(np.zeros((16, 16), np.uint8))
        tiff.write(np.zeros((8, 8), np.uint8), subfiletype=1)
    assert simplify(tmp_path / "in.tif", tmp_path / "out.y4m").details["frames"] == 1
