"""Joining the encoded segments with the source's other streams, into one file."""

import heapq
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

from av.container import OutputContainer
from av.stream import Discard

from streamlev.media.video.decoder import packets
from streamlev.media.video.formats import Container
from streamlev.media.video.joined import JoinedVideo
from streamlev.media.video.libav import Packet, open_output
from streamlev.media.video.relay import Relay
from streamlev.media.video.source import Input, Source
from streamlev.media.video.tags import chapters_in, file_tags, needs_free_tags, stream_tags
from streamlev.media.video.tracks import Route, Track
from streamlev.progress import Progress


def assemble(
    path: Path,
    container: Container,
    video: JoinedVideo,
    source: Source,
    routes: Mapping[int, Route],
    progress: Progress,
) -> bool:
    """Write the file. Returns whether the source's other streams were read without an error."""
    errors: list[None] = []
    with ExitStack() as stack:
        opened = None if source.is_pipe else stack.enter_context(source.open())
        options = container.options | video.muxer_options()
        if container.is_quicktime:
            has_free_tags = opened is not None and needs_free_tags(opened)
            options["movflags"] = "+faststart" + "+use_metadata_tags" * has_free_tags
        output = stack.enter_context(open_output(path, container.muxer, options))
        others: Iterable[Packet] = ()
        if opened is None:
            video.add_to(output)
        elif tracks := _add_streams(output, container, video, opened, routes):
            read = packets(opened.container, lambda: errors.append(None))
            others = _other_packets(read, opened, tracks, video, container)
        # The muxer settles each stream's time base here.
        output.start_encoding()
        for packet in heapq.merge(video.packets(progress), others, key=_decoding_time):
            output.mux(packet)
    video.finish(path)
    return not errors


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
    read: Iterable[Packet],
    opened: Input,
    tracks: Mapping[int, Track],
    video: JoinedVideo,
    container: Container,
) -> Iterator[Packet]:
    relays = {
        index: Relay(opened.container.streams[index], track, video.span, video.shifts, container)
        for index, track in tracks.items()
    }
    for packet in read:
        if relay := relays.get(packet.stream.index):
            yield from relay.carry(packet)
            if all(relay.is_done for relay in relays.values()):
                break
    for relay in relays.values():
        yield from relay.carry(None)
