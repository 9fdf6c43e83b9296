"""A video's metadata: size, pixel format, colour, field order, geometry and HDR."""

import math
import struct
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple, Self

import av

from streamlev.media.video.hdr import LightLevels, MasteringDisplay
from streamlev.media.video.libav import Filters, fraction, side_data
from streamlev.media.video.matroska import HiddenProperties
from streamlev.media.video.planes import Converter, PlaneLayout, is_opaque, is_rgb

UNSPECIFIED = 2
_RESERVED = 3
# Containers round a display size to whole pixels.
_ASPECT_TOLERANCE = Fraction(1, 200)
_UPRIGHT = (1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)

CAPTIONS = "closed captions"
DOLBY_VISION = "Dolby Vision dynamic HDR metadata"
# Kinds of frame side data whose loss deserves a warning, by FFmpeg's name.
_EXTRAS = {
    "A53_CC": CAPTIONS,
    "AMBIENT_VIEWING_ENVIRONMENT": "HDR ambient viewing environment",
    "DOVI_RPU_BUFFER": DOLBY_VISION,
    "DOVI_METADATA": DOLBY_VISION,
    "DYNAMIC_HDR_PLUS": "HDR10+ dynamic HDR metadata",
    "DYNAMIC_HDR_VIVID": "HDR Vivid dynamic HDR metadata",
    "ICC_PROFILE": "ICC colour profile",
    "SPHERICAL": "360° projection",
    "STEREO3D": "stereo 3D layout",
}
PER_FRAME_EXTRAS = {name for name in _EXTRAS.values() if "dynamic" in name} | {CAPTIONS}


class FieldOrder(IntEnum):
    """FFmpeg's `AVFieldOrder`. Our codecs record only which field is shown first."""

    UNKNOWN = 0
    PROGRESSIVE = 1
    TT = 2
    BB = 3
    TB = 4
    BT = 5

    @property
    def is_interlaced(self) -> bool:
        return self > FieldOrder.PROGRESSIVE

    @property
    def is_top_first(self) -> bool:
        return self in (FieldOrder.TT, FieldOrder.TB)

    def __str__(self) -> str:
        if not self.is_interlaced:
            return "progressive"
        return f"{'top' if self.is_top_first else 'bottom'} field first"


@dataclass(frozen=True)
class Colour:
    """Code points of ITU-T H.273, and FFmpeg's for the range. Named as PyAV names them."""

    color_range: int
    color_primaries: int
    color_trc: int
    colorspace: int

    @classmethod
    def of(cls, frame: av.VideoFrame) -> Self:
        """The frame's tags, without the reserved values that encoders refuse."""
        primaries, transfer = (
            UNSPECIFIED if code in (0, _RESERVED) else int(code)
            for code in (frame.color_primaries, frame.color_trc)
        )
        matrix = UNSPECIFIED if frame.colorspace in (0, _RESERVED) else int(frame.colorspace)
        return cls(
            int(frame.color_range), primaries, transfer, 0 if is_rgb(frame.format.name) else matrix
        )

    def tag(self, target: av.VideoFrame | av.VideoCodecContext) -> None:
        """Set these colour tags on a frame or a codec."""
        for name, value in vars(self).items():
            setattr(target, name, value)


class DisplayData(NamedTuple):
    """What a frame's side data says about showing it. `None` where this frame says nothing."""

    matrix: tuple[int, ...] | None
    mastering: MasteringDisplay | None
    light: LightLevels | None

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "DisplayData":
        side = side_data(frame)
        matrix, mastering, light = (
            bytes(side[kind]) if kind in side else None
            for kind in ("DISPLAYMATRIX", "MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL")
        )
        return cls(
            struct.unpack("9i", matrix) if matrix else None,
            MasteringDisplay.from_side_data(mastering) if mastering else None,
            LightLevels.from_side_data(light) if light else None,
        )


@dataclass(frozen=True)
class VideoProperties:
    """A video as its stream and its first frame describe it."""

    width: int
    height: int
    pixel_format: str
    is_transparent: bool
    colour: Colour
    field_order: FieldOrder
    has_interlace_flag: bool
    """Whether the first frame itself says that it is interlaced, and not just the container."""
    pixel_aspect: Fraction | None
    display_matrix: tuple[int, ...] | None
    mastering: MasteringDisplay | None
    light: LightLevels | None
    hidden: HiddenProperties
    extras: frozenset[str]
    """The names of further metadata, such as closed captions, for warnings if it is lost."""

    @classmethod
    def of(cls, stream: av.VideoStream, frame: av.VideoFrame) -> Self:
        display = DisplayData.of(frame)
        hidden, layout = HiddenProperties.of(stream), PlaneLayout.of(frame)
        # GIF and PNG decode with alpha whether they use it or not.
        alpha = Converter().split(frame, layout)[1]
        return cls(
            width=frame.width,
            height=frame.height,
            pixel_format=frame.format.name,
            is_transparent=frame.format.name.startswith("yuva") or not is_opaque(alpha, layout),
            colour=Colour.of(frame),
            field_order=field_order_of(stream, frame),
            has_interlace_flag=frame.interlaced_frame,
            pixel_aspect=fraction(stream.sample_aspect_ratio),
            display_matrix=None if display.matrix == _UPRIGHT else display.matrix,
            mastering=display.mastering,
            light=display.light,
            hidden=hidden,
            extras=extras_of(frame) | ({DOLBY_VISION} if hidden.has_dolby_vision else set()),
        )


def is_same_aspect(one: Fraction | None, other: Fraction | None) -> bool:
    """Whether two pixel aspect ratios look the same. `None` is square."""
    return one == other or abs((one or 1) / (other or Fraction(1)) - 1) < _ASPECT_TOLERANCE


def rotation_of(matrix: tuple[int, ...] | None) -> tuple[float, ...]:
    """The part of a display matrix that turns and flips, without its scale and offset."""
    a, b, _, c, d, *_ = matrix or _UPRIGHT
    across, down = math.hypot(a, c) or 1, math.hypot(b, d) or 1
    return tuple(round(value, 2) for value in (a / across, b / down, c / across, d / down))


def describe_loss(extra: str) -> str:
    advice = "; x264 and x265 keep them" * (extra == CAPTIONS)
    return f"the output does not keep the {extra}{advice}"


def extras_of(frame: av.VideoFrame) -> frozenset[str]:
    return frozenset(_EXTRAS[kind] for kind in side_data(frame) if kind in _EXTRAS)


def top_field_filter(sample: av.VideoFrame) -> Filters:
    """Passes only frames whose top field comes first, a flag that PyAV does not show."""
    return Filters(sample, "select=eq(interlace_type,TOPFIRST)")


def field_order_of(stream: av.VideoStream, frame: av.VideoFrame) -> FieldOrder:
    """The stream's field order, unless its first frame says otherwise."""
    declared = FieldOrder(stream.codec_context.field_order)
    if not frame.interlaced_frame:
        return declared if declared.is_interlaced else FieldOrder.PROGRESSIVE
    is_top_first = top_field_filter(frame)(frame) is not None
    if declared.is_interlaced and declared.is_top_first == is_top_first:
        return declared
    return FieldOrder.TT if is_top_first else FieldOrder.BB
