"""What a visit to a chunk leaves in scratch. A record is never changed once it is written."""

import math
import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.engine.scratch.disk import flat_span, from_span
from streamlev.engine.scratch.packs import Packs
from streamlev.grid import Grid, contiguous_run, grow, layer, overlap, within

# A block is compressed in parts of this size, so that a few planes can be read alone.
_PART_BYTES = 1 << 19


@dataclass(frozen=True)
class Border:
    """The reference and the leveling in a box on the surface of a chunk."""

    box: Box
    reference: Array
    leveled: Array


class Records:
    """A record holds a chunk's borders and, unless they are final, the samples of its block.

    The *block* is the chunk with its halo. Each record gets a random *version* as its name.
    """

    def __init__(self, folder: str, grid: Grid, halo: Shape, dtype: np.dtype[Any]) -> None:
        self.grid, self.halo, self.dtype = grid, halo, dtype
        self._part = _PART_BYTES // dtype.itemsize
        cut = [axis for axis, count in enumerate(grid.counts) if count > 1 and halo[axis]]
        self._faces = [(axis, end) for axis in cut for end in (0, -1)]
        self._packs = Packs(folder)

    def make_folders(self) -> None:
        self._packs.make_folders(len(self.grid))

    def block(self, number: int) -> Box:
        return grow(self.grid.box(number), self.halo, self.grid.shape)

    def write(
        self, number: int, reference: Array, leveled: Array, *, is_final: bool
    ) -> tuple[int, int]:
        """Store a record of the two blocks. Returns its version, which is never 0, and checksum."""
        inner = within(self.grid.box(number), self.block(number))
        faces = [layer(axis, end) for axis, end in self._faces]
        borders = [np.stack([reference[inner][face], leveled[inner][face]]) for face in faces]
        version = 1 + secrets.randbits(63)
        arrays = borders + ([] if is_final else self._parts(leveled))
        return version, self._packs.write(number, arrays, version)

    def checksum(self, number: int, version: int) -> int:
        return self._packs.checksum(number, version)

    def border(self, number: int, version: int, near: Box) -> Border:
        """The samples of a chunk inside `near`, a box that meets just one layer of a face."""
        chunk = self.grid.box(number)
        box = overlap(chunk, near)
        for index, (axis, end) in enumerate(self._faces):
            place = range(chunk[axis].start, chunk[axis].stop)[end]
            if box[axis] == slice(place, place + 1):
                face = (*chunk[:axis], box[axis], *chunk[axis + 1 :])
                both = np.empty((2, *extent(face)), self.dtype)
                self._packs.read(number, {index: both}, version)
                return Border(box, both[0][within(box, face)], both[1][within(box, face)])
        raise AssertionError(f"{near} meets no face of {chunk}")

    def leveled(self, number: int, version: int, box: Box) -> Array:
        """The leveling in a box inside the chunk's block."""
        block = self.block(number)
        start, stop = flat_span(within(box, block), extent(block))
        first, skipped = divmod(start, self._part)
        end = min(math.ceil(stop / self._part) * self._part, math.prod(extent(block)))
        span = np.empty(end - first * self._part, self.dtype)
        parts = dict(enumerate(self._parts(span), len(self._faces) + first))
        self._packs.read(number, parts, version)
        return from_span(span[skipped:], extent(box), extent(block))

    def keep_reference(self, number: int, reference: Array) -> None:
        self._packs.write(number, self._parts(reference))

    def kept_reference(self, number: int) -> Array | None:
        if not self._packs.exists(number):
            return None
        reference = np.empty(extent(self.block(number)), self.dtype)
        self._packs.read(number, dict(enumerate(self._parts(reference))))
        return reference

    def forget_reference(self, number: int) -> None:
        self._packs.delete(number, 0)

    def delete(self, number: int, version: int) -> None:
        self._packs.delete(number, version)

    def _parts(self, block: Array) -> list[Array]:
        flat = block.reshape(-1)
        return [flat[start : start + self._part] for start in range(0, flat.size, self._part)]


class RecordedArray:
    """The whole leveling, read from one record of each chunk."""

    def __init__(self, records: Records, versions: Array) -> None:
        self.records, self.versions = records, versions
        self.shape, self.dtype = records.grid.shape, records.dtype
        self.chunks = contiguous_run(records.grid.chunks, 2 * _PART_BYTES // self.dtype.itemsize)

    def __getitem__(self, box: Box, /) -> Array:
        grid, values = self.records.grid, np.empty(extent(box), self.dtype)
        for number in map(grid.number, grid.touching(box)):
            part = overlap(box, grid.box(number))
            version = int(self.versions[number])
            values[within(part, box)] = self.records.leveled(number, version, part)
        return values
