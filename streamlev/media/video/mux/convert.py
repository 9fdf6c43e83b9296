"""Converting sound and subtitles that the target's container cannot hold as they are."""

from collections.abc import Iterator
from fractions import Fraction
from typing import cast

import av
from av.container import OutputContainer
from av.stream import Stream
from av.subtitles.codeccontext import SubtitleCodecContext

from streamlev.media.video.libav import Packet, time_base_of

_BITS_PER_CHANNEL = 96_000
# The layouts that every encoder of ours takes, by their number of channels.
_LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")


class AudioConverter:
    """Re-encodes sound at the nearest rate that the codec has, keeping its timing."""

    def __init__(self, output: OutputContainer, source: Stream, codec: str) -> None:
        self._decoder = decoder = cast(av.AudioCodecContext, source.codec_context)
        known = av.Codec(codec, "w")
        channels = decoder.layout.nb_channels
        if not 0 < channels <= len(_LAYOUTS) or not decoder.sample_rate:
            raise ValueError(f"no layout for {channels} channels")
        rates = sorted(known.audio_rates or [decoder.sample_rate])
        rate = next((rate for rate in rates if rate >= decoder.sample_rate), rates[-1])
        self.stream = cast(av.AudioStream, output.add_stream(codec, rate))
        self._encoder = encoder = self.stream.codec_context
        encoder.layout, encoder.time_base = _LAYOUTS[channels - 1], Fraction(1, rate)
        if known.lossless:
            encoder.format = "s32" if decoder.format and decoder.format.bits > 16 else "s16"
        else:
            encoder.bit_rate = min(_BITS_PER_CHANNEL, 4 * rate) * channels
        self._resampler: av.AudioResampler | None = None
        self._input_kind: object = None

    def translate(self, packet: "Packet | None") -> Iterator[Packet]:
        for frame in self._decoder.decode(packet):
            # A broadcast can change from stereo to surround and back.
            kind = frame.format.name, frame.layout.name, frame.sample_rate
            if kind != self._input_kind or self._resampler is None:
                yield from self._encode(None)
                encoder, self._input_kind = self._encoder, kind
                self._resampler = av.AudioResampler(encoder.format, encoder.layout, encoder.rate)
            yield from self._encode(frame)
        if packet is None:
            yield from self._encode(None)
            yield from self._encoder.encode(None)

    def _encode(self, frame: av.AudioFrame | None) -> Iterator[Packet]:
        for resampled in self._resampler.resample(frame) if self._resampler else ():
            yield from self._encoder.encode(resampled)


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
