"""The frames of a video that are in scratch just now, with their markers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamlev.arrays import Array, Box, Planes
from streamlev.engine.scratch import ScratchArray, Spares
from streamlev.morphology.frame_markers import FrameMarker

_MOST_FRAMES = 1 << 32


@dataclass(frozen=True)
class Clip:
    """Two endless zarr arrays a plane, indexed by frame number, with a chunk a frame."""

    references: tuple[ScratchArray, ...]
    markers: tuple[ScratchArray, ...]

    @classmethod
    def like(cls, frame: Planes, folder: str) -> "Clip":
        def arrays(name: str) -> Iterator[ScratchArray]:
            for n, plane in enumerate(frame):
                shape, chunks = (_MOST_FRAMES, *plane.shape), (1, *plane.shape)
                location, spares = f"{folder}/{name}{n}", Spares(folder)
                yield ScratchArray(
                    location, shape, chunks, plane.dtype, nested=False, spares=spares
                )

        return cls(tuple(arrays("reference")), tuple(arrays("marker")))

    def store(self, index: int, frame: Planes) -> None:
        for array, plane in zip(self.references, frame, strict=True):
            array[frames_of(array, range(index, index + 1))] = plane[np.newaxis]

    def mark(self, marker: FrameMarker, available: range, wanted: range) -> None:
        """Store the markers of the `wanted` frames."""
        seen = range(
            max(wanted.start - marker.reach, available.start),
            min(wanted.stop + marker.reach, available.stop),
        )
        planes = [array[frames_of(array, seen)] for array in self.references]
        made = marker(planes, range(wanted.start - seen.start, wanted.stop - seen.start))
        for array, values in zip(self.markers, made, strict=True):
            array[frames_of(array, wanted)] = values

    def drop(self, frames: range) -> None:
        for array in (*self.references, *self.markers):
            array.drop(frames_of(array, frames))


def frames_of(array: ScratchArray, frames: range) -> Box:
    return (slice(frames.start, frames.stop), *(slice(0, size) for size in array.shape[1:]))


def frame_at(array: ScratchArray, index: int) -> Array:
    frame: Array = array[frames_of(array, range(index, index + 1))][0]
    return frame
