"""A video's sample clips, decoded once and kept on disk, to be encoded many times."""

import math
import os
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from streamlev.arrays import Array, Planes, Shape
from streamlev.media.video.planes import PlaneLayout
from streamlev.media.video.read.reader import VideoReader
from streamlev.metrics.sampling import frame_times, plan_sampling
from streamlev.storage.locations import is_url

_MICROSECOND = 1e-6


class StoredSample:
    """Consecutive frames in a temporary file. Several threads may iterate over them at once."""

    def __init__(self, file: IO[bytes], frames: Iterable[Planes], start: float) -> None:
        self.start = start
        """Seconds into the video."""
        self._file, self._lock = file, threading.Lock()
        self._offsets: list[int] = []
        for planes in frames:
            self._offsets.append(file.tell())
            self._forms = [(plane.shape, plane.dtype) for plane in planes]
            file.writelines(plane.tobytes() for plane in planes)

    def __len__(self) -> int:
        return len(self._offsets)

    def __iter__(self) -> Iterator[Planes]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Planes:
        with self._lock:
            self._file.seek(self._offsets[index])
            return tuple(self._read(shape, dtype) for shape, dtype in self._forms)

    def _read(self, shape: Shape, dtype: np.dtype[Any]) -> Array:
        stored = self._file.read(math.prod(shape) * dtype.itemsize)
        return np.frombuffer(stored, dtype).reshape(shape)


@dataclass(frozen=True)
class Samples:
    """`parts` are cropped to `layout`, out of a video of `total_frames`, if that is known."""

    parts: list[StoredSample]
    layout: PlaneLayout
    total_frames: int | None
    area_share: float

    @property
    def frames(self) -> int:
        return sum(map(len, self.parts))

    @property
    def share(self) -> float:
        """How much of the video's pixels they hold; 0 if its length is not known."""
        return self.area_share * self.frames / self.total_frames if self.total_frames else 0


def sample_file(scratch: str | os.PathLike[str] | None) -> IO[bytes]:
    """A temporary file for a `StoredSample`, in `scratch` if that is a local folder."""
    folder = scratch if scratch and not is_url(scratch) and Path(scratch).is_dir() else None
    return tempfile.TemporaryFile(dir=folder)


@contextmanager
def take_samples(
    reader: VideoReader,
    layout: PlaneLayout,
    pixels: int,
    scratch: str | os.PathLike[str] | None,
    fewest: int | None = None,
) -> Iterator[Samples]:
    """Decode the samples that `plan_sampling` chooses."""
    times = frame_times(reader)
    total = None if times is None else len(times)
    plan = plan_sampling(layout, total, pixels, fewest)
    with ExitStack() as files:

        def store(number: int, start: float) -> StoredSample:
            # Rounding must not put the start after the sample's first frame.
            frames = plan.read(reader.frames(max(start - _MICROSECOND, 0)), plan.samples[number])
            file = files.enter_context(sample_file(scratch))
            return StoredSample(file, frames, start)

        starts = [
            float(times[s.first]) if times is not None and s.first else 0 for s in plan.samples
        ]
        parts = [part for part in map(store, range(len(starts)), starts) if part]
        if not parts:  # The file ends long before its header says.
            parts, total = [store(0, 0)], None
        elif len(plan.samples) == 1 and len(parts[0]) < plan.samples[0].frames:
            total = len(parts[0])
        cropped = plan.cropped
        share = cropped.width * cropped.height / (layout.width * layout.height)
        yield Samples(parts, cropped, total, share)
