"""The encoders and containers that we write, and what each can hold."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import av

from streamlev.errors import InputError
from streamlev.media.video.planes import is_float


@dataclass(frozen=True)
class Codec:
    """A video codec that we write.

    Attributes:
        name: What `--codec` calls it.
        encoder: FFmpeg's encoder, or `None` for Y4M and GIF, which `y4m_gif` writes.
        matroska_id: Its codec ID in Matroska.
        options: Our defaults for the encoder.
        max_crf: The highest `--crf`, or `None` if it takes none.
        params: The FFmpeg option that passes settings to the encoder's own library.
        is_lossless: Whether every sample is kept.
        can_resize: Whether the frame size can change in mid-stream.
        can_interlace: Whether it records the field order.
        has_captions: Whether it carries closed captions.
        only_formats: The pixel formats to use, if not all that the encoder offers.
    """

    name: str
    encoder: str | None
    matroska_id: str = ""
    options: Mapping[str, str] = field(default_factory=dict)
    max_crf: int | None = None
    params: str | None = None
    is_lossless: bool = False
    can_resize: bool = False
    can_interlace: bool = False
    has_captions: bool = False
    only_formats: tuple[str, ...] | None = None

    @property
    def is_h26x(self) -> bool:
        return self.name in ("x264", "x265")

    @property
    def pixel_formats(self) -> list[str]:
        if self.only_formats or self.encoder is None:
            return list(self.only_formats or ())
        names = (known.name for known in av.Codec(self.encoder, "w").video_formats or ())
        # Few players show lossy RGB, or alpha in anything but VP9's 4:2:0 and ProRes.
        unplayable = ("gbr", "yuva") if self.max_crf else ()
        plain = [
            name for name in names if not name.startswith(("nv", "yuvj", "bayer", *unplayable))
        ]
        return [name for name in plain if not is_float(name)]


_Y4M_DEPTHS = ("", "9le", "10le", "12le", "14le", "16le")
_CODECS = (
    Codec(
        "x264",
        "libx264",
        "V_MPEG4/ISO/AVC",
        # Without this, x264's AVX-512 code gives different output from one run to the next.
        {"crf": "23", "x264-params": "cpu-independent=1"},
        max_crf=51,
        params="x264-params",
        can_resize=True,
        can_interlace=True,
        has_captions=True,
        # Grey is left out, as few H.264 decoders support it.
        only_formats=tuple(
            f"yuv{chroma}p{depth}" for depth in ("", "10le") for chroma in (420, 422, 444)
        ),
    ),
    Codec(
        "x265",
        "libx265",
        "V_MPEGH/ISO/HEVC",
        # info=0 leaves out x265's build and CPU details, which would differ between workers.
        {"crf": "25", "a53cc": "1", "x265-params": "log-level=none:info=0"},
        max_crf=51,
        params="x265-params",
        can_resize=True,
        has_captions=True,
    ),
    Codec(
        "av1",
        "libsvtav1",
        "V_AV1",
        {"crf": "32"},
        max_crf=63,
        params="svtav1-params",
        can_resize=True,
    ),
    Codec(
        "vp9",
        "libvpx-vp9",
        "V_VP9",
        {"crf": "31", "cpu-used": "3", "row-mt": "1"},
        max_crf=63,
        can_resize=True,
        only_formats=("yuv420p", "yuva420p", "yuv422p", "yuv440p", "yuv444p"),
    ),
    Codec("ffv1", "ffv1", "V_FFV1", {"level": "3", "g": "1"}, is_lossless=True, can_interlace=True),
    Codec("prores", "prores_ks", "V_PRORES", {"vendor": "apl0"}, can_interlace=True),
    Codec("gif", None, only_formats=("gbrp", "gbrap")),
    Codec(
        "y4m",
        None,
        is_lossless=True,
        can_interlace=True,
        only_formats=(
            *(f"yuv{chroma}p{depth}" for chroma in (420, 422, 444) for depth in _Y4M_DEPTHS),
            *(f"gray{depth}" for depth in _Y4M_DEPTHS if depth != "14le"),
            "yuv411p",
            "yuva444p",
        ),
    ),
)
CODECS = {codec.name: codec for codec in _CODECS}


@dataclass(frozen=True)
class Container:
    """A kind of file. The first of `codecs` is the default.

    `holds` lists the codecs of other streams that players expect here; `None` leaves that to the
    muxer. Other sound is converted by the first of `audio_encoders` that has its channel layout,
    and other text to `subtitle_codec`.
    """

    label: str
    muxer: str
    codecs: tuple[str, ...]
    holds: tuple[str, ...] | None = ()
    audio_encoders: tuple[str, ...] = ()
    subtitle_codec: str | None = None
    data: tuple[str, ...] = ()
    """The kinds of data stream that it holds."""

    @property
    def options(self) -> dict[str, str]:
        """FFmpeg's options for the muxer."""
        # FFmpeg counts 360° layouts and TrueHD in MP4 as unofficial or experimental.
        if self.is_quicktime:
            return {"strict": "experimental"}
        if self.muxer == "matroska":
            # An audio encoder's priming packets have negative PTS, and must not delay the video.
            return {"avoid_negative_ts": "disabled"}
        if self.muxer == "mpegts":
            return {"mpegts_copyts": "1", "mpegts_m2ts_mode": str(int(self == _M2TS))}
        return {}

    @property
    def has_codec_header(self) -> bool:
        """Whether it stores the codec's extradata once, in the file's header."""
        return self.is_quicktime or self.is_matroska or self.muxer == "flv"

    @property
    def is_quicktime(self) -> bool:
        return self.muxer in ("mp4", "mov", "3gp")

    @property
    def is_matroska(self) -> bool:
        return self.muxer in ("matroska", "webm")

    @property
    def is_bare(self) -> bool:
        """Whether it holds one video stream and nothing else."""
        return not self.audio_encoders

    @property
    def is_direct(self) -> bool:
        """Whether frames are written straight to it, with no segments: Y4M and GIF."""
        return CODECS[self.codecs[0]].encoder is None

    def may_hold(self, codec: str) -> bool:
        """Whether a stream of this codec is worth offering to the muxer."""
        return self.holds is None or codec in self.holds

    def codec(self, name: str) -> Codec:
        if name not in self.codecs:
            homes = [suffix for suffix, other in CONTAINERS.items() if name in other.codecs]
            others = f"choose {' or '.join(self.codecs)}" if not self.is_direct else "drop --codec"
            raise InputError(
                f"{self.label} cannot hold {name}; {others}, or write {', '.join(homes[:3])}"
            )
        return CODECS[name]


_COMMON = ("aac", "mp3", "ac3", "eac3", "dts", "opus", "h264", "hevc", "mpeg2video", "mpeg4")
_IN_MP4 = (*_COMMON, "alac", "flac", "truehd", "amr_nb", "amr_wb", "mov_text", "dvd_subtitle")
_IN_TS = (*_COMMON, "mp2", "aac_latm", "truehd", "s302m", "dvb_subtitle", "dvb_teletext")
_IN_M2TS = ("ac3", "eac3", "dts", "truehd", "pcm_bluray", "hdmv_pgs_subtitle")
_LOSSY = ("x264", "x265", "av1", "vp9")

_MP4 = Container(
    "MP4",
    "mp4",
    _LOSSY,
    (*_IN_MP4, "av1", "vp9", "mjpeg", "png"),
    ("aac", "libopus", "alac"),
    "mov_text",
    ("bin_data",),
)
_TS = Container(
    "MPEG-TS", "mpegts", _LOSSY[:2], _IN_TS, ("aac", "libopus"), data=("klv", "timed_id3")
)
_M2TS = Container("M2TS", "mpegts", _LOSSY[:2], _IN_M2TS, ("ac3", "pcm_bluray"))
_H264, _HEVC = Container("raw H.264", "h264", ("x264",)), Container("raw HEVC", "hevc", ("x265",))
Y4M = Container("Y4M", "yuv4mpegpipe", ("y4m",))

CONTAINERS = {
    ".mkv": Container(
        "Matroska", "matroska", (*_LOSSY, "ffv1", "prores"), None, ("flac", "pcm_s24le"), "ass"
    ),
    ".mp4": _MP4,
    ".mov": Container(
        "MOV",
        "mov",
        ("x264", "x265", "prores"),
        None,
        ("aac", "pcm_s24le"),
        "mov_text",
        ("bin_data",),
    ),
    ".webm": Container("WebM", "webm", ("vp9", "av1"), None, ("libopus",), "webvtt"),
    ".avi": Container("AVI", "avi", ("x264", "ffv1"), None, ("ac3", "pcm_s24le")),
    ".m4v": _MP4,
    ".3gp": Container("3GP", "3gp", ("x264",), None, ("aac",), "mov_text"),
    ".flv": Container("FLV", "flv", ("x264",), ("aac", "mp3"), ("aac",)),
    ".ts": _TS,
    ".mts": _M2TS,
    ".m2ts": _M2TS,
    ".h264": _H264,
    ".264": _H264,
    ".hevc": _HEVC,
    ".h265": _HEVC,
    ".265": _HEVC,
    ".ivf": Container("IVF", "ivf", ("vp9", "av1")),
    ".gif": Container("GIF", "gif", ("gif",)),
    ".y4m": Y4M,
}


def container_for(target: str | os.PathLike[str]) -> Container:
    if target == "-":
        return Y4M
    if container := CONTAINERS.get(Path(target).suffix.lower()):
        return container
    raise InputError(f"{target}: the name must end in one of {', '.join(CONTAINERS)}")
