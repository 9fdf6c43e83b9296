"""Everything in the file but the main picture."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest

from tests.support.videos import (
    TONE,
    ffmpeg,
    make,
    needs_ffmpeg,
    probe,
    scene,
    simplify,
    sound_of,
    video_of,
    warned,
)

pytestmark = needs_ffmpeg

CUES = "1\n00:00:00,100 --> 00:00:00,200\nHé <i>là</i>\n\n2\n00:00:00,300 --> 00:00:00,450\nTwo\n\n"
CHAPTERS = ";FFMETADATA1\ntitle=A film\nrig=B\n" + "".join(
    f"[CHAPTER]\nTIMEBASE=1/1000\nSTART={start}\nEND={start + 240}\ntitle=At {start}\n"
    for start in (0, 240)
)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    folder = tmp_path_factory.mktemp("film")
    (cues := folder / "cues.srt").write_text(CUES, encoding="utf-8")
    (chapters := folder / "chapters.txt").write_text(CHAPTERS)
    return make(
        folder / "film.mkv",
        *(*TONE, "-i", cues, "-i", chapters, "-map_metadata", 3),
        *("-map", 0, "-map", 1, "-map", 1, "-map", 2, "-c:a:0", "aac", "-c:a:1", "ac3"),
        *("-metadata:s:a:0", "language=spa", "-metadata:s:a:1", "language=jpn"),
        *("-disposition:a:0", 0, "-disposition:a:1", "default"),
        *("-c:s", "srt", "-metadata:s:s", "language=fra", "-disposition:s", "forced"),
        *("-attach", chapters, "-metadata:s:t", "mimetype=text/plain"),
    )


def labels(path, kind):
    streams = [s for s in probe(path)["streams"] if s["codec_type"] == kind]
    return [(s["tags"]["language"], s["disposition"]["default"]) for s in streams]


def cues_of(path):
    return ffmpeg("-copyts", "-i", path, "-f", "srt", "-").decode().replace("\r", "")


def chapters_of(path):
    return [(float(c["start_time"]), c["tags"]["title"]) for c in probe(path)["chapters"]]


@pytest.mark.parametrize("suffix", [".mkv", ".mp4", ".mov"])
def test_sound_subtitles_chapters_and_tags(film, tmp_path, suffix):
    summary = simplify(film, output := tmp_path / f"out{suffix}")
    assert [sound_of(output, n) for n in (0, 1)] == [sound_of(film, n) for n in (0, 1)]
    assert labels(output, "audio") == [("spa", 0), ("jpn", 1)]
    assert cues_of(output) == cues_of(film)
    assert chapters_of(output) == chapters_of(film)
    tags = {key.lower(): value for key, value in probe(output)["format"]["tags"].items()}
    assert (tags["title"], tags["rig"]) == ("A film", "B")
    assert warned(summary, "subtitle stream 3", "mov_text") == (suffix != ".mkv")
    assert warned(summary, "chapters.txt", "dropped") == (suffix != ".mkv")


def test_matroska_keeps_all_without_a_word(film, tmp_path):
    output = tmp_path / "out.mkv"
    assert simplify(film, output).warnings == ()
    ffmpeg("-dump_attachment:t", tmp_path / "attached", "-i", output, "-f", "null", "-")
    assert (tmp_path / "attached").read_text() == CHAPTERS
    assert probe(output)["streams"][3]["disposition"]["forced"]


@pytest.mark.parametrize("suffix", [".ts", ".avi", ".flv", ".y4m"])
def test_what_a_container_cannot_hold_is_named(film, tmp_path, suffix):
    summary = simplify(film, tmp_path / f"out{suffix}")
    assert warned(summary, "subtitle stream 3 (subrip, fra)", "dropped")
    assert warned(summary, "chapters")


def test_mp4_subtitles_are_converted_for_matroska_and_webm(film, tmp_path):
    simplify(film, source := tmp_path / "in.mp4")
    for suffix in (".mkv", ".webm"):
        simplify(source, output := tmp_path / f"out{suffix}")
        assert cues_of(output).count("-->") == 2
        assert "Hé <i>là</i>" in cues_of(output)


def test_a_cue_that_cannot_be_converted_is_named(film, tmp_path):
    (source := tmp_path / "in.mkv").write_bytes(film.read_bytes().replace(b"Two", b"T\xe9o"))
    summary = simplify(source, output := tmp_path / "out.mp4")
    assert warned(summary, "subtitle stream 3", "1 of its packets")
    assert cues_of(output).count("-->") == 1


def test_an_excerpt_moves_chapters_and_subtitles(film, tmp_path):
    simplify(film, output := tmp_path / "out.mkv", start=0.3)
    assert chapters_of(output) == [(0, "At 240")]
    assert cues_of(output).count("-->") == 1
    assert "00:00:00,0" in cues_of(output)


@pytest.mark.parametrize(
    ("name", "sound", "suffix", "converted"),
    [
        ("in.avi", ("pcm_u8", "-ar", 8000), ".mp4", "aac"),
        ("in.mkv", ("flac", "-ac", 6, "-ar", 44100), ".webm", "opus"),
        ("in.m2ts", ("pcm_bluray",), ".mkv", "flac"),
    ],
)
def test_sound_is_converted_in_step(tmp_path, name, sound, suffix, converted):
    click = ("-f", "lavfi", "-i", "aevalsrc='0.8*sin(3000*t)*gt(t,0.25)':d=0.5:s=48000")
    source = make(tmp_path / name, *click, "-c:a", *sound)
    summary = simplify(source, output := tmp_path / f"out{suffix}")
    assert warned(summary, "audio stream 1", f"converted to {converted}")
    picture_start = float(video_of(output)["start_time"])
    aligned = f"asetpts=PTS-{picture_start}/TB,aresample=8000:async=1:min_hard_comp=0:first_pts=0"
    samples = ffmpeg("-copyts", "-i", output, "-af", aligned, "-ac", 1, "-f", "s16le", "-")
    onset = np.argmax(np.abs(np.frombuffer(samples, np.int16)) > 3000) / 8000
    assert onset == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_cover_art_is_kept_and_never_taken_for_the_video(clip, tmp_path, suffix):
    cover, source = make(tmp_path / "cover.png", size="200x200", frames=1), tmp_path / "in.mp4"
    both = ("-map", 0, "-map", 1, "-c", "copy", "-disposition:v:0", "attached_pic")
    ffmpeg("-i", cover, "-i", clip, *both, source)
    summary = simplify(source, output := tmp_path / f"out{suffix}")
    assert (summary.details["frames"], summary.warnings) == (12, ())
    [kept] = [s["index"] for s in probe(output)["streams"] if s["disposition"]["attached_pic"]]
    image = ffmpeg("-i", output, "-map", f"0:{kept}", "-c", "copy", "-f", "rawvideo", "-")
    assert image == cover.read_bytes()


def test_a_second_video_is_copied(tmp_path):
    source = make(tmp_path / "in.mp4", *scene("96x64", 3), "-map", 0, "-map", 1)
    summary = simplify(source, output := tmp_path / "out.mkv")
    assert warned(summary, "video stream 1", "copied")
    second = [ffmpeg("-i", path, "-map", "0:1", "-f", "rawvideo", "-") for path in (source, output)]
    assert second[0] == second[1]


@pytest.mark.parametrize("suffix", [".mov", ".mp4", ".mkv"])
def test_timecode(tmp_path, suffix):
    source = make(tmp_path / "in.mov", "-timecode", "01:02:03:04")
    simplify(source, output := tmp_path / f"out{suffix}")
    tags = {key.lower(): value for key, value in video_of(output)["tags"].items()}
    assert tags["timecode"] == "01:02:03:04"


def test_a_tag_that_is_not_utf8_passes_through(tmp_path):
    source = make(tmp_path / "in.avi", "-metadata", "title=caf\udce9")
    simplify(source, output := tmp_path / "out.mkv")
    assert b"caf\xe9" in output.read_bytes()


def bitmap_cues():
    """Two Blu-ray subtitles, each a white square that stays until it is replaced."""
    square = (b"\1" * 8 + b"\0\0") * 8
    segments = {
        0x16: struct.pack(">HHBHBBBBHBBHH", 64, 48, 16, 0, 0x80, 0, 0, 1, 0, 0, 0, 4, 4),
        0x17: struct.pack(">BBHHHH", 1, 0, 4, 4, 8, 8),
        0x14: bytes([0, 0, 1, 235, 128, 128, 255]),
        0x15: struct.pack(">HBBBHHH", 0, 0, 0xC0, 0, len(square) + 4, 8, 8) + square,
        0x80: b"",
    }
    return b"".join(
        struct.pack(">2sIIBH", b"PG", tick, 0, kind, len(body)) + body
        for tick in (9000, 27000)
        for kind, body in segments.items()
    )


@pytest.mark.parametrize(
    ("name", "codec", "suffix"),
    [
        ("in.m2ts", "copy", ".mts"),
        ("in.ts", "dvbsub", ".mkv"),
        ("in.mkv", "dvdsub", ".mp4"),  # The cues claim to last for weeks.
        ("in.vob", "dvdsub", ".mp4"),  # The cues have no length.
    ],
)
def test_bitmap_subtitles(tmp_path, name, codec, suffix):
    (cues := tmp_path / "cues.sup").write_bytes(bitmap_cues())
    source = make(tmp_path / name, "-i", cues, "-map", 0, "-map", 1, "-c:s", codec)
    simplify(source, output := tmp_path / f"out{suffix}")
    shown = [
        [cue["num_rects"] for cue in probe(path, "-select_streams", "s", "-show_frames")["frames"]]
        for path in (source, output)
    ]
    assert shown[0] == shown[1]
    assert sum(shown[1]) == 2


def test_klv_is_kept_in_ts_and_named_elsewhere(clip, tmp_path):
    record = bytes.fromhex("060e2b34020b01010e01030101000000 03 410101")
    with av.open(clip) as plain, av.open(source := tmp_path / "in.ts", "w") as file:
        video, packet = file.add_stream_from_template(plain.streams.video[0]), av.Packet(record)
        packet.stream, packet.time_base = file.add_data_stream("klv"), Fraction(1, 25)
        packet.pts = packet.dts = 0
        for each in [packet, *(frame for frame in plain.demux(video=0) if frame.size)]:
            each.stream = each.stream if each is packet else video
            file.mux(each)
    simplify(source, output := tmp_path / "out.ts")
    with av.open(output) as file:
        assert [bytes(packet) for packet in file.demux(data=0) if packet.size] == [record]
    assert warned(simplify(source, tmp_path / "out.m2ts"), "klv", "dropped")
