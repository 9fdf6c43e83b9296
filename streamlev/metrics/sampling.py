"""Choosing samples of a video: a bounded number of pixels, spread over its time and area."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from streamlev.arrays import Array, Planes
from streamlev.media.video.planes import Converter, PlaneLayout, subsampling
from streamlev.media.video.read.reader import VideoReader

# A quarter of 1080p: still large enough that the marker treats it as it does the whole frame.
_CROP_AREA = 960 * 544
# Align crops with the macroblocks of the source's encoder.
_ALIGNMENT = 16
_MOST_FRAMES = 1500
_SHORTEST, _LONG_ENOUGH = 32, 96
_QUARTERS = ((0.25, 0.25), (0.75, 0.75), (0.25, 0.75), (0.75, 0.25))
_MOST_SAMPLES = 8


@dataclass(frozen=True)
class Sample:
    """Up to `frames` frames from `start` seconds, cropped from this corner."""

    start: float
    frames: int
    top: int = 0
    left: int = 0


@dataclass(frozen=True)
class Sampling:
    """Samples of frames in the `full` layout, each cropped to the `cropped` one."""

    full: PlaneLayout
    cropped: PlaneLayout
    samples: tuple[Sample, ...]

    def read(self, reader: VideoReader, sample: Sample) -> list[Planes]:
        converter = Converter()
        frames = islice(reader.frames(sample.start), sample.frames)
        return [tuple(self._crop(converter.split(f, self.full)[0], sample)) for f in frames]

    def _crop(self, planes: Planes, sample: Sample) -> Iterator[Array]:
        for number, plane in enumerate(planes):
            is_chroma = number % len(self.full.components)
            across, down = subsampling(self.full.pixel_format) if is_chroma else (1, 1)
            rows = _part(sample.top, self.cropped.height, self.full.height, down * self.full.fields)
            columns = _part(sample.left, self.cropped.width, self.full.width, across)
            yield plane[rows, columns].copy()


def plan_sampling(
    layout: PlaneLayout, count: int | None, duration: float | None, pixels: int
) -> Sampling:
    """All of a video that has no more than `pixels`; else samples spread over its time and area.

    A video of unknown length cannot be sought in, so it is sampled from its start.
    """
    # A header's count is an estimate, so the sample has room for more.
    room = min(pixels // (layout.width * layout.height), _MOST_FRAMES)
    if count is not None and count <= room:
        return Sampling(layout, layout, (Sample(0, max(room, count + count // 4 + 1)),))
    cropped = _cropped(layout)
    frames = min(pixels // (cropped.width * cropped.height), _MOST_FRAMES)
    if count is None or duration is None:
        middle = _corner(layout, cropped, 0.5, 0.5)
        return Sampling(layout, cropped, (Sample(0, max(frames, _SHORTEST), *middle),))
    parts = min(max(frames // _LONG_ENOUGH, len(_QUARTERS)), _MOST_SAMPLES)
    length = max(frames // parts, _SHORTEST)
    samples = []
    for part in range(parts):
        first = max(min((part + 0.5) * count / parts - length / 2, count - length), 0)
        corner = _corner(layout, cropped, *_QUARTERS[part % len(_QUARTERS)])
        samples.append(Sample(duration * int(first) / count, length, *corner))
    return Sampling(layout, cropped, tuple(dict.fromkeys(samples)))


def _cropped(layout: PlaneLayout) -> PlaneLayout:
    scale = math.sqrt(_CROP_AREA / (layout.width * layout.height))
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
