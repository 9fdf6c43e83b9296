"""One output, planned from its source: how it is written, and what it cannot keep."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

from streamlev.encoding import Encoding
from streamlev.errors import InputError, StreamlevError
from streamlev.media.video.codecs import Y4M, Container
from streamlev.media.video.encode.configure import plan_encoding
from streamlev.media.video.encode.journal import Journal
from streamlev.media.video.encode.segment_file import Segment
from streamlev.media.video.encode.splitter import Split
from streamlev.media.video.encode.y4m_gif import gif_picture, write_gif, write_y4m, y4m_picture
from streamlev.media.video.libav import has_flag
from streamlev.media.video.mux import audit
from streamlev.media.video.mux.assemble import assemble
from streamlev.media.video.mux.other_tracks import plan_tracks
from streamlev.media.video.mux.tags import TimeSpan
from streamlev.media.video.mux.video_track import JoinedVideo
from streamlev.media.video.properties import VideoProperties
from streamlev.media.video.read.damage import describe_damage
from streamlev.media.video.read.reader import VideoReader
from streamlev.progress import Progress

# A broadcast's clock can stand at any hour. Elsewhere that would be hours of black.
_LATEST_BROADCAST_START = 10


class VideoWriter:
    """Making one refuses what cannot work. Writing it fills in `journal` and `size`."""

    def __init__(self, reader: VideoReader, container: Container, encoding: Encoding) -> None:
        self._reader, self._container = reader, container
        self.picture = VideoProperties.of(reader.input.stream, reader.first_frame)
        self.settings, changes = plan_encoding(
            self.picture, reader.timing.rate, container, encoding
        )
        self._routes, dropped = plan_tracks(reader.input, container)
        self.journal, self.size = Journal(), 0
        self._losses = changes + dropped
        if not reader.timing.is_known:
            self._losses.append(
                f"{reader.source.name} does not say its frame rate, so it is taken as"
                f" {reader.timing.rate}; give --fps"
            )

    @property
    def damage(self) -> str | None:
        """What the source has lost, if it is damaged."""
        reader = self._reader
        return describe_damage(
            reader.source.name, self.journal.flaws, reader.timing.time_base, reader.origin
        )

    @property
    def warnings(self) -> list[str]:
        """The damage, and all that could not be kept, each once."""
        return list(dict.fromkeys(filter(None, [self.damage, *self._losses, *self.journal.losses])))

    def write_frames(self, file: BinaryIO, frames: Iterable[Split]) -> None:
        timing, picture = self._reader.timing, self.settings.picture
        frames = self.journal.noting(frames)
        if self._container is Y4M:
            self.size, kept = write_y4m(file, frames, self.settings), y4m_picture(picture)
            shown = [index / timing.rate for index in range(len(self.journal.pts))]
        else:
            shown = write_gif(file, frames, self.settings, timing.time_base)
            self.size, kept = file.tell(), gif_picture(picture)
        wanted = [pts * timing.time_base for pts in self.journal.pts]
        self._losses += audit.picture_losses(picture, kept, self._container)
        self._losses += audit.timing_losses(wanted, shown, self._container)
        self._losses += audit.label_losses(
            self._reader.input, None, (), TimeSpan(), self._container
        )

    def write_segments(self, path: Path, segments: Sequence[Segment], progress: Progress) -> None:
        journal, reader = self.journal, self._reader
        for segment in segments:
            journal.extend(segment.journal)
        span = self._span(journal)
        video = JoinedVideo(segments, journal, self.settings, self._container, reader.timing, span)
        self._losses += assemble(
            path, self._container, video, reader.source, self._routes, progress
        )
        self._read_back(path, journal, span)
        self.size = path.stat().st_size

    def _span(self, journal: Journal) -> TimeSpan:
        reader, container = self._reader, self._container
        first, last = (tick * reader.timing.time_base for tick in (journal.pts[0], journal.end))
        end = last if reader.source.duration else None
        if reader.source.start:
            return TimeSpan(zero=first, start=first, end=end)
        is_broadcast = (
            has_flag(reader.input.container, "ts_discont") and container.muxer != "mpegts"
        )
        is_late = reader.origin > (_LATEST_BROADCAST_START if is_broadcast else math.inf)
        if first >= 0 and not is_late and not (container.muxer == "avi" and reader.origin > 0):
            return TimeSpan(end=end)
        zero = min(reader.origin, first)
        self._losses.append(
            f"timestamps start at 0 in {container.label}, not at {float(zero):.3f} s"
        )
        return TimeSpan(zero=zero, end=end)

    def _read_back(self, path: Path, journal: Journal, span: TimeSpan) -> None:
        source, container = self._reader.input, self._container
        kept = {source.stream.index, *self._routes}
        try:
            with VideoReader(path) as written:
                found = VideoProperties.of(written.input.stream, written.first_frame)
                self._losses += audit.picture_losses(self.settings.picture, found, container)
                self._losses += audit.label_losses(source, written.input, kept, span, container)
                shown = written.packet_times()
        except InputError as error:
            raise StreamlevError(f"the output cannot be read back ({error}); try .mkv") from None
        if len(shown) != len(journal.pts):
            raise StreamlevError(
                f"{container.label} kept {len(shown)} of {len(journal.pts)} frames; try .mkv"
            )
        wanted = [pts * self._reader.timing.time_base - span.zero for pts in journal.pts]
        self._losses += audit.timing_losses(wanted, shown, container)
