"""Detecting a truncated file from its container's sizes, index and trailer."""

import re
import struct
from fractions import Fraction
from itertools import takewhile
from pathlib import Path

import av

from streamlev.media.video import matroska
from streamlev.media.video.libav import time_base_of
from streamlev.media.video.read import transport
from streamlev.media.video.read.source import Input

_PEEK_BYTES = 256
_MULTIPART_END = re.compile(rb"\n(--[^\r\n]*\s*)?\Z")
_GIF_TRAILER = b"\0;"


def is_truncated(opened: Input, last_byte: int) -> bool:
    """Whether the file is cut short. `last_byte` is about where its last readable packet ends."""
    if opened.path is None:
        return False
    head = _read(opened.path, 0, _PEEK_BYTES)
    match opened.format:
        case "matroska":
            size = matroska.declared_size(head)
            return size > opened.size if size else has_unread_blocks(opened, last_byte)
        case "avi":
            # A muxer that cannot seek leaves the RIFF size as 0xFFFFFFFF, which reads as -1.
            return int.from_bytes(head[4:8], "little", signed=True) > opened.size
        case "mpegts":
            return all(opened.size % size for size in transport.PACKET_SIZES)
        case "gif":
            return _GIF_TRAILER not in _read(
                opened.path, max(opened.size - _PEEK_BYTES, 0), _PEEK_BYTES
            )
        case "mov":
            return _last_box_overruns(opened.path, opened.size)
    return False


def has_unread_blocks(opened: Input, last_byte: int) -> bool:
    """Whether a Matroska file goes on, after its last readable packet, with more of a cluster."""
    if opened.path is None or opened.format != "matroska":
        return False
    rest = _read(opened.path, last_byte, _PEEK_BYTES)
    return len(rest) == _PEEK_BYTES and not matroska.has_closing_element(rest)


def ends_with_boundary(opened: Input, last_byte: int) -> bool:
    """Whether only a closing MIME boundary follows the last frame of a multipart JPEG stream."""
    if opened.path is None or opened.format != "mpjpeg":
        return False
    rest = _read(opened.path, max(opened.size - _PEEK_BYTES, 0), _PEEK_BYTES)
    return opened.size - last_byte < _PEEK_BYTES and bool(_MULTIPART_END.search(rest))


def frames_past_the_end(opened: Input) -> int:
    """How many frames QuickTime's index places beyond the file's last byte."""
    entries = opened.stream.index_entries
    backwards = (entries[number] for number in reversed(range(len(entries))))
    beyond = takewhile(lambda entry: entry.pos >= opened.size, backwards)
    return sum(not entry.is_discard for entry in beyond)


def declared_end(opened: Input, *, is_cut: bool) -> Fraction | None:
    """The second at which the file's header says that it ends, if that is more than a guess."""
    stream = opened.stream
    if opened.format == "avi":
        # The header also counts repeats of the last frame, which the index does not.
        entries = stream.index_entries
        has_index = len(entries) > 0 and not is_cut
        return (
            entries[len(entries) - 1].timestamp + 1 if has_index else stream.frames
        ) * time_base_of(stream)
    if opened.format == "mxf":
        return (stream.duration or 0) * time_base_of(stream)
    # These formats store only the file's duration. If the stream has one too, FFmpeg found none
    # and estimated both from the bit rate.
    if opened.format in ("matroska", "flv") and stream.duration is None:
        return Fraction(opened.container.duration or 0, av.time_base)
    return None


def _last_box_overruns(path: Path, size: int) -> bool:
    at = 0
    with path.open("rb") as file:
        while len(header := file.read(16)) == 16:
            length, kind, long_length = struct.unpack(">I4sQ", header)
            length = long_length if length == 1 else length
            if at + length > size:
                # Some cameras append private data that is not a box, so check the type.
                return kind in (b"mdat", b"moof", b"moov")
            at = file.seek(at + length if length >= 8 else size)
    return False


def _read(path: Path, start: int, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(start)
        return file.read(size)
