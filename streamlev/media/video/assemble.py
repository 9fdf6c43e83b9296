"""Joining the encoded segments with the source's other streams, into one file."""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path

from av.container import OutputContainer
from av.format import Flags
from av.stream import Discard, Disposition, Stream

from streamlev.media.video.clock import Clock
from streamlev.media.video.decoder import packets
from streamlev.media.video.formats import Container
from streamlev.media.video.joined import JoinedVideo
from streamlev.media.video.libav import Packet, fraction, open_output, time_base_of
from streamlev.media.video.source import Input, Source
from streamlev.media.video.tags import chapters_in, file_tags, needs_free_tags, stream_tags
from streamlev.media.video.tracks import Route, Track
from streamlev.progress import Progress

# Of the sound that an edit list hides, a decoder needs no more seconds than this to start.
_PRIMING = Fraction(1, 10)


def assemble(
    path: Path,
    container: Container,
    video: JoinedVideo,
    source: Source,
    routes: Mapping[int, Route],
    progress: Progress,
) -> None:
    with ExitStack() as stack:
        opened = None if source.is_pipe else stack.enter_context(source.open())
        options = container.options | video.muxer_options()
        if container.is_quicktime:
            options["movflags"] = "+faststart" + "+use_metadata_tags" * bool(
                opened and needs_free_tags(opened)
            )
        output = stack.enter_context(open_output(path, container.muxer, options))
        tracks: dict[int, Track] = {}
        if opened is None:
            video.add_to(output)
        else:
            tracks = _add_streams(output, container, video, opened, routes)
        output.start_encoding()
        others = _other_packets(opened, tracks, video, container) if opened and tracks else ()
        for packet in heapq.merge(video.packets(progress), others, key=_decoding_time):
            output.mux(packet)
    video.finish(path)


def _add_streams(
    output: OutputContainer,
    container: Container,
    video: JoinedVideo,
    opened: Input,
    routes: Mapping[int, Route],
) -> dict[int, Track]:
    """Streams keep their tags, dispositions and order, but the main video precedes any other."""
    tracks = {}
    streams = [stream for stream in opened.container.streams if stream is not opened.stream]
    streams.insert(opened.container.streams.video[0].index, opened.stream)
    for stream in streams:
        if stream.index == opened.stream.index:
            video.add_to(output, stream_tags(stream, video.span), stream.disposition)
        elif stream.index in routes and (track := routes[stream.index](output, stream, container)):
            track.stream.metadata.update(stream_tags(stream, video.span))
            track.stream.disposition = stream.disposition
            tracks[stream.index] = track
        if stream.index not in tracks:
            stream.discard = Discard.all
    output.metadata.update(file_tags(opened, video.span))
    output.set_chapters(chapters_in(opened, video.span))
    return tracks


def _decoding_time(packet: Packet) -> float:
    return (packet.dts or 0) * float(packet.time_base)


def _other_packets(
    opened: Input, tracks: Mapping[int, Track], video: JoinedVideo, container: Container
) -> Iterator[Packet]:
    timelines = {
        index: _Timeline(opened.container.streams[index], track, video, container)
        for index, track in tracks.items()
    }
    for packet in packets(opened.container):
        if timeline := timelines.get(packet.stream.index):
            yield from timeline.carry(packet)
    for timeline in timelines.values():
        yield from timeline.carry(None)


class _Timeline:
    """Moves one stream's packets to the output's time, in step with the picture."""

    def __init__(
        self, source: Stream, track: Track, video: JoinedVideo, container: Container
    ) -> None:
        self._track, self._span = track, video.span
        self._source_base, self._output_base = time_base_of(source), time_base_of(track.stream)
        shifts = (round(shift / self._source_base) for shift in video.shifts)
        self._joiner = Clock(step=0, shifts=shifts)
        self._spacer = Clock(
            step=int(not track.stream.container.format.flags & Flags.ts_nonstrict.value)
        )
        self._is_cover = bool(source.disposition & Disposition.attached_pic)
        self._is_cue = source.type == "subtitle"
        self._can_jump = bool(source.container.format.flags & Flags.ts_discont.value)
        self._needs_key = source.type == "video"
        self._has_edit_list = container.is_quicktime

    def carry(self, packet: "Packet | None") -> Iterator[Packet]:
        if packet is not None and not self._is_cover and not self._move_into_span(packet):
            return
        for translated in self._track.translate(packet):
            yield self._rescaled(translated)

    def _move_into_span(self, packet: Packet) -> bool:
        duration = packet.duration or 0
        claimed = packet.pts if packet.dts is None else packet.dts
        dts = claimed
        if claimed is None or self._can_jump:
            dts = self._joiner.tick(claimed, duration)
        pts = dts + (0 if packet.pts is None or claimed is None else packet.pts - claimed)
        if not self._span.overlaps(pts * self._source_base, duration * self._source_base):
            return False
        if packet.is_discard and not self._has_edit_list and pts * self._source_base < -_PRIMING:
            return False
        if self._needs_key and not packet.is_keyframe:
            return False
        self._needs_key = False
        offset = round(self._span.zero / self._source_base)
        packet.pts, packet.dts = pts - offset, dts - offset
        if self._is_cue and packet.pts < 0:
            packet.pts, packet.dts, packet.duration = 0, 0, max(duration + packet.pts, 0)
        return True

    def _rescaled(self, packet: Packet) -> Packet:
        scale = (fraction(packet.time_base) or self._source_base) / self._output_base
        pts, dts = (round((stamp or 0) * scale) for stamp in (packet.pts, packet.dts))
        packet.stream, packet.time_base = self._track.stream, self._output_base
        packet.duration = round((packet.duration or 0) * scale)
        packet.dts = self._spacer.tick(dts, 0)
        packet.pts = max(pts, packet.dts)
        return packet
