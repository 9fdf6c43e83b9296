"""Picking the other streams' packets that belong in the output, and moving them to its clock."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

from av.packet import PacketSideData
from av.stream import Discard, Stream

from streamlev.errors import StreamlevError
from streamlev.media.video.libav import Packet, time_base_of
from streamlev.media.video.mux.tags import TimeSpan, is_cover
from streamlev.media.video.read.clock import Clock
from streamlev.media.video.read.source import Input
from streamlev.media.video.sound.decode import NEW_HEADER, SoundDecoder, SoundSurvey

# Of the sound that an edit list hides, a decoder needs no more packets than this to start.
_PRIMING_PACKETS = 4


@dataclass(frozen=True)
class Selection:
    """The part of a file that goes with the encoded frames."""

    span: TimeSpan
    shifts: tuple[Fraction, ...] = ()
    """Seconds added to the video's timestamps, from each place where they stepped back."""
    keeps_hidden: bool = True
    """Whether the output has edit lists, to hide again what the source's hide."""
    is_damaged: bool = False
    """Whether unreadable bytes are to be expected, because the video stream had some."""

    def packets(self, opened: Input, streams: Iterable[Stream]) -> Iterator[Packet]:
        """The wanted packets of these streams, in the order stored."""

        def on_error() -> None:
            if not self.is_damaged:
                name = opened.container.name.removeprefix("file:")
                raise StreamlevError(f"{name} could not be read to the end of its other streams")

        unfinished = {stream.index: _StreamSelector(stream, self) for stream in streams}
        for stream in opened.container.streams:
            # The timeline counts the video's packets to know where its scan stopped.
            if stream.index not in unfinished and not (
                stream is opened.stream and opened.timeline.stop
            ):
                stream.discard = Discard.all
        for packet in opened.packets(on_error) if unfinished else ():
            if selector := unfinished.get(packet.stream_index):
                if selector.takes(packet):
                    yield packet
                if selector.is_finished:
                    del unfinished[packet.stream_index]
                if not unfinished:
                    return

    def survey_sound(self, opened: Input) -> dict[int, SoundSurvey]:
        """Decode the wanted part of every sound track. By stream index."""
        streams = [stream for stream in opened.container.streams.audio if stream.codec_context]
        tracks = {stream.index: (SoundSurvey(), SoundDecoder(stream)) for stream in streams}
        for packet in self.packets(opened, streams):
            survey, decoder = tracks[packet.stream_index]
            survey.add(decoder, packet)
        for survey, decoder in tracks.values():
            survey.add(decoder, None)
        return {index: survey for index, (survey, _) in tracks.items()}


class _StreamSelector:
    def __init__(self, stream: Stream, selection: Selection) -> None:
        self.is_finished = False
        """Whether no later packet can be wanted."""
        self._selection, self._tick = selection, time_base_of(stream)
        self._clock = Clock(
            step=0, shifts=(round(shift / self._tick) for shift in selection.shifts)
        )
        self._zero = round(selection.span.zero / self._tick)
        self._is_cover, self._is_subtitle = is_cover(stream), stream.type == "subtitle"
        self._needs_key = stream.type == "video"
        self._skipped_header: PacketSideData | None = None

    def takes(self, packet: Packet) -> bool:
        """Whether the packet is wanted. If so, its timestamps are changed to the output's."""
        if self._is_cover:
            self.is_finished = True
            return True
        pts, dts = self._times(packet)
        end = self._selection.span.end
        self.is_finished = end is not None and dts * self._tick >= end
        if not self._is_wanted(packet, pts * self._tick):
            if packet.has_sidedata(NEW_HEADER):
                self._skipped_header = packet.get_sidedata(NEW_HEADER)
            return False
        # An excerpt cannot be decoded without the last change of setup before it.
        if self._skipped_header and not packet.has_sidedata(NEW_HEADER):
            packet.set_sidedata(self._skipped_header)
        self._skipped_header = None
        self._needs_key = False
        packet.pts, packet.dts = pts - self._zero, dts - self._zero
        if self._is_subtitle and pts < self._zero:
            packet.duration = max((packet.duration or 0) + pts - self._zero, 0)
            packet.pts = packet.dts = 0
        return True

    def _times(self, packet: Packet) -> tuple[int, int]:
        """PTS and DTS, filled in if missing, and shifted wherever the video's were."""
        dts = packet.pts if packet.dts is None else packet.dts
        delay = 0 if packet.pts is None or dts is None else packet.pts - dts
        mended = self._clock.tick(dts, packet.duration or 0)
        dts = mended if dts is None or self._selection.shifts else dts
        return dts + delay, dts

    def _is_wanted(self, packet: Packet, seconds: Fraction) -> bool:
        duration = (packet.duration or 0) * self._tick
        is_needless = packet.is_discard and seconds < -_PRIMING_PACKETS * duration
        if is_needless and not self._selection.keeps_hidden:
            return False
        if self._needs_key and not packet.is_keyframe:
            return False
        return self._selection.span.overlaps(seconds, duration)
