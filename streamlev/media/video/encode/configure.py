"""Choosing the codec, pixel format and threads, and refusing bad settings before work begins."""

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from av.video.reformatter import ColorRange

from streamlev.errors import InputError, unknown
from streamlev.media.video.codecs import CODECS, Codec, Container
from streamlev.media.video.encode.encoder import EncoderSettings, check_options, refusal
from streamlev.media.video.planes import (
    bit_depth,
    has_alpha,
    is_float,
    is_grey,
    is_rgb,
    planar_format,
    subsampling,
)
from streamlev.media.video.properties import CAPTIONS, Colour, VideoProperties
from streamlev.media.video.sound.wish import SoundWish
from streamlev.settings.encoding import Encoding

_BT709 = 1
# Frames held outside the encoder: the decoder's references, and those in queues.
_FRAMES_IN_TRANSIT = 12
# A cap on the encoder's memory, in frames. Threads beyond what fits in it gain little speed.
_MOST_FRAMES = 190


def check_encoding(container: Container, encoding: Encoding) -> None:
    """Refuse a codec or an option that would fail whatever the input."""
    SoundWish.of(encoding.audio, container)
    names = [encoding.codec] if encoding.codec else container.codecs
    errors = []
    for name in names:
        try:
            _user_options(container.codec(name), encoding)
        except InputError as error:
            errors.append(error)
    if len(errors) == len(names):
        raise errors[0]


def plan_encoding(
    picture: VideoProperties, rate: Fraction, container: Container, encoding: Encoding
) -> tuple[EncoderSettings, list[str]]:
    """The encoder's settings, and a warning for each thing that they cannot keep."""
    codec = container.codec(encoding.codec or _default_codec(picture, container))
    asked, options = _user_options(codec, encoding)
    # AVI has no PTS, so B-frames would be shown at the wrong times.
    base = {"bf": "0"} if container.muxer == "avi" and codec.max_crf else {}
    settings = _first_that_opens(picture, rate, codec, [asked] if asked else codec.pixel_formats)
    # H.264 and HEVC restate the ratio at key frames, but a container's own would overrule it.
    follows_aspect = codec.is_h26x and container.muxer in ("mpegts", "h264", "hevc")
    settings = replace(settings, options=base | options, follows_aspect=follows_aspect)
    if options and (reason := _trial(settings)):
        given = ", ".join(f"{key}={value}" for key, value in options.items())
        raise InputError(f"{codec.name} refuses {given}: {reason}")
    warnings = [] if asked else _conversion_warnings(picture, settings)
    if picture.field_order.is_interlaced and not codec.can_interlace:
        warnings.append(
            f"{codec.name} has no interlaced mode: the fields stay woven, and players may not"
            " deinterlace them; x264, ffv1 and prores keep the field order"
        )
    return settings, warnings


def _user_options(codec: Codec, encoding: Encoding) -> tuple[str | None, dict[str, str]]:
    """The pixel format asked for, if any, and the options for the encoder."""
    options = dict(encoding.encoder_option or {})
    asked = options.pop("pix_fmt", None) or options.pop("pixel_format", None)
    if asked and asked not in codec.pixel_formats:
        raise unknown(f"{codec.name} pixel format", asked, codec.pixel_formats)
    if encoding.crf is not None:
        options["crf"] = _checked_crf(codec, encoding.crf)
    check_options(codec, options)
    return asked, options


def _default_codec(picture: VideoProperties, container: Container) -> str:
    """A codec that keeps the video's alpha and bit depth, or else the container's default."""
    is_deep = bit_depth(picture.pixel_format) > 8
    preferred = []
    if picture.is_transparent and container.muxer != "mp4":
        preferred += ["prores", "vp9"] if is_deep else ["vp9", "prores"]
    if is_deep and not picture.field_order.is_interlaced:
        preferred += ["x265", "av1"]
    return next((name for name in preferred if name in container.codecs), container.codecs[0])


def _checked_crf(codec: Codec, crf: float) -> str:
    if codec.max_crf is None:
        tunable = ", ".join(name for name, other in CODECS.items() if other.max_crf)
        raise InputError(f"{codec.name} takes no --crf; these do: {tunable}")
    if crf > codec.max_crf:
        raise InputError(f"{codec.name} takes a --crf from 0 to {codec.max_crf}, not {crf}")
    return str(crf)


def _first_that_opens(
    picture: VideoProperties, rate: Fraction, codec: Codec, candidates: list[str]
) -> EncoderSettings:
    """Settings with the closest pixel format that the encoder accepts at this frame size."""
    source = planar_format(picture.pixel_format)
    keeps_alpha = picture.is_transparent or (codec.name in ("ffv1", "gif") and has_alpha(source))
    fitting = [name for name in candidates if has_alpha(name) == keeps_alpha] or candidates
    if len(fitting) > 1 and not is_grey(picture.pixel_format):
        fitting = [name for name in fitting if not is_grey(name)]
    first_reason = None
    for name in _by_faithfulness(fitting, picture.pixel_format):
        stored = replace(picture, pixel_format=name, colour=_colour_in(name, picture, codec))
        settings = EncoderSettings(codec, stored, rate)
        if not (reason := _trial(settings)):
            return settings
        first_reason = first_reason or reason
    wanted = fitting[0] if len(fitting) == 1 else source
    raise InputError(
        f"{codec.name} cannot encode {picture.width}x{picture.height} {wanted}: {first_reason};"
        " choose another --codec"
    )


def _trial(settings: EncoderSettings) -> str | None:
    """Why the encoder refuses, if it does. Tried with least memory, as some allocate on opening."""
    return refusal(fit_encoder(settings, room=0, cores=1)[0])


def _by_faithfulness(candidates: list[str], source: str) -> list[str]:
    """Sort pixel formats by how much of the source they lose, and then by size."""
    wanted_depth = bit_depth(planar_format(source))

    def loss(name: str) -> tuple[int, ...]:
        steps = zip(subsampling(name), subsampling(source), strict=True)
        loses_chroma = not is_grey(source) and any(new > old for new, old in steps)
        coarseness = math.prod(subsampling(name))
        return (
            is_rgb(name) != is_rgb(source),
            max(wanted_depth - bit_depth(name), 0),
            loses_chroma,
            is_grey(name) != is_grey(source),
            bit_depth(name),
            coarseness if loses_chroma else -coarseness,
            name != source,
        )

    return sorted(candidates, key=loss)


def _colour_in(pixel_format: str, picture: VideoProperties, codec: Codec) -> Colour:
    """The colour tags of the frames after `Converter` has converted them to this format."""
    colour, source = picture.colour, picture.pixel_format
    if is_rgb(pixel_format):
        return replace(colour, color_range=ColorRange.JPEG, colorspace=0)
    if is_rgb(source):
        return replace(colour, color_range=ColorRange.MPEG, colorspace=_BT709)
    # Untagged grey has the full range, but a player takes untagged YUV for the limited one.
    stays_grey = is_grey(pixel_format) and codec.is_lossless
    if "yuvj" in source or (is_grey(source) and not colour.color_range and not stays_grey):
        return replace(colour, color_range=ColorRange.JPEG)
    return colour


def _conversion_warnings(picture: VideoProperties, settings: EncoderSettings) -> list[str]:
    source, stored = picture.pixel_format, settings.picture.pixel_format
    before, after = (_without_alpha(planar_format(name)) for name in (source, stored))
    fits_planes = not is_float(source) and bit_depth(source) <= bit_depth(planar_format(source))
    if before == after and fits_planes:
        return []
    is_odd = picture.width % 2 or picture.height % 2
    is_size = fits_planes and is_odd and planar_format(source) in settings.codec.pixel_formats
    cause = f" at the odd size {picture.width}x{picture.height}" * bool(is_size)
    advice = ""
    if settings.codec.name != "ffv1":
        advice = f"; --codec ffv1 keeps {'it' if fits_planes else '16 bits of it'}"
    if stored == "yuv444p" and settings.codec.max_crf:
        other_codec = "--codec vp9 " * bool(is_odd and settings.codec.name != "vp9")
        advice += f", and {other_codec}--encoder-option pix_fmt=yuv420p plays more widely"
    return [
        f"{settings.codec.name} cannot hold the pixel format {source}{cause}, so the colour is"
        f" converted to {stored}{advice}"
    ]


def _without_alpha(planar: str) -> str:
    return planar.replace("yuva", "yuv").replace("gbra", "gbr").replace("ya8", "gray")


class _MemoryTier(NamedTuple):
    """Encoder options, and their peak memory as measured at 1080p, in units of one raw frame."""

    frames: int
    frames_per_thread: int
    options: Mapping[str, str] = {}


# From the encoder's own defaults to the most frugal, which compresses less well.
_MEMORY_TIERS = {
    "x264": (
        _MemoryTier(130, 7),
        _MemoryTier(62, 7, {"rc-lookahead": "10"}),
        _MemoryTier(30, 7, {"rc-lookahead": "0", "bf": "0"}),
    ),
    "x265": (_MemoryTier(135, 3), _MemoryTier(78, 3, {"x265-params": "rc-lookahead=5:bframes=2"})),
    "av1": (
        _MemoryTier(110, 16),
        _MemoryTier(48, 16, {"svtav1-params": "lookahead=0:hierarchical-levels=2"}),
    ),
    "vp9": (_MemoryTier(95, 1), _MemoryTier(58, 1, {"lag-in-frames": "0"})),
    "ffv1": (_MemoryTier(26, 0),),
    "prores": (_MemoryTier(2, 2),),
    "gif": (_MemoryTier(8, 0),),
    "y4m": (_MemoryTier(0, 0),),
}


def fit_encoder(settings: EncoderSettings, room: int, cores: int) -> tuple[EncoderSettings, int]:
    """The best settings that fit in `room` bytes, or else the smallest; and the bytes they take."""
    frame_bytes = settings.layout.frame_bytes
    frames = min(room // frame_bytes - _FRAMES_IN_TRANSIT, _MOST_FRAMES)
    tiers = _MEMORY_TIERS[settings.codec.name]
    tier = next((tier for tier in tiers if tier.frames <= frames), tiers[-1])
    # x264's threads wait on each other, so it wants more of them than there are cores.
    wanted = cores * 3 // 2 if settings.codec.name == "x264" else cores
    spare = (frames - tier.frames) // tier.frames_per_thread if tier.frames_per_thread else wanted
    threads = max(min(wanted, 1 + spare), 1)
    held = _FRAMES_IN_TRANSIT + tier.frames + tier.frames_per_thread * (threads - 1)
    return replace(settings, threads=threads, memory_options=tier.options), held * frame_bytes


def bytes_set_aside(source: VideoProperties, settings: EncoderSettings) -> int:
    """Bytes of one frame that bypass leveling: its alpha, or all of it if it has captions."""
    layout = settings.layout
    if CAPTIONS in source.extras and settings.codec.has_captions:
        return layout.frame_bytes
    plane_bytes = layout.width * layout.height * (1 if layout.depth == 8 else 2)
    return plane_bytes * has_alpha(layout.pixel_format)
