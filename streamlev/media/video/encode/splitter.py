"""Splitting a decoded frame into the planes to level and the rest, which bypasses the leveling."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import TypeAlias

import av

from streamlev.arrays import Array, Planes
from streamlev.media.video.encode.changes import ChangeFinder
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.planes import (
    Converter,
    PlaneLayout,
    exceeds_unit_range,
    has_alpha,
    is_opaque,
    to_frame,
)
from streamlev.media.video.properties import (
    CAPTIONS,
    PER_FRAME_EXTRAS,
    VideoProperties,
    describe_loss,
    extras_of,
)
from streamlev.media.video.read.decoder import Stamp
from streamlev.noise_level import NoiseLevel

_ALPHA_DROPPED = "the alpha channel is dropped; ffv1, vp9 and prores can keep it"
_CLIPPED = (
    "floating-point values above 1 or below 0 are clipped, whatever the codec; to keep the"
    " highlights, tone-map the frames first"
)


@dataclass(frozen=True)
class Remainder:
    """All of a frame but its colour planes. It waits while they are leveled."""

    layout: PlaneLayout
    pixel_aspect: Fraction | None
    """The ratio to encode the frame with."""
    stamp: Stamp
    alpha: Array | None
    captioned: av.VideoFrame | None
    """The decoded frame, if it has closed captions: PyAV cannot move them to another frame."""
    losses: tuple[str, ...]
    """Warnings about what this frame has that the output cannot keep."""
    changes: tuple[str, ...]
    """Warnings about how it differs from the first frame."""
    noise: NoiseLevel = field(default_factory=NoiseLevel)
    """Known once the frame is leveled."""

    def rejoin(self, planes: Planes) -> av.VideoFrame:
        """The whole frame again, with `planes` as its samples."""
        return to_frame(planes, self.layout, self.alpha, into=self.captioned)


Split: TypeAlias = tuple[Planes, Remainder]


class Splitter:
    """Converts decoded frames to the output's size and pixel format, and splits them."""

    def __init__(self, source: VideoProperties, settings: EncoderSettings) -> None:
        self._source, self._settings = source, settings
        self._finder = ChangeFinder(source, settings)
        self._converter, self._alpha_converter = Converter(), Converter()

    def split(self, frame: av.VideoFrame, stamp: Stamp) -> Split:
        settings = self._settings
        layout, extras = settings.layout_for(frame), extras_of(frame)
        keeps_captions = CAPTIONS in extras and settings.codec.has_captions
        dropped = extras & PER_FRAME_EXTRAS - ({CAPTIONS} if keeps_captions else set())
        losses = [describe_loss(extra) for extra in sorted(dropped)]
        if self._loses_alpha(frame, layout):
            losses.append(_ALPHA_DROPPED)
        if exceeds_unit_range(frame):
            losses.append(_CLIPPED)
        changes = self._finder.changes(frame, stamp.pixel_aspect, layout)

        frame = self._converter.convert(frame, layout.width, layout.height, layout.pixel_format)
        planes, alpha = self._converter.split(frame, layout)
        return planes, Remainder(
            layout,
            stamp.pixel_aspect if settings.follows_aspect else self._source.pixel_aspect,
            stamp,
            alpha=None if alpha is None else alpha.copy(),
            captioned=frame if keeps_captions else None,
            losses=tuple(losses),
            changes=changes,
        )

    def _loses_alpha(self, frame: av.VideoFrame, layout: PlaneLayout) -> bool:
        if not has_alpha(frame.format.name) or has_alpha(layout.pixel_format):
            return False
        own = PlaneLayout.of(frame)
        return not is_opaque(self._alpha_converter.split(frame, own)[1], own)
