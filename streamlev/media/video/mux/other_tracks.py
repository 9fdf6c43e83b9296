"""Deciding what becomes of subtitles, data, cover art, attachments and further videos."""

from av.container import OutputContainer
from av.stream import Stream

from streamlev.media.video.codecs import Container
from streamlev.media.video.libav import codec_name, open_input
from streamlev.media.video.mux.routes import Route, Track, can_mux, copy
from streamlev.media.video.mux.subtitles import SubtitleConverter
from streamlev.media.video.mux.tags import describe, is_cover
from streamlev.media.video.read.source import Input

_IMAGE_TYPES = {"mjpeg": "jpeg", "png": "png", "bmp": "bmp", "gif": "gif", "webp": "webp"}


def plan_tracks(
    opened: Input, container: Container, *, drops_sound: bool
) -> tuple[dict[int, Route], list[str]]:
    """A route for each stream that can be kept, by index, and a warning for each changed one.

    Sound that the container may hold is left to `SoundTracks`, which needs it decoded first.
    """
    routes: dict[int, Route] = {}
    warnings = []
    for stream in opened.container.streams:
        is_sound = stream.type == "audio" and stream.codec_context and not container.is_bare
        if (
            stream.index == opened.stream.index
            or is_sound
            or (drops_sound and stream.type == "audio")
        ):
            continue
        if role := _quicktime_role(opened, stream):
            if not container.is_quicktime and not container.is_bare:
                warnings.append(f"{describe(stream)} is dropped; it only held the {role}")
            continue
        offered = _routes(stream, container)
        route = next(
            (r for r in offered if r is _attach_cover or can_mux(r, stream, container)), None
        )
        if route:
            routes[stream.index] = route
        if warning := _warning(stream, route, container):
            warnings.append(warning)
    if count := opened.timeline.late_streams:
        warnings.append(
            f"streams that begin in the middle of the file are dropped, {count} in all; if it was"
            " joined from several recordings, simplify each of them by itself"
        )
    return routes, warnings


def _warning(stream: Stream, route: Route | None, container: Container) -> str | None:
    cause = f"{container.label} cannot hold {describe(stream)}"
    advice = "; .mkv keeps it" * (container.muxer != "matroska" and stream.type != "data")
    if route is None:
        return f"{cause}, so it is dropped{advice}"
    if route is _convert_subtitles:
        return f"{cause} as it is, so it is converted to {container.subtitle_codec}"
    if stream.type == "video" and not is_cover(stream):
        return f"{describe(stream)} is copied as it is; only the main video is simplified"
    return None


def _quicktime_role(opened: Input, stream: Stream) -> str | None:
    """What the stream holds, if it is a timecode or chapter track, which the muxer writes anew."""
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
        if container.muxer == "matroska" and name in _IMAGE_TYPES:
            return [_attach_cover]
        return [copy] if container.muxer == "mp4" else []
    if stream.type == "attachment":
        return [copy] if container.muxer == "matroska" else []
    is_held = container.may_hold(name)
    if stream.type in ("data", "unknown"):
        # A muxer would take any data, but without saying in the file what kind it is.
        is_held = name in container.data and stream.type == "data"
    if stream.type == "subtitle" and container.muxer == "avi":
        is_held = False
    routes: list[Route] = [copy] * is_held
    if stream.codec_context and stream.codec_context.codec.text_sub and container.subtitle_codec:
        routes.append(_convert_subtitles)
    return routes


def _convert_subtitles(output: OutputContainer, stream: Stream, container: Container) -> Track:
    converter = SubtitleConverter(output, stream, str(container.subtitle_codec))
    return Track(converter.stream, converter.translate)


def _attach_cover(output: OutputContainer, stream: Stream, container: Container) -> None:
    """Matroska keeps cover art as an attachment; as a track it would be taken for a video."""
    kind = _IMAGE_TYPES[codec_name(stream)]
    with open_input(stream.container.name.removeprefix("file:")) as again:
        image = bytes(next(again.demux(again.streams[stream.index])))
    name = stream.metadata.get("filename", f"cover.{kind.replace('jpeg', 'jpg')}")
    output.add_attachment(name, f"image/{kind}", image).metadata.update(stream.metadata)
