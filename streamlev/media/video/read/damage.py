"""Noticing what a damaged file has lost. FFmpeg mostly carries on in silence."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import av

from streamlev.media.video.libav import Packet, codec_name, time_base_of
from streamlev.media.video.read import integrity
from streamlev.media.video.read.clock import format_time
from streamlev.media.video.read.source import Input
from streamlev.media.video.read.transport import transport_fault

# In these, each packet of a progressive stream must yield a frame. Others have hidden frames.
_ONE_FRAME_A_PACKET = {"h264", "hevc", "mpeg1video", "mpeg2video"}
# In these, FFmpeg guesses many of the timestamps.
_LOOSELY_TIMED = {"mpeg", "mpegvideo", "avi"}
# Reordering can put this many frames between a bad packet and the gap that it leaves.
_MEMORY = 16
# Matroska's own bookkeeping between two blocks is shorter than this.
_MATROSKA_SLACK = 256
# A sound file may still end this much before its header says.
_HEADER_SLACK_SECONDS = Fraction(1, 2)
_NEARBY_SECONDS = 1
_MOST_LISTED = 5


class DamageWatch:
    """Sees every packet and frame of one pass, and compares them with what the file promises.

    A gap in time may be a variable frame rate. It counts as a loss only near other trouble.
    """

    def __init__(self, opened: Input, period: Fraction) -> None:
        self._input, self._period = opened, period
        self._trail = _Trail(opened, period)
        self._is_strict = codec_name(opened.stream) in _ONE_FRAME_A_PACKET
        self._awaited: set[int] = set()
        self._opening = _Opening()
        self._unaccounted = self._refused = 0
        self._since_trouble = _MEMORY
        self._is_cut = self._has_errors = False
        self._last_stamp = -math.inf
        self._next_stamp: int | None = None
        tick = time_base_of(opened.stream)
        self._joins = [round(jump.time / tick) for jump in opened.timeline.jumps]

    def saw_packet(self, packet: Packet) -> None:
        if self._trail.follows_a_hole(packet):
            self._since_trouble = 0
        self._trail.add(packet)
        if packet.stream_index != self._input.stream.index:
            return
        self._is_cut = packet.is_corrupt
        if packet.is_corrupt:
            self._since_trouble = 0
        if not self._opening.leads(packet) and not packet.is_discard:
            self._unaccounted += 1
            if packet.pts is not None and self._input.format not in _LOOSELY_TIMED:
                self._awaited.add(packet.pts)

    def saw_unreadable_bytes(self) -> None:
        if not integrity.ends_with_boundary(self._input, self._trail.last_byte):
            self.saw_error()

    def saw_error(self) -> None:
        self._refused += 1
        self._since_trouble, self._has_errors = 0, True

    def saw_last_packet(self) -> None:
        """Gaps among the frames that the decoder still holds are losses, if the file is cut."""
        self._is_cut = self._is_cut or integrity.is_truncated(self._input, self._trail.last_byte)
        if self._is_cut:
            self._since_trouble = 0

    def saw_frame(self, frame: av.VideoFrame, stamp: int | None) -> tuple[int, bool]:
        """How many frames were lost just before this one, and whether it is spoiled."""
        refused, self._refused = self._refused, 0
        if frame.is_corrupt:
            self._since_trouble, self._has_errors = 0, True
        self._is_strict &= not frame.interlaced_frame
        if stamp is None:
            lost, self._next_stamp = refused, None
        else:
            lost = self._lost_before(stamp)
            self._last_stamp = stamp
            self._next_stamp = stamp + (frame.duration or round(self._period))
        self._since_trouble += 1
        self._unaccounted -= (stamp not in self._opening.leading) + lost
        return lost, frame.is_corrupt or (refused > 0 and not lost and not self._is_strict)

    def at_end(self) -> tuple[int, bool]:
        """How many frames are missing after the last one, and whether the file ends early."""
        undecoded = max(self._refused, self._unaccounted * self._is_strict)
        unread = self._unread_frames()
        return undecoded + unread, self._is_cut or unread > 0

    def _lost_before(self, stamp: int) -> int:
        """Packets that gave no frame, or else the frames that would fill the gap."""
        passed = {pts for pts in self._awaited if self._last_stamp <= pts < stamp}
        self._awaited -= passed | {stamp}
        if passed and self._is_strict:
            return len(passed)
        if self._since_trouble >= _MEMORY:
            return 0
        if self._next_stamp is None:
            return len(passed)
        # A frame that is held until the next recording starts hides no lost ones.
        due = max([self._next_stamp, *(join for join in self._joins if join <= stamp)])
        return max(round((stamp - due) / self._period), 0)

    def _unread_frames(self) -> int:
        opened, trail = self._input, self._trail
        if opened.format == "yuv4mpegpipe":
            return int(opened.size > trail.last_byte + len("FRAME\n"))
        if opened.format == "mov":
            return integrity.frames_past_the_end(opened)
        short = (integrity.declared_end(opened, is_cut=self._is_cut) or 0) - trail.last_second
        is_suspect = self._is_cut or self._has_errors or opened.format == "avi"
        is_suspect = is_suspect or integrity.has_unread_blocks(opened, trail.last_byte)
        if short <= (0 if is_suspect else _HEADER_SLACK_SECONDS):
            return 0
        return round(short / time_base_of(opened.stream) / self._period)


class _Opening:
    """The frames that follow the first key frame in the file, but are shown before it.

    In a clean cut from a longer video they refer to frames before the cut. No player shows them.
    """

    def __init__(self) -> None:
        self.leading: set[int] = set()
        self._key_pts: int | None = None
        self._is_over = False

    def leads(self, packet: Packet) -> bool:
        if self._is_over or packet.pts is None:
            self._is_over = True
        elif self._key_pts is None:
            self._key_pts, self._is_over = packet.pts, not packet.is_keyframe
        elif packet.pts < self._key_pts and len(self.leading) < _MEMORY:
            self.leading.add(packet.pts)
            return True
        else:
            self._is_over = True
        return False


class _Trail:
    """How far the demuxer has come, in bytes and in time."""

    def __init__(self, opened: Input, period: Fraction) -> None:
        self._input, self._period = opened, period
        self.last_second = Fraction(0)
        self.last_byte = self._position = self._video_position = 0
        self._video_dts: int | None = None

    def add(self, packet: Packet) -> None:
        is_video = packet.stream_index == self._input.stream.index
        stamp = packet.dts if packet.pts is None else packet.pts
        # AVI's header gives the length of the video, and others' that of the longest stream.
        if stamp is not None and (is_video or self._input.format != "avi"):
            stream = self._input.container.streams[packet.stream_index]
            end = (stamp + (packet.duration or 0)) * time_base_of(stream)
            self.last_second = max(self.last_second, end)
        if packet.pos is not None:
            if packet.pos != self._position:  # Laced packets share one position.
                self.last_byte = self._position = packet.pos
            self.last_byte += packet.size + sum(side.data_size for side in packet.iter_sidedata())
        if is_video:
            self._video_dts = packet.dts
            self._video_position = packet.pos or self._video_position

    def follows_a_hole(self, packet: Packet) -> bool:
        """Whether the demuxer passed over bytes that it could not read, to get here."""
        opened = self._input
        if opened.format == "matroska":
            return 0 < self.last_byte < (packet.pos or 0) - _MATROSKA_SLACK
        if packet.stream_index != opened.stream.index or packet.dts is None:
            return False
        late = (packet.dts - (self._video_dts or packet.dts)) / self._period - 1
        if opened.format == "mpegts" and opened.path and late > Fraction(3, 4):
            start, stop = self._video_position, packet.pos or 0
            return transport_fault(opened.path, opened.stream.id, start, stop) is not None
        # A program stream's rate is steady, but for repeated fields.
        return opened.format == "mpeg" and late > Fraction(3, 2)


@dataclass(frozen=True)
class Flaw:
    """Frames lost or spoiled at one time."""

    pts: int
    lost: int = 0
    spoiled: int = 0
    cut_short: bool = False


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
        return f"it ends early at {time}, with {count} lost"
    parts = [f"{_frames(spot.lost)} lost"] * (spot.lost > 0)
    parts += [f"{_frames(spot.spoiled)} spoiled"] * (spot.spoiled > 0)
    return f"{' and '.join(parts)} at {time}"


def _frames(count: int) -> str:
    return f"{count} frame{'s' * (count != 1)}"
