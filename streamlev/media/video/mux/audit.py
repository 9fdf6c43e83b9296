"""Warnings for the video properties, timestamps and tags that an output does not keep."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction

from av.stream import Disposition, Stream
from av.video.reformatter import ColorRange

from streamlev.media.video.codecs import Container
from streamlev.media.video.mux.tags import (
    TimeSpan,
    chapters_in,
    describe,
    file_tags,
    is_cover,
    printable,
    stream_tags,
)
from streamlev.media.video.planes import has_alpha
from streamlev.media.video.properties import (
    CAPTIONS,
    UNSPECIFIED,
    VideoProperties,
    describe_loss,
    is_same_aspect,
    rotation_of,
)
from streamlev.media.video.read.source import Input

# Containers round timestamps to milliseconds.
_TIME_TOLERANCE = Fraction(11, 10_000)
# Tags not worth a warning: muxers replace them with their own, or they hold no information.
_UNIMPORTANT = {"handler_name", "language=und", "mimetype"}
_COLOUR_TAGS = {
    "color_primaries": "colour primaries",
    "color_trc": "colour transfer",
    "colorspace": "colour matrix",
}


def picture_losses(
    wanted: VideoProperties, found: VideoProperties, container: Container
) -> list[str]:
    """Warn of each property that the video should have, and was read back without."""
    lost = [name for name, is_kept in _picture_checks(wanted, found) if not is_kept]
    warnings = [f"{container.label} does not keep the {', the '.join(lost)}"] * bool(lost)
    extras = wanted.extras - found.extras - {CAPTIONS}
    return warnings + [describe_loss(name) for name in sorted(extras)]


def _picture_checks(wanted: VideoProperties, found: VideoProperties) -> Iterator[tuple[str, bool]]:
    yield (
        f"pixel aspect ratio {wanted.pixel_aspect}",
        is_same_aspect(wanted.pixel_aspect, found.pixel_aspect),
    )
    yield (
        "rotation or flip",
        rotation_of(wanted.display_matrix) == rotation_of(found.display_matrix),
    )
    yield (
        "field order",
        str(wanted.field_order) == str(found.field_order) or not wanted.field_order.is_interlaced,
    )
    is_full = [picture.colour.color_range == ColorRange.JPEG for picture in (wanted, found)]
    yield "colour range", is_full[0] == is_full[1] or not wanted.colour.color_range
    for tag, name in _COLOUR_TAGS.items():
        yield name, getattr(wanted.colour, tag) in (UNSPECIFIED, getattr(found.colour, tag))
    yield "HDR10 mastering display", bool(found.mastering or not wanted.mastering)
    yield "HDR10 light levels", bool(found.light or not wanted.light)
    yield "alpha channel", not has_alpha(wanted.pixel_format) or has_alpha(found.pixel_format)
    yield (
        "cropping, stereo or 360° layout",
        not wanted.hidden.presentation or bool(found.hidden.presentation),
    )


def timing_losses(
    wanted: Sequence[Fraction], found: Sequence[Fraction], container: Container
) -> list[str]:
    """Compare when frames should be shown with when they are, in seconds."""
    shift = found[0] - wanted[0]
    drift = max(abs(after - shift - before) for before, after in zip(wanted, found, strict=True))
    if drift > _TIME_TOLERANCE:
        return [
            f"timestamps move by up to {float(drift):.3f} s: {container.label} cannot hold this"
            " variable frame rate or late start"
        ]
    if abs(shift) > _TIME_TOLERANCE and not container.is_bare:
        return [
            f"timestamps start at {float(found[0]):.3f} s in {container.label}, not at"
            f" {float(wanted[0]):.3f} s"
        ]
    return []


def label_losses(
    source: Input, output: Input | None, kept: Collection[int], span: TimeSpan, container: Container
) -> list[str]:
    """Compare chapters, tags, languages and dispositions. `output` is `None` if it has none."""
    lost = []
    chapters, of_file = (
        (chapters_in(output, TimeSpan()), file_tags(output, TimeSpan())) if output else ([], {})
    )
    if len(chapters) < len(chapters_in(source, span)):
        lost.append("the chapters")
    if missing := _missing_tags(file_tags(source, span), of_file):
        lost.append(f"the tags {missing}")
    for before, after in _pairs(source, output, kept) if output else ():
        if missing := _missing_tags(
            stream_tags(before, span), of_file | stream_tags(after, TimeSpan())
        ):
            lost.append(f"the tags {missing} of {describe(before)}")
        if flags := before.disposition & ~after.disposition & ~_implied(before):
            lost.append(f"the disposition {flags.name} of {describe(before)}")
    return [f"{container.label} does not keep {'; '.join(lost)}"] * bool(lost)


def _implied(stream: Stream) -> Disposition:
    """The only audio or video stream is the default, whether or not it is flagged so."""
    rivals = sum(other.type == stream.type for other in stream.container.streams) > 1
    return Disposition(0) if rivals or stream.type == "subtitle" else Disposition.default


def _pairs(source: Input, output: Input, kept: Collection[int]) -> Iterator[tuple[Stream, Stream]]:
    for kind in ("video", "audio", "subtitle"):
        before, after = (
            [s for s in opened.container.streams if s.type == kind and not is_cover(s)]
            for opened in (source, output)
        )
        before.sort(key=lambda stream: stream is not source.stream)
        yield from zip((s for s in before if s.index in kept), after, strict=False)


def _missing_tags(wanted: Mapping[str, str], found: Mapping[str, str]) -> str:
    present = {key.lower() for key in found}
    missing = (
        key.lower()
        for key, value in wanted.items()
        if value and not {key.lower(), f"{key.lower()}={value}"} & (present | _UNIMPORTANT)
    )
    return printable(", ".join(missing))
