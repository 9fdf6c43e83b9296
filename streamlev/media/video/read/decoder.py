"""Decoding a video stream into frames with timestamps. Damage is recorded and skipped."""

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, islice

import av
from av.codec.context import Flags

from streamlev.media.video.libav import Packet, codec_name, fraction, has_flag, time_base_of
from streamlev.media.video.properties import is_same_aspect
from streamlev.media.video.read.clock import Clock
from streamlev.media.video.read.damage import DamageWatch
from streamlev.media.video.read.demux import skip_to_key_frame
from streamlev.media.video.read.source import DEFAULT_RATE, PIXEL_GUARD, Input, Source

# Frame threading hides decode errors, and conceals them differently from run to run. Slice
# threading is safe for these codecs; H.264 and MPEG-2 turn error concealment off with it.
_SLICE_THREADED = {"av1", "ffv1", "hevc", "vp9"}
# FFmpeg's own VP8 and VP9 decoders ignore the alpha that WebM stores beside each frame.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# The headers of these codecs can repeat a field or a frame.
_FIELD_REPEATING = {"h264", "hevc", "mpeg2video"}
# 3:2 pulldown spreads four frames of film over the ten fields of five frames of video.
_FILM_SHARE = Fraction(4, 5)
_PULLDOWN_FRAMES = 24
_NEARLY = Fraction(99, 100)


@dataclass(frozen=True)
class Timing:
    """A stream's clock: `period` is the ticks of `time_base` in a frame at the nominal `rate`."""

    time_base: Fraction
    rate: Fraction
    has_timestamps: bool
    is_known: bool = True
    """False if the file does not state its rate, so that `rate` is a default."""
    has_durations: bool = False
    """Whether it is a raw stream whose headers say how long each frame is shown."""

    @classmethod
    def of(cls, source: Source, opened: Input) -> "Timing":
        stream = opened.stream
        is_images = opened.format == "image2" or opened.format.endswith("_pipe")
        if is_images or has_flag(opened.container, "no_timestamps"):
            known = source.fps or (None if is_images else fraction(stream.codec_context.framerate))
            rate = known or DEFAULT_RATE
            if known and not source.fps and codec_name(stream) in _FIELD_REPEATING:
                rate *= _FILM_SHARE if _has_pulldown(source, rate) else 1
                return cls(time_base_of(stream), rate, has_timestamps=False, has_durations=True)
            return cls(1 / rate, rate, has_timestamps=False, is_known=bool(known))
        # Either rate may be the field rate, or that of the time base, so take the lower.
        guessed, average = fraction(stream.guessed_rate), fraction(stream.average_rate)
        rate = guessed or average or DEFAULT_RATE
        if average and average < rate * _NEARLY:
            rate = average
        return cls(time_base_of(stream), rate, has_timestamps=True)

    @property
    def period(self) -> Fraction:
        return 1 / (self.rate * self.time_base)


def _has_pulldown(source: Source, rate: Fraction) -> bool:
    """Whether about half of a raw stream's first frames are shown for three fields."""
    with source.open() as opened:
        packets = islice(opened.packets(), _PULLDOWN_FRAMES)
        fields = [round((each.duration or 0) * each.time_base * rate * 2) for each in packets]
    return min(fields.count(2), fields.count(3)) > len(fields) / 3


@dataclass(frozen=True)
class Stamp:
    """When a frame is shown, in ticks, and what was wrong with it."""

    pts: int
    duration: int
    lost_before: int = 0
    """How many frames are missing just before this one."""
    spoiled: bool = False
    """Whether the frame was decoded with errors."""
    retimed: bool = False
    """Whether the file's timestamp was out of order, and has been repaired."""
    jump: int | None = None
    """If the timestamps restart here, the ticks that are added to them from now on."""
    lost_after: int = 0
    """On the last frame only: how many more there should have been."""
    cut_short: bool = False
    """On the last frame only: whether the file is truncated."""
    pixel_aspect: Fraction | None = None


def decode(
    opened: Input, timing: Timing, skip_to: int | None = None
) -> Generator[tuple[av.VideoFrame, Stamp]]:
    """Frames from the container's position on, or from the last key frame up to `skip_to`.

    The last frame's stamp says how the file ends.
    """
    watch, clock = DamageWatch(opened, timing.period), Clock()
    declared = fraction(opened.stream.sample_aspect_ratio)
    probed = fraction(opened.stream.codec_context.sample_aspect_ratio)
    # A container that contradicts the video's own pixel aspect ratio overrules it throughout.
    is_overruled = bool(declared) and not (probed and is_same_aspect(declared, probed))
    packets = opened.packets(watch.saw_unreadable_bytes)
    if skip_to is not None:
        packets = skip_to_key_frame(packets, opened.stream.index, skip_to)
    # Each frame is held back by one, so that the last is known to be the last.
    previous = None
    for frame, stated, aspect in _frames(opened, packets, watch):
        stated = stated if timing.has_timestamps or opened.format == "image2" else None
        duration = _duration(frame, timing)
        lost, spoiled = watch.saw_frame(frame, stated)
        shift = clock.shift
        is_reordered = None not in (stated, frame.pts) and stated != frame.pts
        frame.pts, frame.time_base = clock.tick(stated, duration), timing.time_base
        if previous:
            yield previous
        is_declared = is_overruled or is_same_aspect(aspect, probed)
        stamp = Stamp(
            frame.pts,
            max(round(duration), 1),
            lost,
            spoiled,
            retimed=clock.mended or is_reordered,
            jump=clock.shift if clock.shift != shift else None,
            pixel_aspect=declared if is_declared else aspect,
        )
        previous = frame, stamp
    if previous:
        lost, cut_short = watch.at_end()
        yield previous[0], replace(previous[1], lost_after=lost, cut_short=cut_short)


def _duration(frame: av.VideoFrame, timing: Timing) -> int | Fraction:
    """For how many ticks the frame is shown."""
    if not (frame.duration and (timing.has_timestamps or timing.has_durations)):
        return timing.period
    if timing.has_timestamps:
        return frame.duration
    # FFmpeg rounds a raw stream's durations to whole ticks, which would add up to a drift.
    field = timing.period / 2
    whole_fields = round(frame.duration / field) * field
    duration = whole_fields if abs(whole_fields - frame.duration) < 2 else frame.duration
    # A frame that is coded as two fields has the duration of its first.
    return max(duration, timing.period) if frame.interlaced_frame else duration


def _frames(
    opened: Input, packets: Iterator[Packet], watch: DamageWatch
) -> Iterator[tuple[av.VideoFrame, int | None, Fraction | None]]:
    """Each frame, with the timestamp that the file means it to have, and its pixel aspect ratio."""
    decoder = _decoder_for(opened.stream)
    aspects = _AspectQueue()
    # Some muxers stamp B-frames in the order stored. Those timestamps are handed out in that order.
    in_stored_order: deque[int] | None = deque() if decoder.reorder_depth else None
    for packet in chain(packets, [None]):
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
        aspects.note(decoder, packet.pts if packet else None)
        if packet is not None and in_stored_order is not None:
            is_behind = len(in_stored_order) > decoder.reorder_depth + 1
            if packet.pts is None or packet.pts != packet.dts or is_behind:
                in_stored_order = None
            elif not packet.is_discard:
                in_stored_order.append(packet.pts)
        for frame in frames:
            pts = in_stored_order.popleft() if in_stored_order else frame.best_effort_timestamp
            yield frame, pts, aspects.of(frame)


class _AspectQueue:
    """Matches pixel aspect ratios to frames.

    PyAV shows the ratio only on the decoder, which is some packets ahead of the frames it gives.
    """

    def __init__(self) -> None:
        self._queue: deque[tuple[int | None, Fraction | None]] = deque()

    def note(self, decoder: av.VideoCodecContext, pts: int | None) -> None:
        aspect = fraction(decoder.sample_aspect_ratio)
        if not self._queue or aspect != self._queue[-1][1]:
            self._queue.append((pts, aspect))

    def of(self, frame: av.VideoFrame) -> Fraction | None:
        while len(self._queue) > 1:
            pts = self._queue[1][0]
            if not (frame.key_frame if pts is None or frame.pts is None else frame.pts >= pts):
                break
            self._queue.popleft()
        return self._queue[0][1]


def _decoder_for(stream: av.VideoStream) -> av.VideoCodecContext:
    name, decoder = codec_name(stream), stream.codec_context
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    if name in _ALPHA_DECODERS and tags.get("alpha_mode") == "1":
        decoder = av.Codec(_ALPHA_DECODERS[name], "r").create("video")
        for tag in ("color_range", "color_primaries", "color_trc", "colorspace"):
            setattr(decoder, tag, getattr(stream.codec_context, tag))
    is_threaded = name in _SLICE_THREADED or decoder.codec.intra_only
    decoder.thread_count = 0 if is_threaded else 1
    # Without this flag, FFmpeg skips a crop from the left edge that would misalign the rows.
    decoder.flags |= Flags.unaligned
    undelayed = {"max_frame_delay": "1"} if decoder.name == "libdav1d" else {}
    decoder.options = {**PIXEL_GUARD, **undelayed}
    return decoder
