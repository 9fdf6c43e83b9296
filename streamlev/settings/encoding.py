"""Which part of a video to read, how to encode it, and what the result must achieve."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from streamlev.errors import unknown
from streamlev.settings.limits import MAX_FPS, MAX_SECONDS, MIN_FPS
from streamlev.settings.options import Options, choice, number, option, switch

# Each codec, with the other names that people know it by.
CODECS = {
    "x264": ("libx264", "h264", "avc"),
    "x265": ("libx265", "h265", "hevc"),
    "av1": ("libsvtav1", "svtav1", "svt-av1"),
    "vp9": ("libvpx-vp9",),
    "ffv1": (),
    "prores": ("prores_ks",),
}


def _codec(value: Any) -> str:
    for name, aliases in CODECS.items():
        if str(value).lower() in (name, *aliases):
            return name
    raise unknown("codec", value, CODECS)


AUDIO_ENCODERS = {"aac": "aac", "opus": "libopus", "ac3": "ac3", "flac": "flac"}
"""Each codec that `--audio` takes, with FFmpeg's name for its encoder."""


def _audio(value: Any) -> str:
    """`copy`, `none`, or a codec with or without a bit rate, as in `opus:96k`."""
    name, colon, rate = str(value).lower().partition(":")
    if name not in (choices := ("copy", "none", *AUDIO_ENCODERS)):
        raise unknown("audio codec", name, choices)
    if colon and name in ("copy", "none", "flac"):
        raise ValueError(f"{name} without a bit rate")
    if colon and not re.fullmatch(r"[1-9]\d{0,3}k", rate):
        raise ValueError(f"a codec and its kilobits a second, as in {name}:128k")
    return name + colon + rate


def _pairs(value: Any) -> dict[str, str]:
    """A mapping, or texts such as `preset=slow`."""
    if isinstance(value, Mapping):
        return {str(key): str(int(v) if isinstance(v, bool) else v) for key, v in value.items()}
    texts = value if isinstance(value, list | tuple) else [value]
    pairs = [str(text).partition("=") for text in texts]
    if not all(key and equals for key, equals, _ in pairs):
        raise ValueError("KEY=VALUE")
    return {key: setting for key, _, setting in pairs}


def _seconds(value: Any) -> float:
    """Seconds, or a time such as `1:02:03.5`."""
    if isinstance(value, str) and (found := re.fullmatch(r"(?:(\d+):)?(\d+):(\d+\.?\d*)", value)):
        hours, minutes, seconds = map(float, found.groups("0"))
        total = hours * 3600 + minutes * 60 + seconds
    else:
        try:
            total = number(value)
        except ValueError:
            raise ValueError("seconds, or a time such as 1:30") from None
    if total > MAX_SECONDS:
        raise ValueError(f"at most {MAX_SECONDS:,} seconds")
    return total


def _length(value: Any) -> float:
    if not (seconds := _seconds(value)):
        raise ValueError("more than 0")
    return seconds


def _rate(value: Any) -> Fraction:
    with suppress(ValueError, ZeroDivisionError):
        # Fraction would work out all the digits of 1e999999999.
        is_ordinary = "/" in str(value) or 0 < number(value) <= MAX_FPS
        if is_ordinary and MIN_FPS <= (rate := Fraction(str(value))) <= MAX_FPS:
            # A time-lapse is rounded by its interval, which is its round number.
            is_slow = rate < 1
            return (
                1 / (1 / rate).limit_denominator(1001) if is_slow else rate.limit_denominator(1001)
            )
    raise ValueError(f"a frame rate such as 25 or 30000/1001, from {MIN_FPS} to {MAX_FPS}")


def _below_100(value: Any) -> float:
    """A VMAF score or a percentage."""
    with suppress(ValueError):
        if (parsed := number(value.removesuffix("%") if isinstance(value, str) else value)) < 100:
            return parsed
    raise ValueError("a number, 0 or more and below 100")


@dataclass(frozen=True, kw_only=True)
class Encoding(Options):
    """How to encode the frames. A field left out is chosen for the container and the source."""

    heading = "Encoding"

    codec: str | None = option(
        _codec, "|".join(CODECS), "The encoder; by default, one that suits the container."
    )
    crf: float | None = option(number, "N", "The encoder's quality: lower is better and larger.")
    encoder_option: Mapping[str, Any] | None = option(
        _pairs, "K=V", "An FFmpeg option for the encoder, or pix_fmt. May repeat.", repeated=True
    )
    audio: str | None = option(
        _audio,
        "copy|none|CODEC",
        f"Keep the sound, drop it, or encode it: {', '.join(AUDIO_ENCODERS)}, or as in opus:96k.",
    )


@dataclass(frozen=True, kw_only=True)
class Excerpt(Options):
    """Which frames to read, and their rate if the source has no timestamps."""

    heading = "Input"

    start: float | str | None = option(
        _seconds, "TIME", "Begin this far in: seconds, or a time such as 1:30."
    )
    duration: float | str | None = option(_length, "TIME", "Stop after this long.")
    fps: Fraction | float | str | None = option(
        _rate, "RATE", "The frame rate of an image sequence or a raw stream."
    )


@dataclass(frozen=True, kw_only=True)
class Goal(Options):
    """What the output must achieve, for those who would rather not choose a CRF for each file."""

    heading = "Result"

    min_vmaf: float | None = option(
        _below_100, "N", "Use the highest CRF that reaches this mean VMAF."
    )
    vmaf_reference: str | None = option(
        choice("VMAF reference", ("source", "denoised")),
        "source|denoised",
        "What --min-vmaf scores against; by default denoised for --preset denoise, else source.",
    )
    min_saving: float | None = option(
        _below_100, "PERCENT", "Write nothing unless the output is this much smaller."
    )
    keep_mtime: bool | None = option(switch, "", "Give the output the input's modification time.")
