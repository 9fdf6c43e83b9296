"""Writing Y4M and GIF frame by frame. They need no segments, as they hold no other streams."""

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any, BinaryIO, cast

import av
import numpy as np
from av.video.reformatter import ColorRange

from streamlev.arrays import Array, Planes
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.encode.splitter import Split
from streamlev.media.video.libav import open_output
from streamlev.media.video.matroska import HiddenProperties
from streamlev.media.video.planes import has_alpha, is_grey, weave
from streamlev.media.video.properties import UNSPECIFIED, Colour, FieldOrder, VideoProperties
from streamlev.media.video.read.clock import Clock

_Y4M_SITINGS = {"left": "mpeg2", "topleft": "paldv"}
_Y4M_RANGES = {ColorRange.MPEG: " XCOLORRANGE=LIMITED", ColorRange.JPEG: " XCOLORRANGE=FULL"}
_GIF_TICK = Fraction(1, 100)
_GIF_COLOURS = 256


def write_y4m(file: BinaryIO, frames: Iterable[Split], settings: EncoderSettings) -> int:
    """Write straight from the planes, and return the number of bytes."""
    header, written = _y4m_header(settings), 0
    for planes, remainder in frames:
        written += file.write(header + b"FRAME\n")
        header = b""
        alpha = () if remainder.alpha is None else (remainder.alpha,)
        for plane in (*weave(planes, remainder.layout), *alpha):
            written += file.write(np.ascontiguousarray(plane).data)
        file.flush()
    return written


def _y4m_header(settings: EncoderSettings) -> bytes:
    picture, rate, depth = settings.picture, settings.rate, settings.layout.depth
    name = picture.pixel_format
    if is_grey(name):
        chroma = "mono" + (str(depth) if depth > 8 else "")
    elif has_alpha(name):
        chroma = "444alpha"
    elif name == "yuv420p":
        chroma = "420" + _Y4M_SITINGS.get(picture.hidden.siting or "", "jpeg")
    else:
        chroma = name.removeprefix("yuv").removesuffix("le").removesuffix("p")
    order = picture.field_order
    scan = ("t" if order.is_top_first else "b") if order.is_interlaced else "p"
    aspect = (
        ":".join(map(str, picture.pixel_aspect.as_integer_ratio()))
        if picture.pixel_aspect
        else "0:0"
    )
    colour_range = _Y4M_RANGES.get(ColorRange(picture.colour.color_range), "")
    return (
        f"YUV4MPEG2 W{picture.width} H{picture.height} F{rate.numerator}:{rate.denominator}"
        f" I{scan} A{aspect} C{chroma}{colour_range}\n"
    ).encode()


def write_gif(
    file: BinaryIO, frames: Iterable[Split], settings: EncoderSettings, time_base: Fraction
) -> list[Fraction]:
    """Give each frame a palette of its own, undithered. Returns when the frames are shown."""
    shown = []
    with open_output(file, "gif") as output:
        stream = output.add_stream("gif", settings.rate)
        context = stream.codec_context
        context.width, context.height = settings.picture.width, settings.picture.height
        context.pix_fmt, context.time_base = "pal8", _GIF_TICK
        context.options = {"global_palette": "0"}
        clock, scale = Clock(), time_base / _GIF_TICK
        for planes, remainder in frames:
            frame = _with_palette(weave(planes, remainder.layout), remainder.alpha)
            stamp = remainder.stamp
            frame.pts, frame.time_base = clock.tick(round(stamp.pts * scale), 0), _GIF_TICK
            frame.duration = max(round(stamp.duration * scale), 1)
            shown.append(frame.pts * _GIF_TICK)
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return shown


def _with_palette(planes: Planes, alpha: Array | None) -> av.VideoFrame:
    from PIL import Image

    green, blue, red = planes
    clear = np.zeros(green.shape, bool) if alpha is None else alpha < 128
    colours = _GIF_COLOURS - bool(clear.any())
    rgb = np.dstack([red, green, blue])
    # Give transparent pixels the colour of an opaque one, so that they take no palette entry.
    rgb[clear] = rgb[np.unravel_index(clear.argmin(), clear.shape)]
    image = Image.fromarray(rgb).quantize(colours, dither=Image.Dither.NONE)
    used = np.reshape(image.getpalette() or [], (-1, 3))[:colours]
    palette = np.zeros((_GIF_COLOURS, 4), np.uint8)  # Alpha, red, green, blue.
    palette[:colours, 0], palette[: len(used), 1:] = 255, used
    indices = np.where(clear, np.uint8(_GIF_COLOURS - 1), np.asarray(image))
    return av.VideoFrame.from_ndarray(cast(Any, (indices, palette)), "pal8")


def y4m_picture(picture: VideoProperties) -> VideoProperties:
    """The properties that survive in Y4M."""
    colour = Colour(picture.colour.color_range, UNSPECIFIED, UNSPECIFIED, UNSPECIFIED)
    return replace(
        picture,
        colour=colour,
        hidden=HiddenProperties(),
        extras=frozenset(),
        display_matrix=None,
        mastering=None,
        light=None,
    )


def gif_picture(picture: VideoProperties) -> VideoProperties:
    """The properties that survive in GIF."""
    plain = y4m_picture(picture)
    colour = replace(plain.colour, colorspace=picture.colour.colorspace)
    return replace(plain, colour=colour, pixel_aspect=None, field_order=FieldOrder.PROGRESSIVE)
