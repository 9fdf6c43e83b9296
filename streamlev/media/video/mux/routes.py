"""A route is the way that one of the source's other streams takes into the output."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from typing import TypeAlias, cast

import av
from av.container import OutputContainer
from av.stream import Stream

from streamlev.media.video.codecs import Container
from streamlev.media.video.libav import Packet, codec_name, open_output
from streamlev.media.video.mux.tags import is_cover


@dataclass(frozen=True)
class Track:
    """A stream of the output."""

    stream: Stream
    translate: Callable[["Packet | None"], Iterable[Packet]]
    """Gives its packets for one of the source's, or for `None` at the end."""


Route: TypeAlias = Callable[[OutputContainer, Stream, Container], Track | None]
"""Adds a stream to the output. Returns `None` if there are no packets to mux for it."""


def copy(output: OutputContainer, stream: Stream, container: Container) -> Track:
    """The route that keeps every packet as it is."""
    twin = output.add_stream_from_template(stream, opaque=True)
    if container.is_quicktime and codec_name(stream) == "hevc":
        old, new = (cast(av.VideoCodecContext, each.codec_context) for each in (stream, twin))
        new.codec_tag = "hvc1" if old.codec_tag == "hvc1" else "hev1"
    return Track(twin, lambda packet: [] if packet is None else [packet])


def can_mux(route: Route, stream: Stream, container: Container) -> bool:
    """Whether the muxer accepts this route, found by writing a trial header."""
    # Some muxers fail to close a file that has no packets, so only the header counts.
    has_started = False
    with (
        suppress(av.FFmpegError, ValueError),
        open_output(BytesIO(), container.muxer, container.options) as trial,
    ):
        route(trial, stream, container)
        if stream.type != "attachment" and not is_cover(stream):
            trial.start_encoding()
        has_started = True
    return has_started
