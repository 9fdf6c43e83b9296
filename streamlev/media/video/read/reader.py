"""Reading a video's frames, from its start or from anywhere in it."""

import math
import os
import threading
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, dropwhile, islice, takewhile
from typing import Self, TypeAlias

import av

from streamlev.errors import InputError
from streamlev.media.video.libav import has_flag, time_base_of
from streamlev.media.video.read.clock import format_time
from streamlev.media.video.read.decoder import Stamp, Timing, decode
from streamlev.media.video.read.source import Source
from streamlev.settings.limits import FRAME_SIZE_LIMIT, MIN_FPS

Stamped: TypeAlias = tuple[av.VideoFrame, Stamp]

# Demuxers can land past the place asked for, so each try aims further back.
_SEEK_MARGINS_SECONDS = (0, 1, 4, 16, 64)
# How long closing waits for a read on another thread to finish.
_CLOSE_TIMEOUT_SECONDS = 5


@dataclass(frozen=True)
class Bookmark:
    """Where to start reading: a frame's index, and its PTS if that is safe to seek by."""

    index: int = 0
    pts: int | None = None


class VideoReader:
    """The frames of a source's excerpt, in the order shown, with timestamps that always rise.

    `first_frame`, `first_stamp`, `input` and `timing` describe the video while the reader is open.
    Asking for a new iterator ends the last one, and a pipe can be read only once.
    """

    def __init__(self, source: Source | str | os.PathLike[str]) -> None:
        self.source = source if isinstance(source, Source) else Source.find(source)
        self._open_files = ExitStack()
        # Another thread may be decoding, and closing the container under it would crash.
        self._reading = threading.Lock()
        self._is_used = False
        self._unread: Iterator[Stamped] | None = None

    def __enter__(self) -> Self:
        with ExitStack() as on_failure:
            on_failure.callback(self._open_files.close)
            self._reopen()
            self.timing = Timing.of(self.source, self.input)
            if self.timing.rate < MIN_FPS:
                raise InputError(
                    f"{self.source.name} has a frame rate of {self.timing.rate}, and the limit is"
                    f" {MIN_FPS}; its header is damaged, so correct the rate"
                )
            if self.source.fps and self.timing.has_timestamps:
                raise InputError(
                    f"{self.source.name} has its own timestamps; --fps is for numbered images"
                    " and raw streams"
                )
            stated = Fraction(self.input.container.start_time or 0, av.time_base)
            self.origin = stated if self.input.timeline.start is None else self.input.timeline.start
            """The time from which `start` counts, in seconds."""
            self._unread = self._from_start()
            first = next(self._unread, None)
            if first is None:
                raise self._no_frames()
            self.first_frame, self.first_stamp = first
            self._unread = chain([first], self._unread)
            on_failure.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        if self.input.pipe:
            self.input.pipe.is_abandoned = True
        # If a read hangs, leave its file open rather than wait for ever.
        if self._reading.acquire(timeout=_CLOSE_TIMEOUT_SECONDS):
            try:
                self._unread = None
                self._open_files.close()
            finally:
                self._reading.release()

    @property
    def duration(self) -> float | None:
        """The excerpt's length in seconds, if the file states one."""
        if self.source.numbers:
            whole = len(self.source.numbers) / self.timing.rate
        elif not self.timing.has_timestamps or self.source.is_pipe:
            whole = None
        elif self.input.timeline.end is not None and not self.input.timeline.allows_seeking:
            whole = self.input.timeline.end - self.origin
        elif self.input.stream.duration:
            whole = self.input.stream.duration * time_base_of(self.input.stream)
        else:
            whole = Fraction(self.input.container.duration or 0, av.time_base)
        limits = [whole and max(whole - self.source.start, Fraction(0)), self.source.duration]
        return min((float(limit) for limit in limits if limit), default=None)

    @property
    def frame_count(self) -> int | None:
        """An estimate from the file's header, if it allows one."""
        return None if self.duration is None else round(self.duration * self.timing.rate) or 1

    def frames(self, start: float = 0) -> Iterator[av.VideoFrame]:
        """The frames from `start` seconds into the excerpt."""
        stamped = self._from_start(Fraction(start)) if start else self.stamped()
        return (frame for frame, _ in stamped)

    def stamped(self, bookmark: Bookmark | None = None) -> Iterator[Stamped]:
        """The frames from a bookmark on, each with its stamp."""
        bookmark = bookmark or Bookmark()
        if bookmark.index and bookmark.pts is not None:
            found = self._seek(bookmark.pts)
            first = next(found, None)
            if first and first[1].pts == bookmark.pts:
                return self._until_end(chain([first], found))
        unread, self._unread = self._unread, None
        return islice(unread or self._from_start(), bookmark.index, None)

    def packet_times(self) -> list[Fraction]:
        """When the packets say that their frames are shown, in seconds, without decoding any."""
        stamps = self._packet_stamps()
        if not self.timing.has_timestamps:
            return [index / self.timing.rate for index in range(len(stamps))]
        ticks = (dts if pts is None else pts for pts, dts in stamps)
        return sorted((tick or 0) * self.timing.time_base for tick in ticks)

    def seekable_timestamps(self) -> list[int] | None:
        """The excerpt's PTS, read from packets. `None` if they are too disordered to seek by."""
        if self.source.is_pipe or not (self.timing.has_timestamps or self.source.numbers):
            return None
        if self.source.numbers:
            ticks = list(range(len(self.source.numbers)))
        else:
            stamps = self._packet_stamps()
            stored = [dts for _, dts in stamps if dts is not None]
            ticks = sorted(pts for pts, _ in stamps if pts is not None)
            if stored != sorted(stored) or not 0 < len(ticks) == len(set(ticks)):
                return None
        first = self._tick(self.source.start) if self.source.start else -math.inf
        end = self._end_tick()
        return [pts for pts in ticks if first <= pts < end]

    def _packet_stamps(self) -> list[tuple[int | None, int | None]]:
        with self.source.open() as opened:
            return [
                (packet.pts, packet.dts)
                for packet in opened.packets()
                if packet.stream_index == opened.stream.index and not packet.is_discard
            ]

    def _from_start(self, further: Fraction = Fraction(0)) -> Iterator[Stamped]:
        if not (start := self.source.start + further):
            return self._until_end(self._decode())
        tick = self._tick(start)
        may_jump = has_flag(self.input.container, "ts_discont")
        can_seek = (self.timing.has_timestamps or self.source.numbers) and not self.source.is_pipe
        if can_seek and (not may_jump or self.seekable_timestamps()):
            return self._until_end(self._seek(tick))
        return self._until_end(dropwhile(lambda item: item[1].pts < tick, self._decode()))

    def _seek(self, tick: int) -> Iterator[Stamped]:
        """The frames at or after `tick`, decoded from a key frame that is not after it."""
        for margin in _SEEK_MARGINS_SECONDS:
            frames = self._decode(tick - math.ceil(margin / self.timing.time_base))
            first = next(frames, None)
            if first and first[0].key_frame and first[1].pts <= tick and not first[1].spoiled:
                # After a seek, an open GOP's leading frames cannot be decoded. That is not damage.
                head = first[0], replace(first[1], lost_before=0)
                return dropwhile(lambda item: item[1].pts < tick, chain([head], frames))
        return dropwhile(lambda item: item[1].pts < tick, self._decode())

    def _decode(self, near: int | None = None) -> Iterator[Stamped]:
        """Decode from the start of the file, or from a key frame at about the PTS `near`."""
        if self._is_used:
            self._reopen()
        self._is_used = True
        if near is not None and self.source.numbers:
            near = min(max(near, 0), len(self.source.numbers) - 1)
        if near is not None and self.input.timeline.allows_seeking:
            try:
                self.input.container.seek(near, stream=self.input.stream)
            except av.FFmpegError:
                return iter(())
            near = None
        frames: Generator[Stamped] = decode(self.input, self.timing, skip_to=near)
        self._open_files.enter_context(closing(frames))

        def next_frame() -> Stamped | None:
            with self._reading:
                return next(frames, None)

        return iter(next_frame, None)

    def _until_end(self, frames: Iterator[Stamped]) -> Iterator[Stamped]:
        end = self._end_tick()
        for frame, stamp in takewhile(lambda item: item[1].pts < end, frames):
            self.source.check_size(frame.width, frame.height)
            yield frame, stamp

    def _reopen(self) -> None:
        self._unread = None
        self._open_files.close()
        self.input = self._open_files.enter_context(self.source.open())
        self._is_used = False

    def _tick(self, seconds: Fraction) -> int:
        """The PTS at `seconds` in. A fine time base rounds to nearest, as its timestamps did."""
        exact = (self.origin * self.timing.has_timestamps + seconds) / self.timing.time_base
        return round(exact) if self.timing.period > 2 else math.ceil(exact)

    def _end_tick(self) -> float:
        source = self.source
        return self._tick(source.start + source.duration) if source.duration else math.inf

    def _no_frames(self) -> InputError:
        if self.source.is_trimmed:
            time = format_time(self.source.start)
            return InputError(f"{self.source.name} has no frame in the excerpt from {time}")
        return InputError(
            f"{self.source.name}: no frame can be decoded; it is damaged, or too large"
            f" ({FRAME_SIZE_LIMIT})"
        )
