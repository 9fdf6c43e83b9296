"""Holds the frames in and around the sliding window, and their markers."""

from collections import defaultdict
from functools import partial

import numpy as np

from streamlev.arrays import Array, Box, Frames, Planes, Readable
from streamlev.engine.scratch.disk import NewArray, ScratchArray, Spares, Working
from streamlev.engine.scratch.ram import ResidentArray
from streamlev.morphology.markers.fitted import FittedMarker
from streamlev.noise_level import NoiseLevel

_MOST_FRAMES = 1 << 32


class FrameStore:
    """For each plane, an array of references and one of markers, indexed by frame number.

    Each frame is one chunk, so only the frames that are stored take up room.
    """

    def __init__(self, frame: Planes, folder: str, *, is_resident: bool) -> None:
        """Make room for frames like `frame`: in memory if `is_resident`, else in `folder`."""
        self.folder, self._is_resident = folder, is_resident
        self._spares: dict[str, Spares] = defaultdict(partial(Spares, folder))
        self.references = [self._frames(f"reference{n}", plane) for n, plane in enumerate(frame)]
        self.markers = [self._frames(f"marker{n}", plane) for n, plane in enumerate(frame)]

    def new_array(self, location: str, kind: str) -> NewArray:
        """On disk, arrays of one `kind` reuse each other's files."""
        if self._is_resident:
            return ResidentArray
        return partial(ScratchArray, location, nested=False, spares=self._spares[kind])

    def add(self, index: int, frame: Planes) -> None:
        for array, plane in zip(self.references, frame, strict=True):
            # The source may fill the same buffer with its next frame.
            own = plane.copy() if self._is_resident else plane
            array[frames_of(array, range(index, index + 1))] = own[np.newaxis]

    def mark(self, marker: FittedMarker, available: range, wanted: range) -> list[NoiseLevel]:
        """Store the markers of the `wanted` frames, from the `available` ones; give their noise."""
        seen = range(
            max(wanted.start - marker.reach[0], available.start),
            min(wanted.stop + marker.reach[0], available.stop),
        )
        planes = [self._read(array, seen) for array in self.references]
        made = marker.of_frames(planes, range(wanted.start - seen.start, wanted.stop - seen.start))
        for array, values in zip(self.markers, made.planes, strict=True):
            array[frames_of(array, wanted)] = values
        return made.noise

    def drop(self, frames: range) -> None:
        for array in (*self.references, *self.markers):
            array.drop(frames_of(array, frames))

    def _read(self, array: Readable, frames: range) -> Frames:
        # Read frames in memory one by one: a single frame is a view, and a range would be a copy.
        if self._is_resident:
            return [frame_at(array, index) for index in frames]
        return array[frames_of(array, frames)]

    def _frames(self, name: str, plane: Array) -> Working:
        new_array = self.new_array(f"{self.folder}/{name}", name)
        return new_array((_MOST_FRAMES, *plane.shape), (1, *plane.shape), plane.dtype)


def frames_of(array: Readable, frames: range) -> Box:
    return (slice(frames.start, frames.stop), *(slice(0, size) for size in array.shape[1:]))


def frame_at(array: Readable, index: int) -> Array:
    frame: Array = array[frames_of(array, range(index, index + 1))][0]
    return frame
