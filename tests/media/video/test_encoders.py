"""Codecs, containers and their options."""

import pytest

from streamlev import InputError, Recipe
from streamlev.media.video import codecs
from streamlev.settings.encoding import CODECS, Encoding
from tests.support.videos import make, needs_ffmpeg, probe, simplify, video_of

pytestmark = needs_ffmpeg

NAMES = {"x264": "h264", "x265": "hevc"}
PAIRS = sorted(
    {
        (container.muxer, codec): (suffix, codec)
        for suffix, container in reversed(codecs.CONTAINERS.items())
        for codec in container.codecs
        if codec in CODECS
    }.values()
)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return make(tmp_path_factory.mktemp("source") / "in.y4m", size="64x64", frames=10)


@pytest.mark.parametrize(("suffix", "codec"), PAIRS)
def test_each_codec_in_each_container_that_holds_it(source, tmp_path, capfd, suffix, codec):
    output = tmp_path / f"out{suffix}"
    simplify(source, output, Recipe(max_error=0, radius=0, segment=4), codec=codec)
    assert capfd.readouterr() == ("", "")
    [stream] = probe(output, "-show_streams", "-count_frames")["streams"]
    assert (stream["codec_name"], stream["nb_read_frames"]) == (NAMES.get(codec, codec), "10")


@pytest.mark.parametrize(("suffix", "name"), [(".mp4", "h264"), (".mkv", "h264"), (".webm", "vp9")])
def test_default_codecs(source, tmp_path, suffix, name):
    simplify(source, output := tmp_path / f"out{suffix}")
    assert video_of(output)["codec_name"] == name


def test_mp4_starts_fast_and_hevc_is_tagged_for_apple(source, tmp_path):
    simplify(source, output := tmp_path / "out.mp4", Recipe(segment=4), codec="hevc")
    assert video_of(output)["codec_tag_string"] == "hvc1"
    assert output.read_bytes().index(b"moov") < output.read_bytes().index(b"mdat")


def test_crf_and_options_reach_the_encoder(source, tmp_path):
    options = {"x264-params": "ref=2", "pix_fmt": "yuv422p", "g": 7}
    simplify(source, output := tmp_path / "out.mp4", crf=17.5, encoder_options=options)
    assert video_of(output)["pix_fmt"] == "yuv422p"
    for setting in (b" crf=17.5 ", b" ref=2 ", b" keyint=7 "):
        assert setting in output.read_bytes()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.mp4", {"codec": "x266"}, "unknown codec 'x266'.*Choices: x264, x265, av1"),
        ("out.webm", {"codec": "x264"}, "WebM cannot hold x264; choose vp9 or av1"),
        ("out.mp4", {"codec": "prores"}, r"MP4 cannot hold prores.*\.mov"),
        ("out.y4m", {"codec": "ffv1"}, "drop --codec"),
        ("out.xyz", {}, r"must end in one of \.mkv"),
        ("out.mp4", {"crf": 70}, "from 0 to 51"),
        ("out.mkv", {"codec": "ffv1", "crf": 20}, "takes no --crf"),
        ("out.mp4", {"encoder_options": {"presett": "slow"}}, "Did you mean 'preset'"),
        ("out.mp4", {"encoder_options": {"preset": "slw"}}, "Did you mean 'slow'"),
        ("out.mp4", {"encoder_options": {"x264-params": "nope=1"}}, "refuses .*nope"),
        ("out.mp4", {"codec": "x265", "encoder_options": {"x265-params": "nope=1"}}, "nope"),
        ("out.mp4", {"codec": "av1", "encoder_options": {"svtav1-params": "nope=1"}}, "nope"),
        ("out.mp4", {"encoder_options": {"pix_fmt": "rgb24"}}, "Choices: yuv420p"),
    ],
)
def test_a_bad_choice_is_refused_before_any_work(source, tmp_path, capfd, name, options, message):
    stages = []
    with pytest.raises(InputError, match=message):
        simplify(source, tmp_path / name, **options, progress=lambda *call: stages.append(call))
    assert (stages, list(tmp_path.iterdir()), capfd.readouterr().err) == ([], [], "")


def test_encoder_options_are_read_from_flags_and_tables():
    assert Encoding(encoder_option=("a=b=c", "d=")).encoder_option == {"a": "b=c", "d": ""}
    assert Encoding(encoder_option={"a": True, "b": 2}).encoder_option == {"a": "1", "b": "2"}
    with pytest.raises(InputError, match="KEY=VALUE"):
        Encoding(encoder_option="preset")
