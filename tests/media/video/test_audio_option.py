"""`--audio`."""

import pytest

from streamlev import InputError
from tests.support.videos import make, needs_ffmpeg, probe, simplify

pytestmark = needs_ffmpeg

HISS = ("-f", "lavfi", "-i", "anoisesrc=r=44100:d=2", "-c:a", "flac")


def sound_in(path):
    return [stream for stream in probe(path)["streams"] if stream["codec_type"] == "audio"]


@pytest.mark.parametrize(
    ("audio", "suffix", "codec"),
    [
        ("OPUS:48k", ".mp4", "opus"),
        ("opus:48k", ".webm", "opus"),
        ("aac:48k", ".mkv", "aac"),
        ("aac:48k", ".mov", "aac"),
        ("ac3:48k", ".ts", "ac3"),
        ("ac3:48k", ".avi", "ac3"),
    ],
)
def test_sound_is_encoded_at_the_rate_asked_for(audio, suffix, codec, tmp_path):
    source, output = make(tmp_path / "in.mkv", *HISS, frames=50), tmp_path / f"out{suffix}"
    summary = simplify(source, output, audio=audio)
    assert [stream["codec_name"] for stream in sound_in(output)] == [codec]
    packets = probe(output, "-select_streams", "a", "-show_packets")["packets"]
    assert sum(8 * int(packet["size"]) for packet in packets) == pytest.approx(96_000, rel=0.3)
    assert not [warning for warning in summary.warnings if "audio" in warning]


@pytest.mark.parametrize(
    ("audio", "name", "codecs"),
    [("none", "a.mp4", []), ("none", "a.y4m", []), ("copy", "a.mkv", ["flac"])],
)
def test_sound_is_dropped_or_copied_without_a_warning(audio, name, codecs, tmp_path):
    summary = simplify(make(tmp_path / "in.mkv", *HISS), tmp_path / name, audio=audio)
    assert [stream["codec_name"] for stream in sound_in(tmp_path / name)] == codecs
    assert not [warning for warning in summary.warnings if "audio" in warning]


@pytest.mark.parametrize(
    ("audio", "name", "channels", "cause"),
    [
        ("opis", "a.mkv", 2, "opus"),
        ("aac:fast", "a.mkv", 2, "aac:128k"),
        ("flac:96k", "a.mkv", 2, "without a bit rate"),
        ("aac", "a.webm", 2, "WebM cannot hold aac sound; choose opus"),
        ("aac", "a.y4m", 2, "Y4M cannot hold aac"),
        ("opus:9000k", "a.mkv", 2, "opus cannot encode .* at 9000k"),
        ("ac3", "a.mkv", 8, "ac3 cannot encode .* 7.1"),
    ],
)
def test_what_cannot_be_met_is_refused_before_any_work(audio, name, channels, cause, tmp_path):
    source, stages = make(tmp_path / "in.mkv", *HISS, "-ac", channels), []
    with pytest.raises(InputError, match=cause):
        simplify(source, tmp_path / name, audio=audio, progress=lambda *step: stages.append(step))
    assert not stages
