"""Converting text subtitles that the output's container cannot hold as they are."""

from collections.abc import Iterator
from typing import cast

from av.container import OutputContainer
from av.stream import Stream
from av.subtitles.codeccontext import SubtitleCodecContext

from streamlev.media.video.libav import Packet, time_base_of


class SubtitleConverter:
    """Turns one kind of text subtitle into another, with the styling that both have."""

    def __init__(self, output: OutputContainer, source: Stream, codec: str) -> None:
        self._decoder = cast(SubtitleCodecContext, source.codec_context)
        self._decoder.open(strict=False)
        self.stream = output.add_stream(codec)
        self._encoder = cast(SubtitleCodecContext, self.stream.codec_context)
        self._encoder.subtitle_header = self._decoder.subtitle_header
        self._encoder.time_base = self._time_base = time_base_of(source)

    def translate(self, packet: "Packet | None") -> Iterator[Packet]:
        # An empty cue is how MP4 ends the one before it.
        if packet is not None and (cue := self._decoder.decode2(packet)) and len(cue):
            converted = self._encoder.encode_subtitle(cue)
            converted.pts = converted.dts = packet.pts
            converted.duration, converted.time_base = packet.duration or 0, self._time_base
            yield converted
