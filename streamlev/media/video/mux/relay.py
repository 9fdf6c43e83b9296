"""Handing one of the other streams to the muxer, with timestamps that it will accept."""

from collections.abc import Iterator
from contextlib import contextmanager

import av
from av.stream import Stream

from streamlev.media.video.codecs import Container
from streamlev.media.video.libav import Packet, fraction, has_flag, time_base_of
from streamlev.media.video.mux.routes import Track
from streamlev.media.video.mux.tags import describe
from streamlev.media.video.read.clock import Clock

# QuickTime refuses longer packets. A bitmap subtitle with no set end can claim to last 49 days.
_LONGEST_TICKS = (1 << 31) - 1


class Relay:
    """Copies or converts the packets of `source` into `track`."""

    def __init__(self, source: Stream, track: Track, container: Container) -> None:
        self._name, self._skipped = describe(source), 0
        self._track = track
        self._source_base, self._output_base = time_base_of(source), time_base_of(track.stream)
        # Most muxers refuse a DTS that does not rise.
        self._rising = Clock(step=int(not has_flag(track.stream.container, "ts_nonstrict")))
        self._is_subtitle = source.type == "subtitle"
        self._has_edit_list = container.is_quicktime
        self._last_dts: int | None = None

    def carry(self, packet: "Packet | None") -> Iterator[Packet]:
        """The output's packets for one of the source's, or for its end."""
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

    @property
    def last_time(self) -> float | None:
        """The DTS of the last packet for the output, in seconds."""
        return None if self._last_dts is None else float(self._last_dts * self._output_base)

    def _rescaled(self, packet: Packet) -> Packet:
        scale = (fraction(packet.time_base) or self._source_base) / self._output_base
        pts, dts = (round((stamp or 0) * scale) for stamp in (packet.pts, packet.dts))
        packet.stream, packet.time_base = self._track.stream, self._output_base
        packet.duration = round((packet.duration or 0) * scale)
        packet.dts = dts = self._rising.tick(dts, 0)
        packet.pts = max(pts, dts)
        if self._has_edit_list and not 0 < packet.duration <= _LONGEST_TICKS:
            packet.duration = self._likely_duration(dts)
        self._last_dts = dts
        return packet

    def _likely_duration(self, dts: int) -> int:
        """A duration for a packet with none. Without one, the edit list hides a last packet."""
        return 1 if self._is_subtitle or self._last_dts is None else dts - self._last_dts
