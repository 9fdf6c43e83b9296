"""A frame in two parts: the planes to level, and all that passes the engine by."""

from dataclasses import dataclass
from typing import TypeAlias

import av

from streamlev.arrays import Array, Planes
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.planes import (
    Converter,
    PlaneLayout,
    has_alpha,
    is_opaque,
    planar_format,
    to_frame,
)
from streamlev.media.video.properties import (
    CAPTIONS,
    PER_FRAME_EXTRAS,
    Colour,
    VideoProperties,
    describe_loss,
    extras_of,
)
from streamlev.media.video.read.decoder import Stamp


@dataclass(frozen=True)
class Remainder:
    """`losses` says what of this frame the output cannot keep."""

    layout: PlaneLayout
    stamp: Stamp
    alpha: Array | None
    captioned: av.VideoFrame | None
    losses: tuple[str, ...]

    def rejoin(self, planes: Planes) -> av.VideoFrame:
        return to_frame(planes, self.layout, self.alpha, into=self.captioned)


Split: TypeAlias = tuple[Planes, Remainder]


class Splitter:
    """Brings decoded frames to the layout in which they are stored, and takes them apart."""

    def __init__(self, source: VideoProperties, settings: EncoderSettings) -> None:
        self._source, self._settings = source, settings
        self._converter, self._alpha_converter = Converter(), Converter()

    def split(self, frame: av.VideoFrame, stamp: Stamp) -> Split:
        layout, extras = self._settings.layout_for(frame), extras_of(frame)
        losses = self._changes(frame, layout)
        frame = self._converter.convert(frame, layout.width, layout.height, layout.pixel_format)
        planes, alpha = self._converter.split(frame, layout)
        # Only the decoder's own frame can carry side data to the encoder.
        keeps_captions = CAPTIONS in extras and self._settings.codec.has_captions
        dropped = extras & PER_FRAME_EXTRAS - ({CAPTIONS} if keeps_captions else set())
        losses += map(describe_loss, sorted(dropped))
        alpha = None if alpha is None else alpha.copy()
        return planes, Remainder(
            layout, stamp, alpha, frame if keeps_captions else None, tuple(losses)
        )

    def _changes(self, frame: av.VideoFrame, layout: PlaneLayout) -> list[str]:
        source, codec, name = self._source, self._settings.codec.name, frame.format.name
        changes = []
        if (frame.width, frame.height) != (layout.width, layout.height):
            changes.append(
                f"the size changes to {frame.width}x{frame.height}, which {codec} cannot follow;"
                f" those frames are scaled to {layout.width}x{layout.height}"
            )
        if name != source.pixel_format and planar_format(name) != layout.pixel_format:
            changes.append(
                f"the pixel format changes to {name};"
                f" those frames are converted to {layout.pixel_format}"
            )
        elif Colour.of(frame) != source.colour:
            changes.append("the colour tags change in mid-stream; the first frame's are kept")
        if frame.interlaced_frame and not layout.interlaced:
            changes.append("the video turns interlaced after its start; all is kept as progressive")
        if has_alpha(name) and not has_alpha(layout.pixel_format):
            own = PlaneLayout.of(frame)
            if not is_opaque(self._alpha_converter.split(frame, own)[1], own):
                changes.append("the alpha channel is dropped; ffv1, vp9 and prores can keep it")
        return changes
