"""Muxing the encoded segments and the source's other streams into one file, in DTS order."""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, nullcontext
from itertools import repeat
from pathlib import Path

from av.container import OutputContainer
from av.stream import Stream

from streamlev.media.video.codecs import Container
from streamlev.media.video.libav import Packet, open_output
from streamlev.media.video.mux.relay import Relay
from streamlev.media.video.mux.routes import Route, Track
from streamlev.media.video.mux.selection import Selection
from streamlev.media.video.mux.tags import chapters_in, file_tags, needs_free_tags, stream_tags
from streamlev.media.video.mux.video_track import JoinedVideo
from streamlev.media.video.read.source import Input, Source
from streamlev.progress import Progress


def assemble(
    path: Path,
    container: Container,
    video: JoinedVideo,
    source: Source,
    selection: Selection,
    routes: Mapping[int, Route],
    progress: Progress,
) -> dict[int, Relay]:
    """Mux the file. Returns each other stream's relay, by its index in the source."""
    with ExitStack() as stack:
        opened = None if source.is_pipe else stack.enter_context(source.open())
        options = container.options | video.muxer_options()
        if container.is_quicktime:
            has_free_tags = opened is not None and needs_free_tags(opened)
            options["movflags"] = "+faststart" + "+use_metadata_tags" * has_free_tags
            options["movflags"] += "+write_colr" * video.needs_range_box
        output = stack.enter_context(open_output(path, container.muxer, options))
        if opened is None:
            video.add_to(output)
        tracks = _add_streams(output, container, video, opened, routes) if opened else {}
        # Writing the header fixes each stream's time base, which the relays need.
        output.start_encoding()
        relays = {stream.index: Relay(stream, track, container) for stream, track in tracks.items()}
        frames = ((packet, None) for packet in video.packets(progress))
        others = _relayed(selection.packets(opened, tracks), relays) if opened else ()
        for packet, relay in heapq.merge(frames, others, key=lambda pair: _decoding_time(pair[0])):
            with relay.skipping_damage() if relay else nullcontext():
                output.mux(packet)
    video.finish(path)
    return relays


def _add_streams(
    output: OutputContainer,
    container: Container,
    video: JoinedVideo,
    opened: Input,
    routes: Mapping[int, Route],
) -> dict[Stream, Track]:
    """Add the streams with their tags, in order, but with the main video before other videos."""
    tracks = {}
    streams = [stream for stream in opened.container.streams if stream is not opened.stream]
    streams.insert(opened.container.streams.video[0].index, opened.stream)
    for stream in streams:
        if stream.index == opened.stream.index:
            video.add_to(output, stream_tags(stream, video.span), stream.disposition)
        elif stream.index in routes and (track := routes[stream.index](output, stream, container)):
            track.stream.metadata.update(stream_tags(stream, video.span))
            track.stream.disposition = stream.disposition
            tracks[stream] = track
    output.metadata.update(file_tags(opened, video.span))
    output.set_chapters(chapters_in(opened, video.span))
    return tracks


def _decoding_time(packet: Packet) -> float:
    return (packet.dts or 0) * float(packet.time_base)


def _relayed(
    packets: Iterator[Packet], relays: Mapping[int, Relay]
) -> Iterator[tuple[Packet, Relay | None]]:
    for packet in packets:
        relay = relays[packet.stream_index]
        yield from zip(relay.carry(packet), repeat(relay))
    for relay in relays.values():
        yield from zip(relay.carry(None), repeat(relay))
