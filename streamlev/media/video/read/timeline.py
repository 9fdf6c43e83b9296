"""Closing the jumps in the clock of an MPEG transport or program stream.

Such files can be joined end to end, and a broadcaster's clock can be reset, so timestamps may leap
by hours in either direction. One scan of the packets finds the jumps:

1. Each stream is cut into *stretches* of packets whose timestamps follow on from each other.
2. The video's stretches are grouped into *recordings*, with a jump between each and the next.
3. Every other stretch joins the recording whose clock it shares, and moves with it.
"""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import av
from av.container import InputContainer
from av.stream import Stream

from streamlev.media.video.libav import Packet, late_stream_count, time_base_of
from streamlev.media.video.read.demux import demux
from streamlev.media.video.read.transport import TransportFault, transport_fault

# All in seconds. Smaller steps in the video are left to `Clock`, or count as lost frames.
_LEAST_STEP_BACK, _LEAST_STEP_FORWARD = 0.5, 1.0
# Other streams are cut at smaller steps, so that they are cut wherever the video is.
_LEAST_OTHER_STEP = 0.1
# A longer gap in every stream is a jump, as it is for the ffmpeg command.
_LONGEST_PAUSE = 10
# Muxers store sound within this time of the frames that it goes with.
_INTERLEAVING = 2
# Encoders pad sound at both ends, so at a join this much overlap is dropped. For more, the last
# frame is held until the sound has finished.
_PADDING = Fraction(1, 10)
# MPEG's clock wraps after 26.5 hours. FFmpeg takes a step back for a wrap, and adds a whole turn,
# but not in a stream that begins after the step.
_CLOCK_TURN = Fraction(1 << 33, 90_000)


class ClockJump(NamedTuple):
    """At `time` on the mended clock, the file's own leaps by `size`. Both are in seconds."""

    time: Fraction
    size: Fraction


class _Move(NamedTuple):
    """Add `shift` to the timestamps, and drop packets before `earliest`. Both are in ticks."""

    shift: int = 0
    earliest: float = -math.inf


@dataclass(frozen=True)
class Timeline:
    """How to give a file one unbroken clock. The default changes nothing."""

    jumps: tuple[ClockJump, ...] = ()
    moves: Mapping[tuple[int, int], _Move] = field(default_factory=dict)
    """By stream index and the number of the packet, in that stream, from which each holds."""
    stop: tuple[int, int] | None = None
    """The packet at which the scan stopped, if that was before the end of the file."""
    start: Fraction | None = None
    """When the first recording starts, if there are jumps. FFmpeg may take a later one's start."""
    end: Fraction | None = None
    """When the last scanned frame ends."""
    late_streams: int = 0
    """How many streams begin too far into the file for PyAV to read them."""

    @property
    def allows_seeking(self) -> bool:
        """FFmpeg seeks by bisecting timestamps, which any jump would mislead."""
        return not self.jumps and self.stop is None

    def mend(self, packets: Iterable[Packet]) -> Iterator[Packet]:
        """Move the packets to the mended clock. They must come from the start of the file."""
        counts: Counter[int] = Counter()
        current: dict[int, _Move] = {}
        for packet in packets:
            index = packet.stream_index
            if (place := (index, counts[index])) == self.stop:
                return
            counts[index] += 1
            if move := self.moves.get(place, current.get(index)):
                current[index] = move
                packet.pts, packet.dts = (
                    None if stamp is None else stamp + move.shift
                    for stamp in (packet.pts, packet.dts)
                )
                if (
                    packet.pts is not None
                    and packet.pts + (packet.duration or 0) / 2 < move.earliest
                ):
                    continue
            yield packet


@dataclass
class _Stretch:
    """Packets of one stream whose timestamps follow on. `first` and `last` count all packets."""

    stream: Stream
    number: int
    first: int
    last: int
    is_key: bool
    video_time: Fraction | None
    """Where the video had got to when this began."""
    first_byte: int
    last_byte: int
    start_tick: int
    end_tick: int
    last_dts: int
    delay: int
    """PTS less DTS, for packets that have only a DTS."""
    wraps: int = 0
    """The ticks that `unwrap` has added."""

    @property
    def start(self) -> Fraction:
        return self.start_tick * time_base_of(self.stream)

    @property
    def end(self) -> Fraction:
        return self.end_tick * time_base_of(self.stream)

    def unwrap(self, earliest: Fraction) -> None:
        """Add whole turns of the clock, so that the stretch starts in the turn after `earliest`."""
        turns = math.ceil((earliest - self.start) / _CLOCK_TURN)
        self.wraps = round(turns * _CLOCK_TURN / time_base_of(self.stream))
        self.start_tick += self.wraps
        self.end_tick += self.wraps

    def takes(self, packet: Packet, dts: int, *, is_main: bool) -> bool:
        tick = float(packet.time_base)
        step, duration = (dts - self.last_dts) * tick, (packet.duration or 0) * tick
        if not is_main:
            return 0 <= step <= _LEAST_OTHER_STEP + duration
        return -max(_LEAST_STEP_BACK, 4 * duration) <= step <= _LEAST_STEP_FORWARD + duration

    def add(self, packet: Packet, dts: int, order: int) -> None:
        pts = dts + self.delay if packet.pts is None else packet.pts
        self.start_tick = min(self.start_tick, pts)
        self.end_tick = max(self.end_tick, pts + (packet.duration or 1))
        self.last, self.last_dts, self.last_byte = order, dts, packet.pos or self.last_byte


@dataclass
class _Recording:
    """Stretches that share a clock. `first`, `start` and `end` are those of its video."""

    first: int
    start: Fraction
    end: Fraction
    stretches: list[_Stretch]
    shift: Fraction = Fraction(0)

    def sound_of(self, stream: Stream) -> list[_Stretch]:
        return [stretch for stretch in self.stretches if stretch.stream is stream]


def scan_timeline(
    container: InputContainer, video: av.VideoStream, path: Path, seconds: Fraction | None
) -> Timeline:
    """Find the jumps in the first `seconds` of a file that has just been opened, or in all."""
    stretches, stop = _scan(container, video, seconds)
    pictures = [stretch for stretch in stretches if stretch.stream is video]
    others = [stretch for stretch in stretches if stretch.stream is not video]
    if not pictures:
        return Timeline()
    recordings = _recordings(pictures, others, path)
    for stretch in others:
        if home := _home_of(stretch, recordings):
            stretch.unwrap(home.start - _LONGEST_PAUSE)
            home.stretches.append(stretch)
    jumps = []
    for old, new in pairwise(recordings):
        overlap = max((_overlap(old, new, each) for each in container.streams.audio), default=0)
        new.shift = old.shift + old.end - new.start + (overlap if overlap > _PADDING else 0)
        size = new.start - old.end
        size -= round(size / _CLOCK_TURN) * _CLOCK_TURN
        jumps.append(ClockJump(new.start + new.shift, size))
    start = min(stretch.start for stretch in recordings[0].stretches) if jumps else None
    end = recordings[-1].end + recordings[-1].shift
    moves = _moves(stretches, recordings, video)
    return Timeline(tuple(jumps), moves, stop, start, end, late_stream_count(container))


def _scan(
    container: InputContainer, video: Stream, seconds: Fraction | None
) -> tuple[list[_Stretch], tuple[int, int] | None]:
    """All stretches in the order that they begin, and the packet at which the scan stopped."""
    stretches: list[_Stretch] = []
    latest: dict[int, _Stretch] = {}
    counts: Counter[int] = Counter()
    ticks_left = math.inf if seconds is None else (seconds + _LONGEST_PAUSE) // time_base_of(video)
    for order, packet in enumerate(demux(container)):
        index, dts = packet.stream_index, packet.pts if packet.dts is None else packet.dts
        number, stretch = counts[index], latest.get(index)
        counts[index] += 1
        if index == video.index and ticks_left < 0:
            return stretches, (index, number)
        if dts is None:
            continue
        if stretch is None or not stretch.takes(packet, dts, is_main=index == video.index):
            pts, picture = dts if packet.pts is None else packet.pts, latest.get(video.index)
            latest[index] = stretch = _Stretch(
                container.streams[index],
                number,
                first=order,
                last=order,
                is_key=packet.is_keyframe,
                video_time=picture.end if picture else None,
                first_byte=packet.pos or 0,
                last_byte=packet.pos or 0,
                start_tick=pts,
                end_tick=pts,
                last_dts=dts,
                delay=pts - dts,
            )
            stretches.append(stretch)
        if index == video.index:
            ticks_left -= dts - stretch.last_dts
        stretch.add(packet, dts, order)
    return stretches, None


def _recordings(pictures: list[_Stretch], others: list[_Stretch], path: Path) -> list[_Recording]:
    sounds = [stretch for stretch in others if stretch.stream.type == "audio"]
    recordings: list[_Recording] = []
    for before, after in pairwise([None, *pictures]):
        assert after
        if before is None or _is_jump(before, after, sounds, path):
            recordings.append(_Recording(after.first, after.start, after.end, []))
        recordings[-1].stretches.append(after)
        recordings[-1].end = after.end
    return recordings


def _is_jump(before: _Stretch, after: _Stretch, sounds: list[_Stretch], path: Path) -> bool:
    """Whether the break between two stretches of video is a jump, and not a pause or a loss."""
    if after.start < before.end:
        return True
    middle, form = (before.end + after.start) / 2, after.stream.container.format.name
    sound_goes_on = any(
        sound.start < middle < sound.end and sound.first < after.first and sound.last > before.last
        for sound in sounds
    )
    # Ogg's clock restarts between chained files, but a gap in it is a frame that is repeated.
    if sound_goes_on or form == "ogg":
        return False
    if after.start - before.end > _LONGEST_PAUSE:
        return True
    # A pause leaves the packets' counter unbroken, and a lost signal seldom ends at a key frame.
    if form != "mpegts" or not after.is_key:
        return False
    fault = transport_fault(path, after.stream.id, before.last_byte, after.first_byte)
    return fault is TransportFault.CONTINUITY


def _home_of(stretch: _Stretch, recordings: list[_Recording]) -> _Recording | None:
    """The recording, among those stored near the stretch, whose clock fits it."""
    at = max(bisect_right(recordings, stretch.first, key=lambda each: each.first) - 1, 0)
    here, following = recordings[at], recordings[at + 1 : at + 2]
    # Sound may be stored ahead of its recording's first frame, and both clocks may fit it.
    leads = (
        following
        and (stretch.first + stretch.last) / 2 > following[0].first
        and stretch.video_time is not None
        and here.end - stretch.video_time < _INTERLEAVING
    )
    nearby = [*following, here] if leads else [here, *following]
    nearby += recordings[max(at - 1, 0) : at]
    for slack in (_INTERLEAVING, _LONGEST_PAUSE):
        for recording in nearby:
            earliest = recording.start - slack
            if (stretch.start - earliest) % _CLOCK_TURN < recording.end + slack - earliest:
                return recording
    return None


def _overlap(old: _Recording, new: _Recording, stream: Stream) -> Fraction:
    """For how long the stream's sound would overlap, if the pictures were joined with no gap."""
    before, after = old.sound_of(stream), new.sound_of(stream)
    if not (before and after):
        return Fraction(0)
    return before[-1].end - old.end + new.start - after[0].start


def _moves(
    stretches: list[_Stretch], recordings: list[_Recording], video: Stream
) -> dict[tuple[int, int], _Move]:
    homes = {each.first: recording for recording in recordings for each in recording.stretches}
    moves: dict[tuple[int, int], _Move] = {}
    ends: dict[int, int] = {}
    shifts: Counter[int] = Counter()
    for stretch in stretches:
        stream, home = stretch.stream, homes.get(stretch.first)
        index, tick = stream.index, time_base_of(stream)
        shift = round(home.shift / tick) if home else shifts[index]
        earliest = -math.inf
        if index in ends and stream is not video and stream.type in ("audio", "video"):
            gap = (stretch.start_tick + shift - ends[index]) * tick
            if gap < -_LEAST_STEP_BACK or (home is None and gap > _LONGEST_PAUSE):
                # This stream's clock broke by itself, so it runs straight on.
                shift = ends[index] - stretch.start_tick
            elif stream.type == "audio":
                earliest = ends[index]
        if shift + stretch.wraps != shifts[index]:
            moves[index, stretch.number] = _Move(shift + stretch.wraps, earliest)
        shifts[index], ends[index] = shift + stretch.wraps, stretch.end_tick + shift
    return moves
