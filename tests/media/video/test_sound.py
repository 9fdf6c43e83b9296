"""Sound that changes, has gaps or has many channels, and the read-back that guards it."""

import re

import av
import numpy as np
import pytest

from streamlev import StreamlevError
from streamlev.media.video.mux.relay import Relay
from tests.support.sound import (
    RATE,
    assert_in_sync,
    channels_of,
    join,
    record,
    tones_for,
    tones_in,
    write_tones,
)
from tests.support.videos import (
    TONE,
    ffmpeg,
    make,
    needs_ffmpeg,
    probe,
    simplify,
    slow,
    sound_of,
    warned,
)

pytestmark = needs_ffmpeg

LABELLED = [
    *("mono", "stereo", "2.1", "3.0", "3.0(back)", "4.0", "quad", "quad(side)", "3.1", "4.1"),
    *("5.0", "5.0(side)", "5.1", "5.1(side)", "6.0", "6.0(front)", "hexagonal"),
    *("6.1", "6.1(back)", "6.1(front)", "7.0", "7.0(front)", "7.1", "7.1(wide)", "7.1(wide-side)"),
]
UNLABELLED = ["3 channels", "4 channels", "8 channels"]
_BESIDE_CENTRE = {"6.0(front)", "6.1(front)", "7.0(front)", "7.1(wide)", "7.1(wide-side)"}
_BACK_CENTRE = {"6.0", "hexagonal", "6.1", "6.1(back)"}
# The layouts for which a container has no codec.
REMIXED = {
    ".mkv": set(),
    ".mov": set(),
    ".avi": set(),
    ".mp4": set(),
    ".webm": _BESIDE_CENTRE,
    ".ts": _BESIDE_CENTRE,
    ".m2ts": _BESIDE_CENTRE | _BACK_CENTRE,
    ".3gp": _BESIDE_CENTRE | _BACK_CENTRE | {"4.1"},
    ".flv": _BESIDE_CENTRE | _BACK_CENTRE | {"4.1"},
}


def assert_channels_kept(layout, found, *, is_remixed, has_only_aac=False):
    tones = tones_for(layout)
    assert sorted(heard for _, heard in found if heard) == sorted([tone] for tone in tones), layout
    if is_remixed and has_only_aac:
        return  # Versions of FFmpeg disagree on the order of AAC's unusual layouts.
    if is_remixed or layout in UNLABELLED:
        assert [heard for _, heard in found] == [[tone] for tone in tones], layout
        return
    names = [name for name, _ in found]
    if names[0] == "NONE":
        usual = {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}[len(names)]
        names = [channel.name for channel in av.AudioLayout(usual).channels]
    wanted = [channel.name for channel in av.AudioLayout(layout).channels]
    places = {heard[0]: name for name, (_, heard) in zip(names, found, strict=True) if heard}
    # A single pair of surround speakers goes by either name.
    alias = {} if {"SL", "BL"} <= set(wanted) else {"SL": "BL", "SR": "BR"}
    assert [alias.get(places[tone], places[tone]) for tone in tones] == [
        alias.get(name, name) for name in wanted
    ], layout


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        *(("pcm_s16le.mov", suffix) for suffix in REMIXED),
        # MP4 takes FLAC, but not its channel mask, and MOV does not take it at all.
        ("flac.mkv", ".mp4"),
        slow("flac.mkv", ".mov"),
    ],
)
def test_every_channel_keeps_its_position(tmp_path, name, suffix):
    layouts = LABELLED + UNLABELLED * name.endswith(".mov")
    # Older demuxers read one sound track of FLV.
    batches = [[each] for each in layouts] if suffix == ".flv" else [layouts]
    for number, batch in enumerate(batches):
        source = write_tones(tmp_path / name, name.partition(".")[0], batch)
        summary = simplify(source, output := tmp_path / f"{number}{suffix}")
        for index, (layout, found) in enumerate(zip(batch, channels_of(output), strict=True), 1):
            is_remixed = warned(summary, f"audio stream {index} ", "remixed")
            assert is_remixed == (layout in REMIXED[suffix]), layout
            has_only_aac = suffix in (".3gp", ".flv")
            assert_channels_kept(layout, found, is_remixed=is_remixed, has_only_aac=has_only_aac)


@pytest.mark.parametrize("suffix", [".mp4", ".webm", ".mkv"])
def test_sixteen_channels_stay_apart(tmp_path, suffix):
    source = write_tones(tmp_path / "in.mov", "pcm_s16le", ["16 channels"])
    simplify(source, output := tmp_path / f"out{suffix}")
    assert_channels_kept("16 channels", channels_of(output)[0], is_remixed=True)


def test_sixteen_channels_are_named_where_they_must_be_dropped(tmp_path):
    source = write_tones(tmp_path / "in.mov", "pcm_s16le", ["16 channels"])
    assert warned(simplify(source, tmp_path / "out.ts"), "audio stream 1", "dropped")


def changing(folder, *parts):
    """A broadcast of 1 s parts on one clock. Each is a codec, a number of channels and a rate."""
    return join(
        folder / "in.ts",
        *(
            record(
                folder / f"{n}.ts",
                *("-c:v", "libx264", "-c:a", *codec.split()),
                seconds=1,
                flashes=[0.4],
                channels=channels,
                rate=rate,
                start=1 + n,
            )
            for n, (codec, channels, rate) in enumerate(parts)
        ),
    )


STEREO, SURROUND = ("aac", 2, RATE), ("aac", 6, RATE)


@pytest.mark.parametrize(
    ("parts", "suffix", "outcome"),
    [
        ((STEREO, SURROUND), ".mp4", "converted"),
        ((SURROUND, STEREO, SURROUND), ".mkv", "converted"),
        ((STEREO, SURROUND), ".ts", "copied"),
        slow((STEREO, ("aac", 2, 32_000)), ".mp4", "converted"),
        ((("aac", 1, 24_000), STEREO), ".webm", "converted"),
        slow((STEREO, ("aac -profile:a aac_main", 2, RATE)), ".mkv", "converted"),
        ((("ac3", 2, RATE), ("ac3", 6, RATE)), ".mkv", "copied"),
        slow((("mp2", 2, RATE), ("mp2", 2, 32_000)), ".mkv", "converted"),
        slow((("mp2", 2, RATE), ("ac3", 6, RATE)), ".mkv", "converted"),
        ((("ac3", 2, RATE), STEREO), ".mp4", "converted"),
    ],
)
def test_a_change_of_setup_is_named_and_all_of_the_sound_plays(tmp_path, parts, suffix, outcome):
    summary = simplify(changing(tmp_path, *parts), output := tmp_path / f"out{suffix}")
    [time] = re.findall(r"at 0:(\S+), it changes from", " ".join(summary.warnings))
    assert float(time) == pytest.approx(1, abs=0.05)
    assert warned(summary, "audio stream 1", outcome)
    assert_in_sync(output, [0.4 + n for n in range(len(parts))])


def test_each_part_of_a_changing_track_keeps_its_channels(tmp_path):
    parts = [write_tones(tmp_path / f"{n}.ts", "aac", [n], seconds=1) for n in ("stereo", "5.1")]
    simplify(join(tmp_path / "in.ts", *parts), output := tmp_path / "out.mp4")
    samples = np.frombuffer(ffmpeg("-i", output, "-f", "f32le", "-"), np.float32).reshape(-1, 6)
    first, second = (tones_in(samples[at : at + RATE // 10]) for at in (RATE // 2, 3 * RATE // 2))
    assert first == [[300], [500], [], [], [], []]
    assert second == [[tone] for tone in tones_for("5.1")]


def test_one_corrupt_header_is_not_a_change_of_setup(tmp_path):
    source = record(tmp_path / "in.ts", "-c:a", "aac", channels=2)
    data = source.read_bytes()
    at = data.index(b"\xff\xf1\x4c\x80", len(data) // 2) + 2
    source.write_bytes(data[:at] + b"\x44" + data[at + 1 :])  # It now says 88.2 kHz.
    assert simplify(source, tmp_path / "out.mkv").warnings == ()


@pytest.mark.parametrize(("start", "flashes"), [(None, [0.4, 1.4]), (1.2, [0.2])])
def test_a_new_codec_header_in_flv_is_followed(tmp_path, start, flashes):
    codecs = ("-c:v", "libx264", "-c:a", "aac")
    first, second = (
        record(tmp_path / f"{n}.flv", *codecs, seconds=1, flashes=[0.4], start=n, **setup)
        for n, setup in ((1, {"channels": 2}), (2, {"rate": 32_000}))
    )
    (source := tmp_path / "in.flv").write_bytes(first.read_bytes() + second.read_bytes()[13:])
    summary = simplify(source, output := tmp_path / "out.mkv", start=start)
    assert warned(summary, "aac mono at 32000 Hz", "converted")
    assert_in_sync(output, flashes)


def test_an_excerpt_after_a_change_is_copied_under_its_own_header(tmp_path):
    source = changing(tmp_path, STEREO, SURROUND)
    output = tmp_path / "out.mkv"
    assert simplify(source, output, start=1.2).warnings == ()
    with av.open(output) as file:
        assert file.streams.audio[0].codec_context.channels == 6
    assert_in_sync(output, [0.2])


@pytest.mark.parametrize(
    ("codec", "suffix", "is_filled"),
    [
        ("pcm_alaw", ".mov", True),
        ("pcm_alaw", ".avi", True),
        slow("pcm_alaw", ".mp4", True),
        slow("pcm_s24le", ".webm", True),
        ("ac3", ".avi", True),
        slow("pcm_s16le", ".mkv", False),
        ("aac", ".mp4", False),
    ],
)
def test_sound_is_in_sync_after_a_dropout(tmp_path, codec, suffix, is_filled):
    rate = 8000 if codec == "pcm_alaw" else RATE
    whole = record(tmp_path / "whole.mkv", "-c:a", codec, flashes=[0.2, 1.6], rate=rate)
    dropout = "noise=drop='between(pts*tb,0.6,1.1)'"
    ffmpeg("-copyts", "-i", whole, "-c", "copy", "-bsf:a", dropout, source := tmp_path / "in.mkv")
    summary = simplify(source, output := tmp_path / f"out{suffix}")
    assert warned(summary, "filled with silence") == is_filled
    assert_in_sync(output, [0.2, 1.6], gapless=is_filled)
    assert is_filled or sound_of(output) == sound_of(source)


def test_one_corrupt_timestamp_does_not_move_the_sound_after_it(tmp_path):
    source = record(tmp_path / "in.mkv", "-c:a", "aac", "-write_crc32", 0)
    at = int(probe(source, "-select_streams", "a", "-show_packets")["packets"][9]["pos"])
    data = bytearray(source.read_bytes())
    data[at + 1] ^= 0x20  # After the track's number comes the block's time, which gains 8 s.
    source.write_bytes(data)
    summary = simplify(source, output := tmp_path / "out.mp4")
    assert warned(summary, "converted to aac")
    assert_in_sync(output, [1])


def test_filling_a_gap_changes_no_other_sample(tmp_path):
    gap = ("-f", "lavfi", "-i", "anoisesrc=r=8000:n=800:d=0.5,aselect='not(eq(n,2))'")
    source = make(tmp_path / "in.mkv", *gap, "-c:a", "pcm_s24le")
    simplify(source, output := tmp_path / "out.mov")
    before, after = (ffmpeg("-i", path, "-f", "s24le", "-") for path in (source, output))
    assert after == before[: 1600 * 3] + bytes(800 * 3) + before[1600 * 3 :]


def test_sound_that_starts_before_the_picture_is_cut_for_avi(tmp_path):
    late_picture = ("-vf", "trim=0.4", "-fps_mode", "passthrough", "-c:a", "pcm_s16le")
    summary = simplify(record(tmp_path / "in.mkv", *late_picture), output := tmp_path / "out.avi")
    assert warned(summary, "0.40 s before the first frame", "is cut")
    assert_in_sync(output, [0.6], gapless=True)


@pytest.mark.parametrize(("late", "start"), [(0.4, None), (0, 0.4)])
def test_avi_has_no_start_time_for_sound(tmp_path, late, start):
    in_long_packets = ("-af", f"atrim={late},asetnsamples=12000", "-c:a", "pcm_s16le")
    source = record(tmp_path / "in.mkv", *in_long_packets)
    simplify(source, output := tmp_path / "out.avi", start=start)
    assert_in_sync(output, [1 - (start or 0)], gapless=True)


@pytest.mark.parametrize(
    ("name", "codec"), [("in.wmv", "wmav2"), ("in.ogv", "libvorbis"), ("in.avi", "libmp3lame")]
)
def test_jitter_in_timestamps_is_not_taken_for_gaps(tmp_path, name, codec):
    source = record(tmp_path / name, "-c:a", codec, flashes=[0.2, 1.6], rate=22_050)
    summary = simplify(source, tmp_path / "out.m2ts")
    assert warned(summary, "converted to ac3")
    assert not warned(summary, "gaps")


@pytest.mark.parametrize("suffix", [".mp4", ".mov"])
def test_track_names_are_kept_without_a_warning(tmp_path, suffix):
    source = make(tmp_path / "in.mkv", *TONE, "-c:a", "aac", "-metadata:s:a", "title=Mic")
    for output in (tmp_path / f"out{suffix}", tmp_path / f"again{suffix}", tmp_path / "back.mkv"):
        assert simplify(source, source := output).warnings == ()
    assert probe(source)["streams"][1]["tags"]["title"] == "Mic"


def sabotage(monkeypatch, spoil):
    """Put a fault between the relay and the muxer, for the read-back to find."""
    carry = Relay.carry
    monkeypatch.setattr(Relay, "carry", lambda *args: filter(None, map(spoil, carry(*args))))


def cut_short(packet):
    return packet if packet.pts * packet.time_base < 1 else None


def delayed(packet):
    packet.pts = packet.dts = packet.pts + round(0.3 / packet.time_base)
    return packet


def garbled(packet):
    if packet.pts * packet.time_base > 1:
        packet.update(b"\x1f" * packet.size)
    return packet


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (cut_short, r"only 1\.0. s of its 2"),
        (garbled, "can be decoded"),
        (delayed, "ends at 0:02.3"),
    ],
)
def test_sound_that_is_worse_without_a_warning_is_an_error(tmp_path, monkeypatch, spoil, message):
    source = record(tmp_path / "in.mp4")
    sabotage(monkeypatch, spoil)
    with pytest.raises(StreamlevError, match=f"in.mp4: audio stream 1 .*{message}"):
        simplify(source, output := tmp_path / "out.mp4")
    assert not output.exists()


def test_another_stream_that_ends_early_is_named(tmp_path, monkeypatch):
    source = record(tmp_path / "in.mp4", "-map", 0, "-map", 0, "-bf", 0)
    sabotage(monkeypatch, cut_short)
    assert warned(simplify(source, tmp_path / "out.mkv"), "video stream 1", "to its end at 0:01.96")
