"""Opening a video encoder with the chosen settings, and encoding frames with it."""

import os
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path

import av
from av.codec.context import Flags, OptionFlags
from av.video.frame import PictureType

from streamlev.errors import InputError, unknown
from streamlev.media.video.codecs import Codec
from streamlev.media.video.libav import Filters, Packet, captured_log
from streamlev.media.video.planes import Converter, PlaneLayout, planar_format, subsampling
from streamlev.media.video.properties import VideoProperties

# Options that users may not set: they would contradict the source, or need a second pass.
_RESERVED = {"time_base", "video_size", "pass", "stats", "passlogfile", "x265-stats"}
# Options that choose another way to control the rate than CRF.
_RATE_CONTROLS = {"b", "qp", "lossless"}
_IGNORED = re.compile("error parsing|unknown option|invalid value|bad value", re.IGNORECASE)
_HDR_KEYS = {
    "x264": ("mastering-display", "cll"),
    "x265": ("master-display", "max-cll"),
    "av1": ("mastering-display", "content-light"),
}
# x264 reports a bad preset or tune straight to stderr, so we check these names ourselves.
_X264_NAMES = {
    "preset": "ultrafast superfast veryfast faster fast medium slow slower veryslow placebo",
    "tune": "film animation grain stillimage psnr ssim fastdecode zerolatency",
}
# Below this, FFV1's version 3 cannot cut a frame into its slices.
_SMALLEST_SLICED_SIDE = 16
_SLOWEST_RATE, _FASTEST_RATE = Fraction(1, 1001), Fraction(240)
_THREADS = Path("/proc/self/task")


@dataclass(frozen=True)
class EncoderSettings:
    """How the video is encoded. `picture` describes the output, and `options` are the user's."""

    codec: Codec
    picture: VideoProperties
    rate: Fraction
    options: Mapping[str, str] = field(default_factory=dict)
    threads: int = 1
    memory_options: Mapping[str, str] = field(default_factory=dict)
    """Options that make the encoder fit in memory."""
    follows_aspect: bool = False
    """Whether the output can change its pixel aspect ratio in mid-stream."""

    @property
    def layout(self) -> PlaneLayout:
        picture = self.picture
        is_interlaced = picture.field_order.is_interlaced
        return PlaneLayout(
            picture.width, picture.height, planar_format(picture.pixel_format), is_interlaced
        )

    def layout_for(self, frame: av.VideoFrame) -> PlaneLayout:
        """The frame's own size if the codec can change to it, or else the first frame's."""
        first = self.layout
        across, down = subsampling(first.pixel_format)
        is_odd = frame.width % across or frame.height % (down * first.fields)
        if not self.codec.can_resize or (is_odd and self.codec.is_h26x):
            return first
        return replace(first, width=frame.width, height=frame.height)


def check_options(codec: Codec, options: Mapping[str, str]) -> None:
    """Refuse an option that the encoder does not have."""
    if not options:
        return
    if codec.encoder is None:
        raise InputError(f"{codec.name} has no encoder options but pix_fmt")
    offered = av.Codec(codec.encoder, "w").create("video").supported_options
    for_encoding = OptionFlags.ENCODING_PARAM | OptionFlags.VIDEO_PARAM
    generic = {one.name for one in offered.generic if one.flags & for_encoding == for_encoding}
    private = {one.name for one in offered.private} - _RESERVED
    for key in options:
        if key not in (generic | private) - _RESERVED:
            raise unknown(
                f"{codec.name} option", key, sorted(private | {"pix_fmt", "threads", "g"})
            )

    for key in _X264_NAMES.keys() & options.keys() if codec.name == "x264" else ():
        for name in set(options[key].split(",")) - set(known := _X264_NAMES[key].split()):
            raise unknown(f"x264 {key}", name, known)


def refusal(settings: EncoderSettings) -> str | None:
    """Why the encoder will not start with these settings, or would ignore one of them."""
    if settings.codec.encoder is None:
        return None
    with captured_log() as messages:
        try:
            _open(settings, settings.layout).encode(None)
            failure = None
        except av.FFmpegError as error:
            failure = error.strerror
    if failure:
        return messages[0] if messages else failure
    return next(filter(_IGNORED.search, messages), None)


class Encoder:
    """Encodes frames of one layout. A packet's `pts` is the number that its frame was given."""

    def __init__(self, settings: EncoderSettings, layout: PlaneLayout) -> None:
        self.layout = layout
        self._picture = settings.picture
        self._context = _open(settings, layout)
        self._converter = Converter()
        self._filters: Filters | None = None

    @property
    def extradata(self) -> bytes:
        return self._context.extradata or b""

    @property
    def codec_tag(self) -> str:
        """ProRes names its profile here."""
        return self._context.codec_tag

    def encode(self, frame: av.VideoFrame, number: int) -> list[Packet]:
        frame = self._tagged(frame)
        self._picture.colour.tag(frame)
        frame = self._converter.convert(
            frame, frame.width, frame.height, self._picture.pixel_format
        )
        frame.pts, frame.duration, frame.time_base = number, 1, self._context.time_base
        frame.pict_type = PictureType.NONE
        return self._context.encode(frame)

    def flush(self) -> list[Packet]:
        return self._context.encode(None)

    def _tagged(self, frame: av.VideoFrame) -> av.VideoFrame:
        """Set the frame's field order and pixel aspect ratio, which some encoders read from it."""
        if self._filters is None:
            order, aspect = self._picture.field_order, self._picture.pixel_aspect or Fraction(0)
            mode = ("tff" if order.is_top_first else "bff") if order.is_interlaced else "prog"
            self._filters = Filters(frame, f"setfield={mode}", f"setsar=r={aspect}:max=65535")
        return self._filters(frame) or frame


def _open(settings: EncoderSettings, layout: PlaneLayout) -> av.VideoCodecContext:
    # SVT-AV1 writes to stderr by itself, unless this says otherwise.
    os.environ.setdefault("SVT_LOG", "0")
    picture, codec = settings.picture, settings.codec
    assert codec.encoder
    context = av.Codec(codec.encoder, "w").create("video")
    context.width, context.height, context.pix_fmt = (
        layout.width,
        layout.height,
        picture.pixel_format,
    )
    # The encoder gets frame numbers as PTS, so a segment's bits do not depend on its timestamps.
    # The real PTS go into the journal, and come back at muxing.
    rate = min(max(settings.rate, _SLOWEST_RATE), _FASTEST_RATE).limit_denominator(1001)
    context.framerate = rate
    context.time_base = 1 / rate
    context.bit_rate = 0
    context.thread_type, context.thread_count = "AUTO", settings.threads
    context.flags |= Flags.global_header
    if layout.interlaced and codec.can_interlace:
        context.flags |= Flags.interlaced_dct | Flags.interlaced_me
        context.field_order = picture.field_order
    if picture.pixel_aspect:
        context.sample_aspect_ratio = picture.pixel_aspect
    picture.colour.tag(context)
    context.options = {**_options(settings)}
    with same_scheduling():
        context.open()
    return context


def _options(settings: EncoderSettings) -> dict[str, str]:
    """Our defaults, then the user's options. Lists of the encoder's own settings are joined."""
    codec, picture = settings.codec, settings.picture
    defaults = dict(codec.options)
    if _RATE_CONTROLS & settings.options.keys():
        defaults.pop("crf", None)
    if codec.name == "ffv1" and min(picture.width, picture.height) < _SMALLEST_SLICED_SIDE:
        del defaults["level"]
    if picture.hidden.siting and subsampling(picture.pixel_format) == (2, 2):
        defaults["chroma_sample_location"] = picture.hidden.siting
    layers = (
        defaults,
        _thread_options(settings),
        _hdr_options(settings),
        settings.memory_options,
        settings.options,
    )
    options = {key: value for layer in layers for key, value in layer.items()}
    if codec.params in options:
        options[codec.params] = ":".join(
            layer[codec.params] for layer in layers if codec.params in layer
        )
    return options


def _thread_options(settings: EncoderSettings) -> dict[str, str]:
    """x265 and SVT-AV1 size their pools by the machine, and not by FFmpeg's thread count."""
    threads = settings.threads
    return {
        "x265": {
            "x265-params": f"pools={threads}:frame-threads={1 + (threads > 3) + (threads > 7)}"
        },
        "av1": {"svtav1-params": f"lp={min(threads.bit_length(), 6)}"},
    }.get(settings.codec.name, {})


def _hdr_options(settings: EncoderSettings) -> dict[str, str]:
    codec, mastering, light = settings.codec, settings.picture.mastering, settings.picture.light
    if not codec.params or not (mastering or light):
        return {}
    texts = (
        mastering and mastering.as_text(in_sei_units=codec.name != "av1"),
        light and light.as_text(),
    )
    pairs = zip(_HDR_KEYS[codec.name], texts, strict=True)
    return {codec.params: ":".join(f"{key}={text}" for key, text in pairs if text)}


@contextmanager
def same_scheduling() -> Iterator[None]:
    """Undo any real-time priority that this thread, or a new one, is given within the block.

    Under root, SVT-AV1 gives the thread that opens it the highest real-time priority for good. All
    that the thread starts later would inherit that, and could starve the machine.
    """
    if not _THREADS.is_dir():
        yield
        return
    policy, priority = os.sched_getscheduler(0), os.sched_getparam(0)
    others = _thread_ids() - {threading.get_native_id()}
    try:
        yield
    finally:
        for thread in _thread_ids() - others:
            # A thread may have ended since it was listed.
            with suppress(OSError):
                if os.sched_getscheduler(thread) == os.SCHED_FIFO:
                    os.sched_setscheduler(thread, policy, priority)


def _thread_ids() -> set[int]:
    return {int(thread.name) for thread in _THREADS.iterdir()}
