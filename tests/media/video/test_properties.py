"""Geometry, colour and fields."""

import av
import numpy as np
import pytest

from streamlev import Recipe
from streamlev.media.video import matroska
from streamlev.media.video.planes import to_planes
from streamlev.media.video.read.reader import VideoReader
from tests.support.video_judge import account, unexplained
from tests.support.videos import (
    FASTEST,
    UNCHANGED,
    ffmpeg,
    frames_of,
    make,
    needs_ffmpeg,
    pictures_of,
    probe,
    simplify,
    verify,
    video_of,
    warned,
)

pytestmark = needs_ffmpeg

HDR10 = (
    *("-pix_fmt", "yuv420p10le", "-c:v", "libx265", "-color_primaries", "bt2020"),
    *("-color_trc", "smpte2084", "-colorspace", "bt2020nc", "-x265-params"),
    "log-level=none:chromaloc=2:max-cll=1000,400:"
    "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)",
)
HALF_CLEAR = ("-vf", "format=yuva444p,geq=lum='lum(X,Y)':a='255*gt(X,30)'")


def assert_arrives_whole(source, output, **options):
    summary = simplify(source, output, **options)
    assert summary.warnings == ()
    assert unexplained(account(source), account(output), ()) == {}


def turned(clip, path, degrees, hflip=False):
    with av.open(clip) as source, av.open(path, "w") as output:
        stream = output.add_stream_from_template(source.streams.video[0])
        stream.set_display_rotation(degrees, hflip=hflip)
        for packet in source.demux(video=0):
            if packet.size:
                packet.stream = stream
                output.mux(packet)
    return path


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize(("degrees", "hflip"), [(90, False), (0, True), (270, True)])
def test_rotation_and_flips(clip, tmp_path, suffix, degrees, hflip):
    source = turned(clip, tmp_path / "in.mp4", degrees, hflip)
    simplify(source, output := tmp_path / f"out{suffix}")
    matrices = [video_of(path)["side_data_list"][0]["displaymatrix"] for path in (source, output)]
    assert matrices[0] == matrices[1]


@pytest.mark.parametrize("suffix", [".ts", ".y4m"])
def test_a_rotation_that_cannot_be_kept_is_named(clip, tmp_path, suffix):
    source = turned(clip, tmp_path / "in.mp4", 90)
    assert warned(simplify(source, tmp_path / f"out{suffix}"), "rotation")


@pytest.mark.parametrize(
    ("suffix", "codec"), [(".mp4", "x264"), (".mkv", "ffv1"), (".webm", "vp9"), (".y4m", None)]
)
def test_the_pixel_aspect_ratio(tmp_path, suffix, codec):
    source = make(tmp_path / "in.mkv", "-vf", "setsar=32/27", "-metadata:s:v", "title=Wide ")
    simplify(source, output := tmp_path / f"out{suffix}", codec=codec)
    assert video_of(output)["sample_aspect_ratio"] == "32:27"
    assert suffix != ".mkv" or video_of(output)["tags"]["title"] == "Wide "


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_a_stereo_layout(tmp_path, suffix):
    source = make(tmp_path / "in.mkv", "-metadata:s:v", "stereo_mode=top_bottom", frames=3)
    simplify(source, output := tmp_path / f"out{suffix}")
    assert video_of(output)["side_data_list"] == video_of(source)["side_data_list"]


@pytest.mark.parametrize("size", ["65x49", "1x1", "3x2"])
@pytest.mark.parametrize("codec", ["x264", "vp9", "ffv1"])
def test_odd_sizes(tmp_path, codec, size):
    source, output = make(tmp_path / "in.y4m", size=size, frames=4), tmp_path / "out.mkv"
    summary = simplify(source, output, codec=codec)
    assert "{width}x{height}".format(**video_of(output)) == size
    assert warned(summary, "yuv444p") == (codec == "x264")
    assert codec != "ffv1" or verify(source, output).passed


@pytest.fixture
def resizing(tmp_path):
    parts = [
        make(tmp_path / f"{n}.h264", size=size, frames=7).read_bytes()
        for n, size in enumerate(["64x48", "96x64", "64x48"])
    ]
    (path := tmp_path / "in.h264").write_bytes(b"".join(parts))
    return path


@pytest.mark.parametrize(
    ("suffix", "codec"), [(".mp4", "x264"), (".mp4", "x265"), (".ts", "x264"), (".webm", "vp9")]
)
def test_a_change_of_size_is_followed(resizing, tmp_path, suffix, codec):
    output = tmp_path / f"out{suffix}"
    lossless = {"x264": {"qp": 0}, "x265": {"x265-params": "lossless=1"}, "vp9": {"lossless": 1}}
    simplify(resizing, output, codec=codec, encoder_options=FASTEST[codec] | lossless[codec])
    assert [frame["width"] for frame in frames_of(output)] == [64] * 7 + [96] * 7 + [64] * 7
    assert verify(resizing, output).passed


@pytest.mark.parametrize(("suffix", "codec"), [(".mkv", "ffv1"), (".y4m", None)])
def test_a_change_of_size_is_scaled_away_where_it_must_be(resizing, tmp_path, suffix, codec):
    summary = simplify(resizing, output := tmp_path / f"out{suffix}", codec=codec)
    assert warned(summary, "96x64", "scaled")
    assert verify(resizing, output).passed


PIXEL_FORMATS = [
    *("yuv420p", "yuv411p", "yuv422p10le", "yuv444p16be", "yuva420p", "nv12", "uyvy422"),
    *("gray", "gray16be", "ya8", "monob", "rgb24", "bgra", "rgb48be", "gbrp10le", "pal8"),
]


@pytest.mark.parametrize("pixel_format", PIXEL_FORMATS)
def test_ffv1_keeps_every_sample_of_every_pixel_format(tmp_path, pixel_format):
    options = (*HALF_CLEAR, "-pix_fmt", pixel_format, "-c:v", "rawvideo")
    source = make(tmp_path / "in.nut", *options, frames=3)
    same = tmp_path / "same.mkv"
    assert simplify(source, same, UNCHANGED, codec="ffv1").warnings == ()
    shown_as = {"pal8": "bgra", "monob": "gray"}.get(pixel_format, pixel_format)
    assert pictures_of(same, shown_as) == pictures_of(source, shown_as)
    assert verify(source, same).passed
    simplify(source, output := tmp_path / "out.y4m")
    assert verify(source, output).passed


@pytest.mark.parametrize("colour_range", ["unspecified", "tv"])
def test_grey_keeps_its_contrast_in_x264(tmp_path, colour_range):
    options = ("-pix_fmt", "gray", "-color_range", colour_range, "-c:v", "ffv1")
    source, output = make(tmp_path / "in.mkv", *options, frames=2), tmp_path / "out.mp4"
    assert warned(simplify(source, output, UNCHANGED, crf=0), "gray", "yuv420p")
    assert (video_of(output).get("color_range") == "pc") == (colour_range != "tv")
    with VideoReader(source) as before, VideoReader(output) as after:
        assert np.array_equal(to_planes(before.first_frame)[0], to_planes(after.first_frame)[0])


def test_rgb_is_converted_for_x264_with_its_colours_intact(tmp_path):
    source = make(tmp_path / "in.mov", "-pix_fmt", "rgb24", "-c:v", "png", frames=2)
    summary = simplify(source, output := tmp_path / "out.mp4", UNCHANGED, crf=0)
    assert warned(summary, "rgb24", "yuv444p")
    before, after = (
        np.frombuffer(ffmpeg("-i", path, "-pix_fmt", "rgb24", "-f", "rawvideo", "-"), np.uint8)
        for path in (source, output)
    )
    assert np.abs(before.astype(int) - after).max() <= 3


@pytest.mark.parametrize(
    ("suffix", "codec"), [(".mp4", "x264"), (".mkv", "ffv1"), (".webm", "vp9")]
)
def test_full_range_and_colour_tags(tmp_path, suffix, codec):
    tags = ("-color_primaries", "bt470bg", "-color_trc", "iec61966-2-1", "-colorspace", "bt470bg")
    source = make(tmp_path / "in.mkv", "-pix_fmt", "yuvj420p", *tags, frames=3)
    assert_arrives_whole(source, tmp_path / f"out{suffix}", codec=codec)


@pytest.mark.parametrize(
    ("suffix", "codec"), [(".mp4", None), (".ts", None), (".mkv", "ffv1"), (".webm", None)]
)
def test_hdr10(tmp_path, suffix, codec):
    source = make(tmp_path / "in.mp4", *HDR10, "-output_ts_offset", 1, size="64x64", frames=3)
    assert_arrives_whole(source, output := tmp_path / f"out{suffix}", codec=codec)
    assert video_of(output)["chroma_location"] == "topleft"


def with_sei(source, path, nal_header, payload):
    """The raw stream with a registered user-data message before its first slice."""
    sei = b"\0\0\0\1" + nal_header + bytes([4, len(payload)]) + payload + b"\x80"
    data = source.read_bytes()
    first_slice = data.index(b"\0\0\1\x65" if source.suffix == ".h264" else b"\0\0\1\x28")
    path.write_bytes(data[:first_slice] + sei + data[first_slice:])
    return path


def test_dynamic_hdr_is_named_when_lost(tmp_path):
    plain = make(tmp_path / "plain.hevc", *HDR10, size="64x64", frames=2)
    hdr10_plus = bytes.fromhex("b5003c0001040140") + b"\x11" * 10 + b"\x10\x01\x01" + b"\x01" * 40
    source = with_sei(plain, tmp_path / "in.hevc", b"\x4e\x01", hdr10_plus)
    assert warned(simplify(source, tmp_path / "out.mp4"), "HDR10+")


def test_closed_captions_are_kept_or_named(tmp_path):
    caption = b"\xb5\x00\x31GA94\x03\x41\xff" + b"\xfc\xc8\xe9" + b"\xff"
    source = with_sei(make(tmp_path / "plain.h264"), tmp_path / "in.h264", b"\x06", caption)
    output = tmp_path / "out.mp4"
    assert simplify(source, output).warnings == ()
    with VideoReader(output) as reader:
        assert bytes(reader.first_frame.side_data["A53_CC"]) == b"\xfc\xc8\xe9"
    assert warned(simplify(source, tmp_path / "out.mkv", codec="ffv1"), "closed captions")


@pytest.mark.parametrize("suffix", [".webm", ".mov", ".mkv"])
def test_alpha_is_kept_by_default(tmp_path, suffix):
    source = make(
        tmp_path / "in.mkv", *HALF_CLEAR, "-pix_fmt", "yuva420p", "-c:v", "ffv1", frames=3
    )
    simplify(source, output := tmp_path / f"out{suffix}")
    decoder = () if suffix == ".mov" else ("-c:v", "libvpx-vp9")
    rgba = ffmpeg(*decoder, "-i", output, "-pix_fmt", "rgba", "-f", "rawvideo", "-")
    alpha = np.frombuffer(rgba, np.uint8).reshape(3, 48, 64, 4)[..., 3]
    assert alpha[..., :24].max() < 8
    assert alpha[..., 40:].min() > 247
    assert warned(simplify(output, tmp_path / "opaque.mp4"), "alpha")


def test_a_gif_with_few_colours_comes_out_the_same(tmp_path):
    palette = f"{HALF_CLEAR[1]},split[a][b];[a]palettegen=64[p];[b][p]paletteuse"
    source = make(tmp_path / "in.gif", "-vf", palette, rate=10, frames=4)
    output = tmp_path / "out.gif"
    assert simplify(source, output, UNCHANGED).warnings == ()
    assert pictures_of(output) == pictures_of(source)
    assert probe(output)["format"]["duration"] == probe(source)["format"]["duration"]


@pytest.mark.parametrize("top_first", [0, 1])
@pytest.mark.parametrize(
    ("suffix", "codec"), [(".ts", "x264"), (".mkv", "ffv1"), (".mov", "prores"), (".y4m", None)]
)
def test_the_field_order(tmp_path, suffix, codec, top_first):
    source = make(tmp_path / "in.mpg", "-c:v", "mpeg2video", "-flags", "+ildct", "-top", top_first)
    simplify(source, output := tmp_path / f"out{suffix}", codec=codec)
    flags = {(frame["interlaced_frame"], frame["top_field_first"]) for frame in frames_of(output)}
    assert flags == {(1, top_first)}
    assert codec not in ("ffv1", None) or verify(source, output).passed


def test_each_field_is_leveled_with_its_own_kind(tmp_path):
    """Flat fields that differ from each other have nothing to level; as frames they would blur."""
    stripes = ("-vf", "geq=lum='60+100*mod(Y,2)':cb=128:cr=128,setfield=tff")
    source, output = make(tmp_path / "in.y4m", *stripes, frames=3), tmp_path / "out.y4m"
    simplify(source, output, Recipe(sigma=2))
    assert pictures_of(output) == pictures_of(source)


def test_an_encoder_with_no_interlaced_mode_is_named(tmp_path):
    source = make(tmp_path / "in.y4m", "-vf", "setfield=tff", frames=3)
    assert warned(simplify(source, tmp_path / "out.webm"), "interlaced")


def test_a_margin_that_the_stream_crops_stays_out(tmp_path):
    source = make(tmp_path / "in.mp4", "-bsf:v", "h264_metadata=crop_left=2:crop_bottom=6")
    simplify(source, output := tmp_path / "out.mkv", UNCHANGED, codec="ffv1")
    assert (video_of(output)["width"], video_of(output)["height"]) == (62, 42)
    assert pictures_of(output) == pictures_of(source, decoder=("-flags", "unaligned"))


@pytest.mark.parametrize("mode", ["left_right", "top_bottom"])
def test_stereo_views_keep_their_shape_in_matroska(tmp_path, mode):
    source = make(tmp_path / "in.mkv", "-vf", "setsar=2", "-metadata:s:v", f"stereo_mode={mode}")
    assert_arrives_whole(source, output := tmp_path / "out.mkv")
    assert video_of(output)["sample_aspect_ratio"] == "2:1"


def test_a_cropped_track_keeps_its_shape_in_matroska(tmp_path):
    source = make(tmp_path / "in.mkv", "-vf", "setsar=2", "-write_crc32", 0)
    # FFmpeg's tools cannot crop a track, so PixelCropLeft takes the place of DisplayUnit.
    source.write_bytes(source.read_bytes().replace(b"\x54\xb2\x81\x03", b"\x54\xcc\x81\x10", 1))
    summary = simplify(source, output := tmp_path / "out.mkv")
    assert summary.warnings == ()
    with av.open(source) as before, av.open(output) as after:
        old, new = before.streams.video[0], after.streams.video[0]
        assert old.sample_aspect_ratio == new.sample_aspect_ratio != 2
        assert matroska.HiddenProperties.of(new).presentation


def test_mp4_states_a_limited_range_that_is_the_only_colour_tag(tmp_path):
    simplify(make(tmp_path / "in.mpg"), output := tmp_path / "out.mp4")
    assert video_of(output)["color_range"] == "tv"


def test_the_advice_for_an_odd_size_works(tmp_path):
    source = make(tmp_path / "in.gif", size="63x47", frames=2)
    summary = simplify(source, tmp_path / "first.mp4")
    assert warned(summary, "--codec vp9 --encoder-option pix_fmt=yuv420p")
    options = {"codec": "vp9", "encoder_options": {"pix_fmt": "yuv420p"}}
    simplify(source, output := tmp_path / "second.mp4", **options)
    assert video_of(output)["pix_fmt"] == "yuv420p"


@pytest.mark.parametrize("depth", ["half", "float"])
@pytest.mark.parametrize("brightest", [1, 4])
def test_floats_beyond_white_are_named_as_clipped(tmp_path, depth, brightest):
    ramp = np.tile(np.linspace(0, brightest, 64, dtype=np.float32), (3, 48, 1))
    (raw := tmp_path / "in.raw").write_bytes(ramp.tobytes())
    as_floats = ("-f", "rawvideo", "-pix_fmt", "gbrpf32le", "-s", "64x48", "-i", raw)
    ffmpeg(*as_floats, "-format", depth, source := tmp_path / "in.exr")
    for name, codec in (("out.mp4", "x265"), ("out.mkv", "ffv1")):
        summary = simplify(source, output := tmp_path / name, UNCHANGED, codec=codec, fps=25)
        assert warned(summary, "above 1", "clipped") == (brightest > 1)
        assert warned(summary, "cannot hold the pixel format")
        assert not warned(summary, "odd size")
        assert not warned(summary, "keeps it")
    kept = np.frombuffer(ffmpeg("-i", output, "-f", "rawvideo", "-"), "<u2") / 65535
    assert kept == pytest.approx(ramp.clip(0, 1).ravel(), abs=0.001)
