"""Warnings for the changes in mid-stream that the output cannot store, such as a new size."""

from collections.abc import Iterator
from fractions import Fraction

import av

from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.libav import Filters
from streamlev.media.video.planes import PlaneLayout, planar_format
from streamlev.media.video.properties import (
    Colour,
    DisplayData,
    VideoProperties,
    is_same_aspect,
    rotation_of,
    top_field_filter,
)


class ChangeFinder:
    """Compares each frame with `first`. Its messages are worded to follow a time: "at 0:01, …"."""

    def __init__(self, first: VideoProperties, settings: EncoderSettings) -> None:
        self._first, self._settings = first, settings
        self._top_field_filters: dict[PlaneLayout, Filters] = {}

    def changes(
        self, frame: av.VideoFrame, pixel_aspect: Fraction | None, stored: PlaneLayout
    ) -> tuple[str, ...]:
        return (
            *self._shape(frame, pixel_aspect, stored),
            *self._colour(frame, stored),
            *self._fields(frame),
            *self._display(frame),
        )

    def _shape(
        self, frame: av.VideoFrame, pixel_aspect: Fraction | None, stored: PlaneLayout
    ) -> Iterator[str]:
        if (frame.width, frame.height) != (stored.width, stored.height):
            yield (
                f"the size changes to {frame.width}x{frame.height}, which"
                f" {self._settings.codec.name} cannot follow; those frames are scaled to"
                f" {stored.width}x{stored.height}"
            )
        wanted = Fraction(frame.width, frame.height) * (pixel_aspect or 1)
        shown = Fraction(stored.width, stored.height) * (self._first.pixel_aspect or 1)
        if not self._settings.follows_aspect and not is_same_aspect(wanted, shown):
            yield (
                f"the aspect ratio changes to {_ratio(wanted)}, but those frames are shown at"
                f" {_ratio(shown)}; x264 or x265 in .ts can follow the change"
            )

    def _colour(self, frame: av.VideoFrame, stored: PlaneLayout) -> Iterator[str]:
        name = frame.format.name
        if name != self._first.pixel_format and planar_format(name) != stored.pixel_format:
            yield (
                f"the pixel format changes to {name};"
                f" those frames are converted to {stored.pixel_format}"
            )
        elif Colour.of(frame) != self._first.colour:
            yield "the colour tags change; the first frame's are kept"

    def _fields(self, frame: av.VideoFrame) -> Iterator[str]:
        order = self._first.field_order
        if not frame.interlaced_frame:
            if self._first.has_interlace_flag:
                yield "the video turns progressive; all of it is kept as interlaced"
        elif not order.is_interlaced:
            yield "the video turns interlaced; all of it is kept as progressive"
        elif self._is_top_first(frame) != order.is_top_first:
            yield f"the field order changes; all of the video is kept as {order}"

    def _is_top_first(self, frame: av.VideoFrame) -> bool:
        if (layout := PlaneLayout.of(frame)) not in self._top_field_filters:
            self._top_field_filters[layout] = top_field_filter(frame)
        return self._top_field_filters[layout](frame) is not None

    def _display(self, frame: av.VideoFrame) -> Iterator[str]:
        first, now = self._first, DisplayData.of(frame)
        if now.matrix and rotation_of(now.matrix) != rotation_of(first.display_matrix):
            yield "the rotation or flip changes; the first frame's is kept"
        if now.mastering not in (None, first.mastering) or now.light not in (None, first.light):
            yield "the HDR10 metadata changes; the first frame's is kept"


def _ratio(shape: Fraction) -> str:
    return "{}:{}".format(*shape.limit_denominator(100).as_integer_ratio())
