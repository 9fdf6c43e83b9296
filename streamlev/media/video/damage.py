"""Noticing what a damaged file has lost. FFmpeg mostly carries on in silence."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import av

from streamlev.media.video.clock import format_time
from streamlev.media.video.libav import Packet, codec_name, time_base_of
from streamlev.media.video.source import Input
from streamlev.media.video.truncation import declared_end, frames_past_the_end, is_truncated

# In these, each packet of a progressive stream must yield a frame. Others have hidden frames.
_ONE_FRAME_A_PACKET = {"h264", "hevc", "mpeg1video", "mpeg2video"}
# Reordering can put this many frames between a bad packet and the hole that it leaves.
_MEMORY = 16
# Matroska's own bookkeeping between two blocks is shorter than this.
_MATROSKA_SLACK = 256
# A sound file may still end this much before its header says.
_HEADER_SLACK_SECONDS = Fraction(1, 2)
_NEARBY_SECONDS = 1
_MOST_LISTED = 5


@dataclass(frozen=True)
class Flaw:
    """Frames lost or spoiled at one time."""

    pts: int
    lost: int = 0
    spoiled: int = 0
    cut_short: bool = False


class DamageWatch:
    """Sees every packet and frame of one pass, and compares them with what the file promises."""

    def __init__(self, opened: Input, period: Fraction) -> None:
        self._input, self._period = opened, period
        self._time_base = time_base_of(opened.stream)
        self._is_strict = codec_name(opened.stream) in _ONE_FRAME_A_PACKET
        self._awaited: set[int] = set()
        self._refused = 0
        self._since_trouble = _MEMORY
        self._last_stamp = -math.inf
        self._video_end: int | None = None
        self._last_seconds = Fraction(0)
        self._last_byte: int | None = None
        self._is_cut = self._has_errors = False

    def saw_packet(self, packet: Packet) -> None:
        stamp = packet.dts if packet.pts is None else packet.pts
        if stamp is not None:
            end = (stamp + (packet.duration or 0)) * time_base_of(packet.stream)
            self._last_seconds = max(self._last_seconds, end)
        if packet.pos is not None:
            skipped = packet.pos - (self._last_byte or packet.pos)
            if self._input.format == "matroska" and skipped > _MATROSKA_SLACK:
                self._since_trouble = 1
            extra = sum(side_data.data_size for side_data in packet.iter_sidedata())
            self._last_byte = max(packet.pos, self._last_byte or 0) + packet.size + extra
        if packet.stream.index == self._input.stream.index:
            self._is_cut = packet.is_corrupt
            if packet.is_corrupt:
                self._since_trouble = 1
            if packet.pts is not None and not packet.is_discard:
                self._awaited.add(packet.pts)

    def saw_error(self) -> None:
        self._refused += 1
        self._has_errors = True
        self._since_trouble = 0

    def saw_frame(self, frame: av.VideoFrame, stamp: int | None) -> tuple[int, bool]:
        """How many frames were lost just before this one, and whether it is spoiled."""
        expected = self._video_end
        refused, self._refused = self._refused, 0
        if frame.is_corrupt:
            self._since_trouble, self._has_errors = 0, True
        troubled = self._since_trouble < _MEMORY
        self._since_trouble += 1
        self._is_strict &= not frame.interlaced_frame
        if stamp is None or frame.pts is None:
            return refused, frame.is_corrupt
        self._video_end = stamp + (frame.duration or round(self._period))
        self._awaited.discard(stamp)
        previous, self._last_stamp = self._last_stamp, stamp
        passed = {pts for pts in self._awaited if previous <= pts < stamp}
        self._awaited -= passed
        lost = 0
        if troubled and expected is not None and not (passed and self._is_strict):
            lost = max(round((stamp - expected) / self._period), 0)
        elif troubled or self._is_strict:
            lost = len(passed)
        return lost, frame.is_corrupt or (refused > 0 and not lost and not self._is_strict)

    def saw_last_packet(self) -> None:
        """Gaps among the frames that the decoder still holds are losses, if the file is cut."""
        self._is_cut = self._is_cut or is_truncated(self._input)
        if self._is_cut:
            self._since_trouble = 0

    def at_end(self) -> tuple[int, bool]:
        """How many frames are missing after the last one, and whether the file is cut short."""
        opened = self._input
        if opened.format == "yuv4mpegpipe":
            is_cut = opened.size > (self._last_byte or 0) + len("FRAME\n")
            return int(is_cut), is_cut
        undecoded = max(self._refused, len(self._awaited) * self._is_strict)
        if opened.format == "mov":
            unread = frames_past_the_end(opened)
        else:
            short = (declared_end(opened) or 0) - self._last_seconds
            is_loss = short > (0 if self._is_cut or self._has_errors else _HEADER_SLACK_SECONDS)
            unread = round(short / self._time_base / self._period) if is_loss else 0
        return undecoded + unread, self._is_cut or unread > 0


def describe_damage(
    name: str, flaws: Iterable[Flaw], time_base: Fraction, origin: Fraction
) -> str | None:
    """One warning that says how much is gone and where, or `None` if all is well."""
    spots = _merged(flaws, within=_NEARBY_SECONDS / time_base)
    if not (
        places := [_describe(spot, format_time(spot.pts * time_base - origin)) for spot in spots]
    ):
        return None
    if len(places) > _MOST_LISTED:
        places[_MOST_LISTED - 1 : -1] = [f"{len(places) - _MOST_LISTED} more places"]
    return f"{name} is damaged: {'; '.join(places)}"


def _merged(flaws: Iterable[Flaw], within: Fraction) -> list[Flaw]:
    spots: list[Flaw] = []
    previous = 0
    for flaw in flaws:
        if spots and flaw.pts - previous <= within and not flaw.cut_short:
            spot = spots[-1]
            spots[-1] = Flaw(spot.pts, spot.lost + flaw.lost, spot.spoiled + flaw.spoiled)
        else:
            spots.append(flaw)
        previous = flaw.pts
    return spots


def _describe(spot: Flaw, time: str) -> str:
    if spot.cut_short:
        count = _frames(spot.lost) if spot.lost else "an unknown number of frames"
        return f"it is cut short at {time}, with {count} lost"
    parts = [f"{_frames(spot.lost)} lost"] * (spot.lost > 0)
    parts += [f"{_frames(spot.spoiled)} spoiled"] * (spot.spoiled > 0)
    return f"{' and '.join(parts)} at {time}"


def _frames(count: int) -> str:
    return f"{count} frame{'s' * (count != 1)}"
