"""Telling from a file's own header or trailer that its end is missing."""

import os
from fractions import Fraction
from itertools import takewhile

import av

from streamlev.media.video import matroska
from streamlev.media.video.libav import time_base_of
from streamlev.media.video.source import Input

_HEAD_BYTES = 256
_TS_PACKET_SIZES = (188, 192, 204)
_GIF_TRAILER = b"\0;"


def is_truncated(opened: Input) -> bool:
    if opened.path is None:
        return False
    with opened.path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(-len(head), os.SEEK_END)
        tail = file.read()
    match opened.format:
        case "matroska":
            return (matroska.declared_size(head) or 0) > opened.size
        case "avi":
            # A writer that cannot seek leaves the size as all ones.
            return int.from_bytes(head[4:8], "little", signed=True) > opened.size
        case "mpegts":
            return all(opened.size % size for size in _TS_PACKET_SIZES)
        case "gif":
            return _GIF_TRAILER not in tail
        case "mov":
            return frames_past_the_end(opened) > 0
    return False


def frames_past_the_end(opened: Input) -> int:
    """How many frames QuickTime's index places beyond the file's last byte."""
    entries = opened.stream.index_entries
    backwards = (entries[number] for number in reversed(range(len(entries))))
    beyond = takewhile(lambda entry: entry.pos >= opened.size, backwards)
    return sum(not entry.is_discard for entry in beyond)


def declared_end(opened: Input) -> Fraction | None:
    """The second at which the file's header says that it ends, if that is more than a guess."""
    stream = opened.stream
    if opened.format == "avi":
        return stream.frames * time_base_of(stream)
    if opened.format == "mxf":
        return (stream.duration or 0) * time_base_of(stream)
    # These formats give a stream no duration, so one that has it was estimated from a bit rate.
    if opened.format in ("matroska", "flv") and stream.duration is None:
        return Fraction(opened.container.duration or 0, av.time_base)
    return None
