"""Decoding a sound track, and summing up what is in it."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Final, cast

import av
from av.stream import Stream

from streamlev.media.video.libav import Packet, codec_name
from streamlev.media.video.sound.layouts import Speakers

SYNC_TOLERANCE = 0.035
"""Seconds by which sound may stray from its timestamps: less than a frame, more than jitter."""

NEW_HEADER: Final = "new_extradata"
"""The side data with which FLV and MP4 change a codec's configuration in mid-stream."""

# A bit error in a broadcast can give a frame or two a different setup, which is ignored.
_LEAST_FRAMES_OF_A_SETUP = 4
# The profile, sample rate and channel bits in the third and fourth bytes of an ADTS header.
_ADTS_CONFIG = 0xFDC0
# A broadcast can change codec within a track. These are told apart by a packet's first two bytes,
# as a mask and a value.
_SYNC_WORDS = {
    "aac": (0xFFF6, 0xFFF0),
    "aac_latm": (0xFFE0, 0x56E0),
    "ac3": (0xFFFF, 0x0B77),
    "mp2": (0xFFE6, 0xFFE4),
    "mp3": (0xFFE6, 0xFFE2),
}


@dataclass(frozen=True)
class SoundSetup:
    """What a decoder must be told before it starts. Most containers state it only once."""

    codec: str
    rate: int
    speakers: Speakers
    header: bytes
    """The codec's configuration, where packets carry it in place of the file's header."""
    profile: str | None = field(compare=False)
    """For messages only: HE-AAC's can vary from frame to frame."""

    def __str__(self) -> str:
        codec = f"{self.codec} ({self.profile})" if self.profile not in (None, "LC") else self.codec
        return f"{codec} {self.speakers.name} at {self.rate} Hz"


class SoundDecoder:
    """Decodes one stream's packets, and follows a change of codec in MPEG-TS."""

    def __init__(self, stream: Stream) -> None:
        self._context = cast(av.AudioCodecContext, stream.codec_context)
        self._context.thread_count = 1
        self._codec = codec_name(stream)
        self._first_header, self._header = self._context.extradata or b"", b""
        self._last_pts: int | None = None
        self._is_broadcast = stream.container.format.name == "mpegts"

    def decode(self, packet: "Packet | None") -> list[av.AudioFrame]:
        """The packet's frames. `None` gives those buffered in the decoder."""
        frames = self._decode(packet)
        if packet is not None:
            self._note_header(packet)
        # In MPEG-TS, only the first packet of each PES has a timestamp in the file, and a position.
        # FFmpeg works out the rest from the first sample rate, or else repeats the last timestamp.
        is_guessed = self._is_broadcast and packet is not None and packet.pos is None
        for frame in frames:
            if self._last_pts is not None and (is_guessed or frame.pts == self._last_pts):
                frame.pts = None
            elif frame.pts is not None:
                self._last_pts = frame.pts
        return frames

    def _decode(self, packet: "Packet | None") -> list[av.AudioFrame]:
        try:
            return self._context.decode(packet)
        except av.FFmpegError:
            codec = _codec_of(packet) if packet is not None and self._is_broadcast else None
            if codec in (None, self._codec):
                raise
        context = av.Codec(str(codec), "r").create("audio")
        frames = context.decode(packet)
        self._context, self._codec = context, str(codec)
        return frames

    def _note_header(self, packet: Packet) -> None:
        if packet.has_sidedata(NEW_HEADER):
            header = bytes(packet.get_sidedata(NEW_HEADER))
            self._header = b"" if header == self._first_header else header
        elif self._is_broadcast:
            is_adts = _codec_of(packet) == "aac"
            config = int.from_bytes(memoryview(packet)[2:4]) & _ADTS_CONFIG
            self._header = config.to_bytes(2) if is_adts else b""

    def setup_of(self, frame: av.AudioFrame) -> SoundSetup:
        """The setup of a frame that has just been decoded."""
        profile = self._context.profile if self._codec == "aac" else None
        speakers = Speakers.of(frame.layout)
        return SoundSetup(self._codec, frame.sample_rate, speakers, self._header, profile)


def _codec_of(packet: Packet) -> str | None:
    start = int.from_bytes(memoryview(packet)[:2])
    return next((name for name, (mask, word) in _SYNC_WORDS.items() if start & mask == word), None)


@dataclass
class SoundSurvey:
    """What decoding a whole track shows. Times are in seconds on the output's clock."""

    start: float = math.inf
    end: float = -math.inf
    seconds: float = 0
    """How much sound there is from time zero on. Gaps do not count."""
    drift: float = 0
    """How far the sound would stray from its timestamps if it were played without a break."""
    bits: int = 16
    """The width of the widest decoded sample."""
    bad_packets: int = 0
    _played: float = 0
    _first_times: dict[SoundSetup, float] = field(default_factory=dict)
    _frame_counts: Counter[SoundSetup] = field(default_factory=Counter)

    def add(self, decoder: SoundDecoder, packet: "Packet | None") -> None:
        try:
            frames = decoder.decode(packet)
        except av.FFmpegError as error:
            if isinstance(error, MemoryError):
                raise
            self.bad_packets += 1
            return
        for frame in frames:
            length = frame.samples / frame.sample_rate
            time = time_of(frame, otherwise=self.end if self._played else 0)
            if not self._played:
                self.start = time
            setup = decoder.setup_of(frame)
            self._first_times.setdefault(setup, time)
            self._frame_counts[setup] += 1
            self.drift = max(self.drift, abs(time - self.start - self._played))
            self._played += length
            self.end = time + length
            self.seconds += min(max(self.end, 0), length)
            self.bits = max(self.bits, frame.format.bits)

    @property
    def setups(self) -> dict[SoundSetup, float]:
        """Each setup, with the time at which it is first used. Empty if nothing was decoded."""
        least = min(_LEAST_FRAMES_OF_A_SETUP, max(self._frame_counts.values(), default=0))
        counts = self._frame_counts
        return {setup: time for setup, time in self._first_times.items() if counts[setup] >= least}

    @property
    def speakers(self) -> Speakers:
        return Speakers.union(setup.speakers for setup in self.setups)


def time_of(frame: av.AudioFrame, otherwise: float) -> float:
    """When the frame starts, in seconds, if it has a timestamp."""
    if frame.pts is None or not frame.time_base:
        return otherwise
    return frame.pts * float(frame.time_base)
