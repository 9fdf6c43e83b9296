"""One pass over a video stream, which goes on past damage and takes note of it."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain

import av
from av.codec.context import Flags
from av.container import InputContainer

from streamlev.media.video.libav import Packet, codec_name, fraction, has_flag, time_base_of
from streamlev.media.video.read.clock import Clock
from streamlev.media.video.read.damage import DamageWatch
from streamlev.media.video.read.source import DEFAULT_RATE, PIXEL_GUARD, Input, Source

# Threads across frames would hide errors and conceal them differently from run to run. Threads
# within a frame are safe, but for the MPEG family, which then stops concealing.
_SLICE_THREADED = {"av1", "ffv1", "hevc", "vp9"}
# FFmpeg's own VP8 and VP9 decoders ignore the alpha that WebM stores beside each frame.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# This many bad reads in a row mean that the demuxer cannot get past the damage.
_MOST_BAD_READS = 100
_NEARLY = Fraction(99, 100)


@dataclass(frozen=True)
class Timing:
    """A stream's clock: `period` is the ticks of `time_base` in a frame at the nominal `rate`."""

    time_base: Fraction
    rate: Fraction
    has_timestamps: bool
    is_known: bool = True

    @classmethod
    def of(cls, source: Source, opened: Input) -> "Timing":
        stream = opened.stream
        is_images = opened.format == "image2" or opened.format.endswith("_pipe")
        if is_images or has_flag(opened.container, "no_timestamps"):
            known = source.fps or (None if is_images else fraction(stream.codec_context.framerate))
            rate = known or DEFAULT_RATE
            return cls(1 / rate, rate, has_timestamps=False, is_known=bool(known))
        # Either figure can be far too high: that of fields, or of the clock's ticks.
        guessed, average = fraction(stream.guessed_rate), fraction(stream.average_rate)
        rate = guessed or average or DEFAULT_RATE
        if average and average < rate * _NEARLY:
            rate = average
        return cls(time_base_of(stream), rate, has_timestamps=True)

    @property
    def period(self) -> Fraction:
        return 1 / (self.rate * self.time_base)


@dataclass(frozen=True)
class Stamp:
    """When a frame is shown, in ticks, and what was wrong with it."""

    pts: int
    duration: int
    lost_before: int = 0
    spoiled: bool = False
    retimed: bool = False
    jump: int | None = None
    """If the timeline starts over here, the ticks that are added from now on."""
    lost_after: int = 0
    cut_short: bool = False


def decode(opened: Input, timing: Timing) -> Generator[tuple[av.VideoFrame, Stamp]]:
    """Frames from the container's position on. The last one's stamp says how the file ends."""
    watch, clock = DamageWatch(opened, timing.period), Clock()
    held = None
    for frame, claimed in _frames(opened, watch):
        claimed = claimed if timing.has_timestamps or opened.format == "image2" else None
        duration = (timing.has_timestamps and frame.duration) or timing.period
        lost, spoiled = watch.saw_frame(frame, claimed)
        shift = clock.shift
        is_reordered = None not in (claimed, frame.pts) and claimed != frame.pts
        frame.pts, frame.time_base = clock.tick(claimed, duration), timing.time_base
        if held:
            yield held
        ticks, retimed = max(round(duration), 1), clock.mended or is_reordered
        jump = clock.shift if clock.shift != shift else None
        held = frame, Stamp(frame.pts, ticks, lost, spoiled, retimed, jump)
    if held:
        lost, cut_short = watch.at_end()
        yield held[0], replace(held[1], lost_after=lost, cut_short=cut_short)


def packets(
    container: InputContainer, on_error: Callable[[], None] = lambda: None
) -> Iterator[Packet]:
    """Every packet that can be read, of every stream."""
    bad_reads = 0
    while bad_reads < _MOST_BAD_READS:
        try:
            for packet in container.demux():
                bad_reads = 0
                if packet.size:
                    yield packet
            return
        except av.FFmpegError:
            if not bad_reads:
                on_error()
            bad_reads += 1


def _frames(opened: Input, watch: DamageWatch) -> Iterator[tuple[av.VideoFrame, int | None]]:
    """Each frame with the timestamp that the file means it to have."""
    decoder = _decoder_for(opened.stream)
    # Some muxers stamp reordered frames in the order stored. The stamps then go out as they came.
    in_stored_order: deque[int] | None = deque() if decoder.reorder_depth else None
    for packet in chain(packets(opened.container, watch.saw_error), [None]):
        if packet is None:
            watch.saw_last_packet()
        else:
            watch.saw_packet(packet)
            if packet.stream_index != opened.stream.index:
                continue
        try:
            frames = decoder.decode(packet)
        except av.FFmpegError as error:
            if isinstance(error, MemoryError):
                raise
            watch.saw_error()
            continue
        if packet is not None and in_stored_order is not None:
            is_behind = len(in_stored_order) > decoder.reorder_depth + 1
            if packet.pts is None or packet.pts != packet.dts or is_behind:
                in_stored_order = None
            elif not packet.is_discard:
                in_stored_order.append(packet.pts)
        for frame in frames:
            yield (
                frame,
                in_stored_order.popleft() if in_stored_order else frame.best_effort_timestamp,
            )


def _decoder_for(stream: av.VideoStream) -> av.VideoCodecContext:
    name, decoder = codec_name(stream), stream.codec_context
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    if name in _ALPHA_DECODERS and tags.get("alpha_mode") == "1":
        decoder = av.Codec(_ALPHA_DECODERS[name], "r").create("video")
        for tag in ("color_range", "color_primaries", "color_trc", "colorspace"):
            setattr(decoder, tag, getattr(stream.codec_context, tag))
    is_threaded = name in _SLICE_THREADED or decoder.codec.intra_only
    decoder.thread_count = 0 if is_threaded else 1
    # Otherwise FFmpeg leaves in a margin that the stream crops from its left edge.
    decoder.flags |= Flags.unaligned
    undelayed = {"max_frame_delay": "1"} if decoder.name == "libdav1d" else {}
    decoder.options = {**PIXEL_GUARD, **undelayed}
    return decoder
