"""Carrying a stream's packets from the source's time to the output's, in step with the picture."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction

import av
from av.stream import Stream

from streamlev.media.video.codecs import Container
from streamlev.media.video.libav import Packet, fraction, has_flag, time_base_of
from streamlev.media.video.mux.other_tracks import Track, describe, is_cover
from streamlev.media.video.mux.tags import TimeSpan
from streamlev.media.video.read.clock import Clock

# Of the sound that an edit list hides, a decoder needs no more packets than this to start.
_PRIMING_PACKETS = 4
# QuickTime refuses a longer packet. A bitmap that stays until the next one can claim 49 days.
_LONGEST_TICKS = (1 << 31) - 1


class Relay:
    """`shifts` are the seconds by which the picture was moved at each break in its timeline."""

    def __init__(
        self,
        source: Stream,
        track: Track,
        span: TimeSpan,
        shifts: Iterable[Fraction],
        container: Container,
    ) -> None:
        self.is_done = False
        """Whether no later packet can be wanted."""
        self._name, self._skipped = describe(source), 0
        self._track, self._span = track, span
        self._source_base, self._output_base = time_base_of(source), time_base_of(track.stream)
        self._joiner = Clock(step=0, shifts=(round(shift / self._source_base) for shift in shifts))
        self._spacer = Clock(step=int(not has_flag(track.stream.container, "ts_nonstrict")))
        self._is_cover, self._is_cue = is_cover(source), source.type == "subtitle"
        self._can_jump = has_flag(source.container, "ts_discont")
        self._needs_key = source.type == "video"
        self._has_edit_list = container.is_quicktime
        self._last_dts: int | None = None

    def carry(self, packet: "Packet | None") -> Iterator[Packet]:
        """The output's packets for one of the source's, or for its end."""
        if self._is_cover:
            self.is_done = True
        elif packet is not None:
            pts, dts = self._times(packet)
            self.is_done = self._span.end is not None and dts * self._source_base >= self._span.end
            if not self._is_wanted(packet, pts * self._source_base):
                return
            self._needs_key = False
            self._move(packet, pts, dts)
        with self.skipping_damage():
            yield from map(self._rescaled, self._track.translate(packet))

    @contextmanager
    def skipping_damage(self) -> Iterator[None]:
        """A packet that cannot be converted or stored leaves a gap, as it would in a player."""
        try:
            yield
        except av.FFmpegError as error:
            if isinstance(error, OSError | MemoryError):
                raise
            self._skipped += 1

    @property
    def loss(self) -> str | None:
        if not self._skipped:
            return None
        return f"{self._name} is damaged: {self._skipped} of its packets could not be kept"

    def _times(self, packet: Packet) -> tuple[int, int]:
        claimed = packet.pts if packet.dts is None else packet.dts
        delay = 0 if packet.pts is None or claimed is None else packet.pts - claimed
        if claimed is None or self._can_jump:
            claimed = self._joiner.tick(claimed, packet.duration or 0)
        return claimed + delay, claimed

    def _is_wanted(self, packet: Packet, seconds: Fraction) -> bool:
        duration = (packet.duration or 0) * self._source_base
        is_needless = packet.is_discard and seconds < -_PRIMING_PACKETS * duration
        if is_needless and not self._has_edit_list:
            return False
        if self._needs_key and not packet.is_keyframe:
            return False
        return self._span.overlaps(seconds, duration)

    def _move(self, packet: Packet, pts: int, dts: int) -> None:
        offset = round(self._span.zero / self._source_base)
        packet.pts, packet.dts = pts - offset, dts - offset
        if self._is_cue and pts < offset:
            packet.duration = max((packet.duration or 0) + pts - offset, 0)
            packet.pts = packet.dts = 0

    def _rescaled(self, packet: Packet) -> Packet:
        scale = (fraction(packet.time_base) or self._source_base) / self._output_base
        pts, dts = (round((stamp or 0) * scale) for stamp in (packet.pts, packet.dts))
        packet.stream, packet.time_base = self._track.stream, self._output_base
        packet.duration = round((packet.duration or 0) * scale)
        packet.dts = dts = self._spacer.tick(dts, 0)
        packet.pts = max(pts, dts)
        if self._has_edit_list and not 0 < packet.duration <= _LONGEST_TICKS:
            packet.duration = self._likely_duration(dts)
        self._last_dts = dts
        return packet

    def _likely_duration(self, dts: int) -> int:
        """An edit list would hide a stream's last packet if that had no length."""
        return 1 if self._is_cue or self._last_dts is None else dts - self._last_dts
