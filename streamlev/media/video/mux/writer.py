"""Writing one output file, and collecting the warnings about what it does not keep."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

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
from streamlev.media.video.mux.read_back import ReadBack
from streamlev.media.video.mux.selection import Selection
from streamlev.media.video.mux.sound_tracks import SoundTracks, check_sound
from streamlev.media.video.mux.tags import TimeSpan
from streamlev.media.video.mux.video_track import JoinedVideo
from streamlev.media.video.properties import VideoProperties
from streamlev.media.video.read.clock import format_time
from streamlev.media.video.read.damage import describe_damage
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.sound.wish import SoundWish
from streamlev.progress import Progress
from streamlev.settings.encoding import Encoding

# A broadcast's first PTS can be hours in, which other containers would play as hours of black.
# A start later than this many seconds is moved to 0.
_LATEST_BROADCAST_START = 10
_MOST_JUMPS_LISTED = 4


class VideoWriter:
    """Plans an output from its source, and then writes it with one of the two `write_` methods.

    The constructor chooses the encoder's `settings`, and raises `InputError` if none can work.
    Writing fills in `journal`, `size` and `warnings`.
    """

    def __init__(self, reader: VideoReader, container: Container, encoding: Encoding) -> None:
        self._reader, self._container = reader, container
        stated = VideoProperties.of(reader.input.stream, reader.first_frame)
        self.picture = replace(stated, pixel_aspect=reader.first_stamp.pixel_aspect)
        self.settings, changes = plan_encoding(
            self.picture, reader.timing.rate, container, encoding
        )
        self._wish = wish = SoundWish.of(encoding.audio, container)
        check_sound(reader.input, container, wish)
        self._routes, dropped = plan_tracks(reader.input, container, drops_sound=wish.is_dropped)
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
        warnings = [self.damage, *self._jumps(), *self._losses, *self.journal.losses]
        for change, pts in self.journal.changes.items():
            time = pts * self._reader.timing.time_base - self._reader.origin
            warnings.append(f"at {format_time(time)}, {change}")
        return list(dict.fromkeys(filter(None, warnings)))

    def _jumps(self) -> Iterator[str]:
        reader, shown = self._reader, self.journal.pts
        jumps = [
            jump
            for jump in reader.input.timeline.jumps
            if shown and shown[0] < round(jump.time / reader.timing.time_base) <= shown[-1]
        ]
        for time, size in jumps[:_MOST_JUMPS_LISTED]:
            yield (
                f"at {format_time(time - reader.origin)}, the clock jumps"
                f" {'forward' if size > 0 else 'back'} by {format_time(abs(size))}, as where"
                " recordings are joined; the output plays straight on"
            )
        if len(jumps) > _MOST_JUMPS_LISTED:
            yield f"the clock jumps {len(jumps)} times in all"

    def write_frames(self, file: BinaryIO, frames: Iterable[Split]) -> None:
        """Write leveled frames straight to a Y4M or GIF file."""
        timing, picture = self._reader.timing, self.settings.picture
        frames = self.journal.log_frames(frames)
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
        """Mux the encoded segments with the source's other streams, and read the file back."""
        journal, reader, container = self.journal, self._reader, self._container
        for segment in segments:
            journal.extend(segment.journal)
        span, tick = self._span(), reader.timing.time_base
        *times, end = (pts * tick - span.zero for pts in (*journal.pts, journal.end))
        video = JoinedVideo(segments, journal, self.settings, container, reader.timing, span)
        selection = Selection(
            span,
            shifts=tuple(shift * tick for shift in journal.shifts),
            keeps_hidden=container.is_quicktime,
            is_damaged=bool(journal.flaws),
        )
        sound = SoundTracks(reader, container, selection, float(end), self._wish)
        # Only the file shows whether a copied sound track survives. One that fails is converted.
        while True:
            routes = self._routes | sound.routes
            relays = assemble(path, container, video, reader.source, selection, routes, progress)
            written = ReadBack(path, container, times)
            if not (faults := written.sound_faults(sound.plans)):
                break
            sound.replan(faults)
        self._losses += sound.warnings + [relay.loss for relay in relays.values() if relay.loss]
        self._losses += written.losses(self.settings.picture, reader.input, span, relays)
        self.size = path.stat().st_size

    def _span(self) -> TimeSpan:
        """The part of the source that the output covers. Warns if its clock must start at 0."""
        reader, container, journal = self._reader, self._container, self.journal
        first, last = (tick * reader.timing.time_base for tick in (journal.pts[0], journal.end))
        end = last if reader.source.duration else None
        if reader.source.start:
            return TimeSpan(zero=first, start=first, end=end)
        zero = min(reader.origin, first)
        if container.muxer == "avi":
            # AVI's first frame is always at time 0.
            zero = first
        elif first >= 0 and reader.origin <= self._latest_start():
            zero = Fraction(0)
        if not zero:
            return TimeSpan(end=end)
        self._losses.append(
            f"timestamps start at 0 in {container.label}, not at {float(zero):.3f} s"
        )
        return TimeSpan(zero=zero, end=end)

    def _latest_start(self) -> float:
        """The latest first timestamp that is kept as it is, in seconds."""
        source = self._reader.input
        if self._container.muxer == "mpegts" or not has_flag(source.container, "ts_discont"):
            return math.inf
        # If the timestamps jump, their absolute values mean nothing, so the start is not kept.
        return 0 if source.timeline.jumps else _LATEST_BROADCAST_START
