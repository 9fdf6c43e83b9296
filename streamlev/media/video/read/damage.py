"""Counting the frames that a damaged file has lost. FFmpeg skips most damage without an error."""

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

# In these codecs, each packet of a progressive stream yields a frame. Others have hidden frames.
_ONE_FRAME_A_PACKET = {"h264", "hevc", "mpeg1video", "mpeg2video"}
# In these containers, FFmpeg guesses many of the timestamps.
_LOOSELY_TIMED = {"mpeg", "mpegvideo", "avi"}
# B-frame reordering can put this many frames between a bad packet and the gap that it leaves.
_MOST_REORDERED = 16
# Matroska's cluster and block headers take fewer bytes than this between two packets.
_MATROSKA_SLACK = 256
# An intact file may end this much before its header says.
_HEADER_SLACK_SECONDS = Fraction(1, 2)
# Flaws this close together are reported as one.
_NEARBY_SECONDS = 1
_MOST_LISTED = 5


class DamageWatch:
    """Sees every packet and frame of one pass, and counts the frames that are missing.

    A gap in time may be a variable frame rate. It counts as a loss only near a decode error, a
    corrupt packet or bytes that the demuxer skipped: "trouble" below.
    """

    def __init__(self, opened: Input, period: Fraction) -> None:
        self._input, self._period = opened, period
        self._demuxed = _DemuxPosition(opened, period)
        self._is_frame_per_packet = codec_name(opened.stream) in _ONE_FRAME_A_PACKET
        self._pending_pts: set[int] = set()
        self._open_gop = _LeadingFrames()
        self._pending_count = self._failed_packets = 0
        self._since_trouble = _MOST_REORDERED
        self._is_truncated = self._has_errors = False
        self._last_pts = -math.inf
        self._next_pts: int | None = None
        tick = time_base_of(opened.stream)
        self._joins = [round(jump.time / tick) for jump in opened.timeline.jumps]

    def saw_packet(self, packet: Packet) -> None:
        if self._demuxed.follows_skipped_bytes(packet):
            self._since_trouble = 0
        self._demuxed.add(packet)
        if packet.stream_index != self._input.stream.index:
            return
        self._is_truncated = packet.is_corrupt
        if packet.is_corrupt:
            self._since_trouble = 0
        if not self._open_gop.leads(packet) and not packet.is_discard:
            self._pending_count += 1
            if packet.pts is not None and self._input.format not in _LOOSELY_TIMED:
                self._pending_pts.add(packet.pts)

    def saw_unreadable_bytes(self) -> None:
        if not integrity.ends_with_boundary(self._input, self._demuxed.last_byte):
            self.saw_error()

    def saw_error(self) -> None:
        self._failed_packets += 1
        self._since_trouble, self._has_errors = 0, True

    def saw_last_packet(self) -> None:
        """If the file is truncated, count gaps among the frames still in the decoder as losses."""
        self._is_truncated = self._is_truncated or integrity.is_truncated(
            self._input, self._demuxed.last_byte
        )
        if self._is_truncated:
            self._since_trouble = 0

    def saw_frame(self, frame: av.VideoFrame, pts: int | None) -> tuple[int, bool]:
        """How many frames were lost just before this one, and whether it is spoiled."""
        failed, self._failed_packets = self._failed_packets, 0
        if frame.is_corrupt:
            self._since_trouble, self._has_errors = 0, True
        self._is_frame_per_packet &= not frame.interlaced_frame
        if pts is None:
            lost, self._next_pts = failed, None
        else:
            lost = self._lost_before(pts)
            self._last_pts = pts
            self._next_pts = pts + (frame.duration or round(self._period))
        self._since_trouble += 1
        self._pending_count -= (pts not in self._open_gop.leading) + lost
        return lost, frame.is_corrupt or (failed > 0 and not lost and not self._is_frame_per_packet)

    def at_end(self) -> tuple[int, bool]:
        """How many frames are missing after the last one, and whether the file ends early."""
        undecoded = max(self._failed_packets, self._pending_count * self._is_frame_per_packet)
        unread = self._unread_frames()
        return undecoded + unread, self._is_truncated or unread > 0

    def _lost_before(self, pts: int) -> int:
        """Count the packets before `pts` that gave no frame, or else estimate from the gap."""
        passed = {each for each in self._pending_pts if self._last_pts <= each < pts}
        self._pending_pts -= passed | {pts}
        if passed and self._is_frame_per_packet:
            return len(passed)
        if self._since_trouble >= _MOST_REORDERED:
            return 0
        if self._next_pts is None:
            return len(passed)
        # A frame that is held until the next recording starts hides no lost ones.
        due = max([self._next_pts, *(join for join in self._joins if join <= pts)])
        return max(round((pts - due) / self._period), 0)

    def _unread_frames(self) -> int:
        """How many frames the header or index promises after the last packet that was read."""
        opened, demuxed = self._input, self._demuxed
        if opened.format == "yuv4mpegpipe":
            return int(opened.size > demuxed.last_byte + len("FRAME\n"))
        if opened.format == "mov":
            return integrity.frames_past_the_end(opened)
        short = (
            integrity.declared_end(opened, is_cut=self._is_truncated) or 0
        ) - demuxed.last_second
        is_suspect = self._is_truncated or self._has_errors or opened.format == "avi"
        is_suspect = is_suspect or integrity.has_unread_blocks(opened, demuxed.last_byte)
        if short <= (0 if is_suspect else _HEADER_SLACK_SECONDS):
            return 0
        return round(short / time_base_of(opened.stream) / self._period)


class _LeadingFrames:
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
        elif packet.pts < self._key_pts and len(self.leading) < _MOST_REORDERED:
            self.leading.add(packet.pts)
            return True
        else:
            self._is_over = True
        return False


class _DemuxPosition:
    """How far the demuxer has come, in bytes and in time."""

    def __init__(self, opened: Input, period: Fraction) -> None:
        self._input, self._period = opened, period
        self.last_second = Fraction(0)
        self.last_byte = self._position = self._video_position = 0
        self._video_dts: int | None = None

    def add(self, packet: Packet) -> None:
        is_video = packet.stream_index == self._input.stream.index
        pts = packet.dts if packet.pts is None else packet.pts
        # AVI's header gives the length of the video, and others' that of the longest stream.
        if pts is not None and (is_video or self._input.format != "avi"):
            stream = self._input.container.streams[packet.stream_index]
            end = (pts + (packet.duration or 0)) * time_base_of(stream)
            self.last_second = max(self.last_second, end)
        if packet.pos is not None:
            if packet.pos != self._position:  # Laced packets share one position.
                self.last_byte = self._position = packet.pos
            self.last_byte += packet.size + sum(side.data_size for side in packet.iter_sidedata())
        if is_video:
            self._video_dts = packet.dts
            self._video_position = packet.pos or self._video_position

    def follows_skipped_bytes(self, packet: Packet) -> bool:
        """Whether the demuxer skipped unreadable bytes just before this packet."""
        opened = self._input
        if opened.format == "matroska":
            return 0 < self.last_byte < (packet.pos or 0) - _MATROSKA_SLACK
        if packet.stream_index != opened.stream.index or packet.dts is None:
            return False
        late = (packet.dts - (self._video_dts or packet.dts)) / self._period - 1
        if opened.format == "mpegts" and opened.path and late > Fraction(3, 4):
            start, stop = self._video_position, packet.pos or 0
            return transport_fault(opened.path, opened.stream.id, start, stop) is not None
        # A program stream has a constant rate, apart from repeated fields, so gaps are losses.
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
