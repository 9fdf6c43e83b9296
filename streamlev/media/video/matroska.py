"""Getting and setting stream properties that PyAV does not expose, by way of Matroska headers.

PyAV can only copy such properties, HDR10 metadata among them, from one stream to another of the
same codec. So we read them from a header that FFmpeg writes, and set them by copying from a header
that we write. The element names are those of RFC 9559.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from io import BytesIO
from pathlib import Path
from typing import Self

import av
from av.container import InputContainer

from streamlev.errors import StreamlevError
from streamlev.media.video.hdr import LightLevels, MasteringDisplay
from streamlev.media.video.libav import open_input, open_output

_EBML, _DOC_TYPE, _VOID = 0x1A45DFA3, 0x4282, 0xEC
_SEGMENT, _TRACKS, _CLUSTER, _TIMESTAMP = 0x18538067, 0x1654AE6B, 0x1F43B675, 0xE7
_SEEK_HEAD, _CUES, _TAGS = 0x114D9B74, 0x1C53BB6B, 0x1254C367
_TRACK_ENTRY, _TRACK_NUMBER, _TRACK_TYPE, _CODEC_ID, _NAME = 0xAE, 0xD7, 0x83, 0x86, 0x536E
_BLOCK_ADDITION_MAPPING = 0x41E4
_VIDEO, _PIXEL_WIDTH, _PIXEL_HEIGHT = 0xE0, 0xB0, 0xBA
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT, _AS_ASPECT_RATIO = 0x54B0, 0x54BA, 0x54B2, 3
_STEREO_MODE, _PROJECTION, _PROJECTION_TYPE = 0x53B8, 0x7670, 0x7671
_PIXEL_CROPS = (0x54AA, 0x54BB, 0x54CC, 0x54DD)  # Bottom, top, left, right.
_COLOUR, _SITING_ACROSS, _SITING_DOWN, _MAX_CLL, _MAX_FALL = 0x55B0, 0x55B7, 0x55B8, 0x55BC, 0x55BD
_MASTERING, _FIRST_MASTERING_VALUE = 0x55D0, 0x55D1

_SITINGS = {"left": (1, 2), "center": (2, 2), "topleft": (1, 1), "top": (2, 1)}
# The stereo modes in which two views share a frame's width, or its height.
_VIEWS_ACROSS, _VIEWS_DOWN = (1, 8, 9, 11), (2, 3, 6, 7)
_UNKNOWN_SIZES = {(1 << 7 * length) - 1 for length in range(1, 9)}
_HEADER_BYTES = 1 << 20

TITLE_PADDING = " " * 128
"""Added to a video track's title, to reserve the bytes that `store_aspect` overwrites."""


@dataclass(frozen=True)
class HiddenProperties:
    """The properties of a video stream that PyAV has no attribute for."""

    siting: str | None = None
    """Where chroma samples lie, by FFmpeg's name."""
    presentation: bytes = b""
    """The encoded Matroska elements for cropping, stereo 3D and 360° projection."""
    has_dolby_vision: bool = False

    @classmethod
    def of(cls, stream: av.VideoStream) -> Self:
        header = BytesIO()
        # A codec that Matroska cannot hold has none of these.
        with suppress(av.FFmpegError, ValueError), open_output(header, "matroska") as output:
            output.add_stream_from_template(stream, opaque=True)
            output.start_encoding()
        entry = _find(header.getvalue(), _SEGMENT, _TRACKS, _TRACK_ENTRY)
        video = _find(entry, _VIDEO)
        place = tuple(_number(_find(video, _COLOUR, n)) for n in (_SITING_ACROSS, _SITING_DOWN))
        shown = [*_PIXEL_CROPS, _STEREO_MODE]
        shown += [_PROJECTION] * bool(_number(_find(video, _PROJECTION, _PROJECTION_TYPE)))
        mapping = _find(entry, _BLOCK_ADDITION_MAPPING)
        return cls(
            siting=next((name for name, known in _SITINGS.items() if known == place), None),
            presentation=b"".join(_element(n, body) for n, body in _children(video) if n in shown),
            has_dolby_vision=b"dvcC" in mapping or b"dvvC" in mapping,
        )


def open_template(
    codec_id: str,
    size: tuple[int, int],
    hidden: HiddenProperties,
    mastering: MasteringDisplay | None,
    light: LightLevels | None,
) -> InputContainer:
    """An in-memory file with one empty video stream, from which PyAV can copy these properties."""
    colour = b""
    if hidden.siting:
        across, down = _SITINGS[hidden.siting]
        colour += _element(_SITING_ACROSS, across) + _element(_SITING_DOWN, down)
    if light:
        colour += _element(_MAX_CLL, light.brightest_pixel)
        colour += _element(_MAX_FALL, light.brightest_frame)
    if mastering:
        values = (*mastering.red, *mastering.green, *mastering.blue, *mastering.white)
        numbered = enumerate((*values, mastering.brightest, mastering.darkest))
        floats = (_element(_FIRST_MASTERING_VALUE + n, struct.pack(">d", x)) for n, x in numbered)
        colour += _element(_MASTERING, b"".join(floats))
    video = _element(_PIXEL_WIDTH, size[0]) + _element(_PIXEL_HEIGHT, size[1])
    video += _element(_COLOUR, colour) + hidden.presentation
    entry = _element(_TRACK_NUMBER, 1) + _element(_TRACK_TYPE, 1)
    entry += _element(_CODEC_ID, codec_id.encode()) + _element(_VIDEO, video)
    segment = _element(_TRACKS, _element(_TRACK_ENTRY, entry))
    segment += _element(_CLUSTER, _element(_TIMESTAMP, 0))
    header = _element(_EBML, _element(_DOC_TYPE, b"matroska")) + _element(_SEGMENT, segment)
    return open_input(BytesIO(header), "matroska")


def declared_size(head: bytes) -> int | None:
    """The length of the file that begins with `head`, unless it was written as a live stream."""
    for name, start, size in _places(head):
        if name == _SEGMENT and size not in _UNKNOWN_SIZES:
            return start + size
    return None


def has_closing_element(data: bytes) -> bool:
    """Whether an element that may follow the last block starts in `data`."""
    return any(name.to_bytes(4) in data for name in (_SEEK_HEAD, _CUES, _TAGS))


def store_aspect(path: Path, pixel_aspect: Fraction) -> None:
    """Patch the display aspect ratio into a finished file, as PyAV cannot set it.

    The track to patch is the one whose title ends in `TITLE_PADDING`. No other byte moves.
    """
    with path.open("r+b") as file:
        header = file.read(_HEADER_BYTES)
        entries = _children(_find(header, _SEGMENT, _TRACKS))
        padding = TITLE_PADDING.encode()
        old = next((body for _, body in entries if _find(body, _NAME).endswith(padding)), b"")
        video = _without(_find(old, _VIDEO), _DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT)
        display_aspect = pixel_aspect * _view_shape(video)
        shape = _element(_DISPLAY_WIDTH, display_aspect.numerator)
        shape += _element(_DISPLAY_HEIGHT, display_aspect.denominator)
        shape += _element(_DISPLAY_UNIT, _AS_ASPECT_RATIO)
        title = _find(old, _NAME).removesuffix(padding)
        new = _without(old, _VIDEO, _NAME) + _element(_VIDEO, video + shape)
        new += _element(_NAME, title) if title else b""
        spare = len(old) - len(new) - len(_element(_VOID, b""))
        if spare < 0:
            raise StreamlevError(
                f"{path}: its header has no room for the pixel aspect ratio {pixel_aspect};"
                " write .mp4 instead"
            )
        new += _element(_VOID, bytes(spare))
        file.seek(header.index(old))
        file.write(new)


def _view_shape(video: bytes) -> Fraction:
    """Width over height, in pixels, of what the display size describes: one view, cropped."""
    bottom, top, left, right = (_number(_find(video, name)) for name in _PIXEL_CROPS)
    width, height = (_number(_find(video, name)) for name in (_PIXEL_WIDTH, _PIXEL_HEIGHT))
    mode = _number(_find(video, _STEREO_MODE))
    views = Fraction(1 + (mode in _VIEWS_ACROSS), 1 + (mode in _VIEWS_DOWN))
    return Fraction(max(width - left - right, 1), max(height - top - bottom, 1)) / views


def _element(name: int, body: bytes | int) -> bytes:
    data = body.to_bytes(max((body.bit_length() + 7) // 8, 4)) if isinstance(body, int) else body
    size = (
        (0x4000 | len(data)).to_bytes(2)
        if len(data) < 0x3FFF
        else (1 << 56 | len(data)).to_bytes(8)
    )
    return name.to_bytes((name.bit_length() + 7) // 8) + size + data


def _children(data: bytes) -> Iterator[tuple[int, bytes]]:
    return ((name, data[start : start + size]) for name, start, size in _places(data))


def _places(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Each EBML element's ID, the offset of its body, and the body's size."""
    at = 0
    # The leading zero bits of an ID or a size say how many bytes it has.
    while at < len(data) and (size_at := at + 9 - data[at].bit_length()) < len(data):
        size_bytes = 9 - data[size_at].bit_length()
        start = size_at + size_bytes
        size = _number(data[size_at:start]) & (1 << 7 * size_bytes) - 1
        yield _number(data[at:size_at]), start, size
        at = start + size


def _find(data: bytes, *path: int) -> bytes:
    for wanted in path:
        data = next((body for name, body in _children(data) if name == wanted), b"")
    return data


def _without(data: bytes, *names: int) -> bytes:
    return b"".join(_element(name, body) for name, body in _children(data) if name not in names)


def _number(data: bytes) -> int:
    return int.from_bytes(data)
