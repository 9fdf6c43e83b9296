"""The source's other streams: each is copied, converted, or dropped with a warning."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from typing import TypeAlias, cast

import av
from av.container import OutputContainer
from av.stream import Disposition, Stream

from streamlev.media.video.codecs import Container
from streamlev.media.video.libav import Packet, codec_name, open_input, open_output
from streamlev.media.video.mux.convert import AudioConverter, SubtitleConverter
from streamlev.media.video.read.source import Input

_IMAGE_TYPES = {"mjpeg": "jpeg", "png": "png", "bmp": "bmp", "gif": "gif", "webp": "webp"}


@dataclass(frozen=True)
class Track:
    """A stream of the output. `translate` gives its packets for one of the source's, or the end."""

    stream: Stream
    translate: Callable[["Packet | None"], Iterable[Packet]]


Route: TypeAlias = Callable[[OutputContainer, Stream, Container], Track | None]


def plan_tracks(opened: Input, container: Container) -> tuple[dict[int, Route], list[str]]:
    """A route for each stream that can be kept, by index, and a warning for each changed one."""
    routes: dict[int, Route] = {}
    warnings = []
    for stream in opened.container.streams:
        if stream.index == opened.stream.index:
            continue
        if role := _role_of_helper(opened, stream):
            if not container.is_quicktime and not container.is_bare:
                warnings.append(f"{describe(stream)} is dropped; it only held the {role}")
            continue
        route = next((r for r in _routes(stream, container) if _works(r, stream, container)), None)
        if route:
            routes[stream.index] = route
        if warning := _warning(stream, route, container):
            warnings.append(warning)
    return routes, warnings


def describe(stream: Stream) -> str:
    """Such as `audio stream 2 (ac3, fra)`."""
    kind = "cover art" if is_cover(stream) else stream.type
    tags = stream.metadata
    facts = [codec_name(stream), stream.language, tags.get("title"), tags.get("filename")]
    facts += [tags.get("handler_name", "").strip()] * (stream.type == "data")
    known = ", ".join(
        fact for fact in dict.fromkeys(facts) if fact and fact not in ("und", "unknown", "none")
    )
    return f"{kind} stream {stream.index}" + f" ({printable(known)})" * bool(known)


def printable(tag: str) -> str:
    """A tag may hold anything, terminal escapes included."""
    return "".join(letter for letter in tag if letter.isprintable())


def _warning(stream: Stream, route: Route | None, container: Container) -> str | None:
    cause = f"{container.label} cannot hold {describe(stream)}"
    advice = "; .mkv keeps it" * (container.muxer != "matroska" and stream.type != "data")
    if route is None:
        return f"{cause}, so it is dropped{advice}"
    if route is _convert_audio or route is _convert_subtitles:
        codec = container.audio_codec if route is _convert_audio else container.subtitle_codec
        return f"{cause} as it is, so it is converted to {str(codec).removeprefix('lib')}"
    if stream.type == "video" and not is_cover(stream):
        return f"{describe(stream)} is copied as it is; only the main video is simplified"
    return None


def is_cover(stream: Stream) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def _role_of_helper(opened: Input, stream: Stream) -> str | None:
    """QuickTime keeps timecode and chapters in tracks, which its muxer writes anew."""
    if stream.type != "data" or opened.format != "mov":
        return None
    if "timecode" in stream.metadata and codec_name(stream) in ("unknown", "none"):
        return "timecode (tmcd)"
    is_text = codec_name(stream) == "bin_data" and stream.frames == len(opened.container.chapters())
    return "chapter titles" if is_text else None


def _routes(stream: Stream, container: Container) -> list[Route]:
    """The ways to keep a stream, best first."""
    name = codec_name(stream)
    if container.is_bare:
        return []
    if is_cover(stream):
        keepers: dict[str, list[Route]] = {"matroska": [_attach_cover], "mp4": [_copy]}
        return keepers.get(container.muxer, [])
    if stream.type == "attachment":
        return [_copy] if container.muxer == "matroska" else []
    is_held = container.holds is None or name in container.holds
    if stream.type in ("data", "unknown"):
        # Without a codec of its own, a muxer would not say what the data is.
        is_held = name in container.data and stream.type == "data"
    if stream.type == "subtitle" and container.muxer == "avi":
        is_held = False
    routes: list[Route] = [_copy] * is_held
    if stream.codec_context and stream.type == "audio":
        routes.append(_convert_audio)
    if stream.codec_context and stream.codec_context.codec.text_sub and container.subtitle_codec:
        routes.append(_convert_subtitles)
    return routes


def _works(route: Route, stream: Stream, container: Container) -> bool:
    """Only the muxer knows for sure what it takes, so write a header with it."""
    if route is _attach_cover:
        return codec_name(stream) in _IMAGE_TYPES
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


def _copy(output: OutputContainer, stream: Stream, container: Container) -> Track:
    copy = output.add_stream_from_template(stream, opaque=True)
    if container.is_quicktime and codec_name(stream) == "hevc":
        old, new = (cast(av.VideoCodecContext, each.codec_context) for each in (stream, copy))
        new.codec_tag = "hvc1" if old.codec_tag == "hvc1" else "hev1"
    return Track(copy, lambda packet: [] if packet is None else [packet])


def _convert_audio(output: OutputContainer, stream: Stream, container: Container) -> Track:
    converter = AudioConverter(output, stream, str(container.audio_codec))
    return Track(converter.stream, converter.translate)


def _convert_subtitles(output: OutputContainer, stream: Stream, container: Container) -> Track:
    converter = SubtitleConverter(output, stream, str(container.subtitle_codec))
    return Track(converter.stream, converter.translate)


def _attach_cover(output: OutputContainer, stream: Stream, container: Container) -> None:
    """Matroska keeps cover art as an attachment; as a track it would pass for a video."""
    kind = _IMAGE_TYPES[codec_name(stream)]
    with open_input(stream.container.name.removeprefix("file:")) as again:
        image = bytes(next(again.demux(again.streams[stream.index])))
    name = stream.metadata.get("filename", f"cover.{kind.replace('jpeg', 'jpg')}")
    output.add_attachment(name, f"image/{kind}", image).metadata.update(stream.metadata)
