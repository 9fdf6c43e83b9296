"""The tags and chapters to copy to the output, and the names of streams in messages."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

from av.stream import Disposition, Stream

from streamlev.media.video.libav import codec_name, fraction
from streamlev.media.video.read.source import Input

if TYPE_CHECKING:
    from av.container.core import Chapter

# Tags about how the old file was written, which would be false of the new one.
_STALE = re.compile(
    r"(encoder|software|major_brand|minor_version|compatible_brands|vendor_id|alpha_mode|stereo_mode"
    r"|duration|bps|number_of_(frames|bytes)|_statistics_\w+|variant_bitrate)(-\w+)?",
    re.IGNORECASE,
)
# The tags that MP4 and MOV have fields for. Others need `mdta` keys, which fewer players read.
_QUICKTIME_TAGS = re.compile(
    r"(title|artist|album|date|comment|genre|copyright|location|creation_time|timecode)(-\w+)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TimeSpan:
    """The part of the source to keep, in its seconds. `zero` becomes time 0 in the output."""

    zero: Fraction = Fraction(0)
    start: Fraction | None = None
    end: Fraction | None = None

    def overlaps(self, time: Fraction, duration: Fraction) -> bool:
        is_early = self.start is not None and time < self.start and time + duration <= self.start
        return not is_early and (self.end is None or time < self.end)


def describe(stream: Stream) -> str:
    """A stream's name in a message, such as `audio stream 2 (ac3, fra)`."""
    kind = "cover art" if is_cover(stream) else stream.type
    tags = stream.metadata
    facts = [codec_name(stream), stream.language, tags.get("title"), tags.get("filename")]
    facts += [tags.get("handler_name", "").strip()] * (stream.type == "data")
    known = ", ".join(
        fact for fact in dict.fromkeys(facts) if fact and fact not in ("und", "unknown", "none")
    )
    return f"{kind} stream {stream.index}" + f" ({printable(known)})" * bool(known)


def printable(tag: str) -> str:
    """The tag without control characters, which could drive a terminal."""
    return "".join(letter for letter in tag if letter.isprintable())


def is_cover(stream: Stream) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def file_tags(opened: Input, span: TimeSpan) -> dict[str, str]:
    tags = _still_true(opened.container.metadata, span)
    # Outside QuickTime, the timecode is a tag of the file.
    for stream in opened.container.streams:
        if timecode := _still_true(stream.metadata, span).get("timecode"):
            tags.setdefault("timecode", timecode)
    return tags


def stream_tags(stream: Stream, span: TimeSpan) -> dict[str, str]:
    tags = _still_true(stream.metadata, span)
    # FFmpeg writes a QuickTime track's name from the tag `title`, but reads it back as `name`.
    if "name" in tags and "mov" in stream.container.format.name.split(","):
        tags.setdefault("title", tags.pop("name"))
    return tags


def _still_true(tags: dict[str, str], span: TimeSpan) -> dict[str, str]:
    kept = {key: value for key, value in tags.items() if not _STALE.fullmatch(key)}
    if span.start is not None:
        return {key: value for key, value in kept.items() if key.lower() != "timecode"}
    return kept


def needs_free_tags(opened: Input) -> bool:
    """Whether to write QuickTime's tags as free `mdta` keys, as phones do.

    That keeps tags which have no standard field, but it cannot hold cover art.
    """
    has_cover = any(map(is_cover, opened.container.streams))
    return not has_cover and not all(map(_QUICKTIME_TAGS.fullmatch, file_tags(opened, TimeSpan())))


def chapters_in(opened: Input, span: TimeSpan) -> list["Chapter"]:
    kept = []
    for chapter in opened.container.chapters():
        time_base = fraction(chapter["time_base"]) or Fraction(1)
        start, end = chapter["start"] * time_base, chapter["end"] * time_base
        if span.overlaps(start, end - start):
            end = min(end, span.end) if span.end is not None else end
            chapter["start"] = max(round((start - span.zero) / time_base), 0)
            chapter["end"] = max(round((end - span.zero) / time_base), 0)
            kept.append(chapter)
    return kept
