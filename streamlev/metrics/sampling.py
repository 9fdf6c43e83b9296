"""Choosing samples of a video: a bounded number of pixels, spread over its time and area."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import av
import numpy as np

from streamlev.arrays import Array, Planes
from streamlev.media.video.libav import time_base_of
from streamlev.media.video.planes import Converter, PlaneLayout, subsampling
from streamlev.media.video.read.reader import VideoReader

# A quarter of 1080p, which is large enough that the marker treats it as it does the whole frame.
_CROP_AREA = 960 * 544
# Align crops with the macroblocks of the source's encoder.
_ALIGNMENT = 16
_MOST_FRAMES = 1500
_SHORTEST, _LONG_ENOUGH = 32, 96
_QUARTERS = ((0.25, 0.25), (0.75, 0.75), (0.25, 0.75), (0.75, 0.25))
_MOST_SAMPLES = 8


@dataclass(frozen=True)
class Sample:
    """Up to `frames` frames from the one with index `first`, cropped from this corner."""

    first: int
    frames: int
    top: int = 0
    left: int = 0


@dataclass(frozen=True)
class Sampling:
    """Samples of frames in the `full` layout, each cropped to the `cropped` one."""

    full: PlaneLayout
    cropped: PlaneLayout
    samples: tuple[Sample, ...]

    def read(self, frames: Iterable[av.VideoFrame], sample: Sample) -> Iterator[Planes]:
        """The sample's cropped planes, from `frames` that begin at its first."""
        converter = Converter()
        for frame in islice(frames, sample.frames):
            yield tuple(self._crop(converter.split(frame, self.full)[0], sample))

    def _crop(self, planes: Planes, sample: Sample) -> Iterator[Array]:
        for number, plane in enumerate(planes):
            is_chroma = number % len(self.full.components)
            across, down = subsampling(self.full.pixel_format) if is_chroma else (1, 1)
            rows = _part(sample.top, self.cropped.height, self.full.height, down * self.full.fields)
            columns = _part(sample.left, self.cropped.width, self.full.width, across)
            yield plane[rows, columns].copy()


def frame_times(reader: VideoReader) -> Array | None:
    """When each frame is shown, in seconds into the excerpt. `None` for a pipe or a raw stream.

    Duration times frame rate miscounts a video with pauses or a variable rate, so the packets are
    counted, without decoding, unless the header shows that the rate is constant.
    """
    count, timing, source = reader.frame_count, reader.timing, reader.source
    if count is None or source.is_pipe:
        return None
    if timing.has_timestamps and not _has_constant_rate(reader.input.stream):
        if ticks := reader.seekable_timestamps():
            # A field-coded stream has two packets for each frame.
            is_fields = reader.first_frame.interlaced_frame and len(ticks) > 1.9 * count
            seconds: Array = np.array(ticks[:: 1 + is_fields]) * float(timing.time_base)
            return seconds - float(reader.origin + source.start)
        count = min(count, len(reader.packet_times()))
    return np.arange(count) / float(timing.rate)


def _has_constant_rate(stream: av.VideoStream) -> bool:
    seconds = (stream.duration or 0) * time_base_of(stream)
    return stream.frames > 0 and abs(seconds * (stream.guessed_rate or 0) - stream.frames) < 2


def plan_sampling(
    layout: PlaneLayout, count: int | None, pixels: int, fewest: int | None = None
) -> Sampling:
    """All of a video of at most `pixels`; else samples that share no frame, spread over it.

    A video of unknown length cannot be sought in, so it is sampled from its start. With `fewest`,
    the crops shrink until that many samples fit in `pixels`.
    """
    # The count may be an estimate, so the sample has room for more.
    room = min(pixels // (layout.width * layout.height), _MOST_FRAMES)
    if count is not None and count <= room:
        return Sampling(layout, layout, (Sample(0, max(room, count + count // 4 + 1)),))
    # A short clip of large frames spends the budget on larger crops.
    area = min(_CROP_AREA, pixels // (fewest * _SHORTEST)) if fewest else _CROP_AREA
    cropped = _cropped(layout, max(area, pixels // count if count else 0))
    frames = min(pixels // (cropped.width * cropped.height), _MOST_FRAMES)
    if count is None or count < 2 * _SHORTEST:
        middle = _corner(layout, cropped, 0.5, 0.5)
        return Sampling(layout, cropped, (Sample(0, max(frames, _SHORTEST), *middle),))
    parts = max(frames // _LONG_ENOUGH, fewest or len(_QUARTERS))
    parts = min(parts, _MOST_SAMPLES, count // _SHORTEST)
    stride = count // parts
    length = min(max(frames // parts, _SHORTEST), stride)
    samples = []
    for part in range(parts):
        corner = _corner(layout, cropped, *_QUARTERS[part % len(_QUARTERS)])
        samples.append(Sample(part * stride + (stride - length) // 2, length, *corner))
    return Sampling(layout, cropped, tuple(samples))


def _cropped(layout: PlaneLayout, area: int) -> PlaneLayout:
    scale = math.sqrt(area / (layout.width * layout.height))
    width, height = (
        min(math.ceil(length * scale / _ALIGNMENT - 0.25) * _ALIGNMENT or length, length)
        for length in (layout.width, layout.height)
    )
    return replace(layout, width=width, height=height)


def _corner(full: PlaneLayout, cropped: PlaneLayout, down: float, across: float) -> tuple[int, int]:
    """The top and left of a crop centred as near as it can be to these shares of the frame."""

    def start(share: float, length: int, whole: int) -> int:
        place = min(max(round(share * whole - length / 2), 0), whole - length)
        return place - place % _ALIGNMENT

    return start(down, cropped.height, full.height), start(across, cropped.width, full.width)


def _part(start: int, length: int, whole: int, step: int) -> slice:
    return slice(None) if length == whole else slice(start // step, (start + length) // step)
