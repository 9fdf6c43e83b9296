"""Re-encoding a sound track, with each channel in its place and each sample at its time."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import cast

import av
import numpy as np
from av.container import OutputContainer
from av.stream import Stream

from streamlev.arrays import Array
from streamlev.media.video.libav import Packet
from streamlev.media.video.sound.decode import SYNC_TOLERANCE, SoundDecoder, SoundSurvey, time_of
from streamlev.media.video.sound.layouts import SoundFormat, Speakers

_BITS_PER_CHANNEL = 96_000
# Interleaved doubles hold every sample format exactly.
_WORKING_FORMAT = "dbl"


class AudioConverter:
    """Turns the source's packets into one unbroken stream of a single layout and rate.

    Gaps in the source become silence, up to the time `fill_until`, and overlaps are cut. So the
    result stays in sync even where the container or the player ignores timestamps.
    """

    def __init__(
        self,
        output: OutputContainer,
        source: Stream,
        survey: SoundSurvey,
        form: SoundFormat,
        start: float,
        fill_until: float,
    ) -> None:
        self.stream = _add_stream(output, survey, form)
        self._encoder, self._decoder = self.stream.codec_context, SoundDecoder(source)
        self._form, self._speakers = form, survey.speakers
        self._rate = self._encoder.rate
        self._next_sample, self._last_filled = (
            round(start * self._rate),
            round(fill_until * self._rate),
        )
        self._has_begun = False
        self._previous: av.AudioFrame | None = None
        self._resampler = av.AudioResampler()
        self._input_kind: object = None

    def translate(self, packet: "Packet | None") -> Iterator[Packet]:
        """The encoded packets for one of the source's, or for its end."""
        for frame in self._decoder.decode(packet):
            if previous := self._previous:
                # One corrupt timestamp would make a gap, and then cut the sound that follows it.
                if time_of(frame, math.inf) < time_of(previous, -math.inf):
                    previous.pts = None
                yield from self._convert(previous)
            self._previous = frame
        if packet is None:
            yield from self._convert(self._previous) if self._previous else ()
            yield from self._resample(None)
            yield from self._encoder.encode(None)

    def _convert(self, frame: av.AudioFrame) -> Iterator[Packet]:
        if frame.layout.nb_channels > self._speakers.channels:
            return  # The survey took this frame for a corrupt one.
        kind = frame.format.name, frame.layout.name, frame.sample_rate
        if kind != self._input_kind:
            yield from self._resample(None)
            self._resampler = av.AudioResampler(_WORKING_FORMAT, None, self._rate, threads=1)
            self._input_kind = kind
        due = self._next_sample / self._rate
        late = time_of(frame, otherwise=due) - due
        if abs(late) <= SYNC_TOLERANCE * self._has_begun:
            late = 0
        yield from self._pause(round(late * self._rate))
        yield from self._resample(frame, skip=max(round(-late * self._rate), 0))

    def _pause(self, samples: int) -> Iterator[Packet]:
        end = self._next_sample + max(samples, 0)
        while (count := min(min(end, self._last_filled) - self._next_sample, self._rate)) > 0:
            yield from self._encode(np.zeros((count, self._form.layout.channels)))
        self._next_sample = end

    def _resample(self, frame: av.AudioFrame | None, skip: int = 0) -> Iterator[Packet]:
        for part in filter(None, self._resampler.resample(frame)):
            samples = part.to_ndarray().reshape(part.samples, -1)[skip:]
            skip = max(skip - part.samples, 0)
            if len(samples):
                placed = np.zeros((len(samples), self._form.layout.channels))
                placed[:, self._places(Speakers.of(part.layout))] = samples
                self._has_begun = True
                yield from self._encode(placed)

    def _places(self, speakers: Speakers) -> list[int]:
        """The output channel for each channel of a frame."""
        target = self._form.layout if self._form.keeps_positions else self._speakers
        return speakers.places_in(target) or list(range(speakers.channels))

    def _encode(self, samples: Array) -> list[Packet]:
        frame = av.AudioFrame.from_ndarray(
            samples.reshape(1, -1), _WORKING_FORMAT, self._form.layout.name
        )
        frame.rate, frame.time_base = self._rate, Fraction(1, self._rate)
        frame.pts = self._next_sample
        self._next_sample += len(samples)
        return self._encoder.encode(frame)


def can_encode(form: SoundFormat, rate: int) -> bool:
    """Whether the encoder opens, for sound that is sampled at `rate`."""
    encoder = cast(av.AudioCodecContext, av.CodecContext.create(form.encoder, "w"))
    encoder.options, encoder.sample_rate = dict(form.options), _next_rate(form, rate)
    encoder.format = next(iter(encoder.codec.audio_formats or ()))
    _configure(encoder, form, bits=16)
    try:
        encoder.open()
    except av.FFmpegError:
        return False
    return True


def _add_stream(output: OutputContainer, survey: SoundSurvey, form: SoundFormat) -> av.AudioStream:
    rate = _next_rate(form, max(setup.rate for setup in survey.setups))
    stream = cast(av.AudioStream, output.add_stream(form.encoder, rate, dict(form.options)))
    _configure(stream.codec_context, form, survey.bits)
    return stream


def _next_rate(form: SoundFormat, wanted: int) -> int:
    """That sample rate, or the next one up that the encoder has."""
    rates = sorted(av.Codec(form.encoder, "w").audio_rates or [wanted])
    return next((rate for rate in rates if rate >= wanted), rates[-1])


def _configure(encoder: av.AudioCodecContext, form: SoundFormat, bits: int) -> None:
    codec, rate = encoder.codec, encoder.sample_rate
    encoder.layout, encoder.time_base = form.layout.name, Fraction(1, rate)
    encoder.thread_count = 1
    if codec.lossless:
        formats = sorted(codec.audio_formats or (), key=lambda each: each.bits)
        encoder.format = next((each for each in formats if each.bits >= bits), formats[-1])
    else:
        encoder.bit_rate = form.bit_rate or min(_BITS_PER_CHANNEL, 4 * rate) * form.layout.channels
