"""The task that levels one chunk, and the one that sends a finished chunk to the output.

A task reads only the input and the records that the driver names. It writes a new record, which
counts only if the driver accepts it, and it sends only final values to the output. So a task that
runs twice, or long after it was given up, changes nothing. `docs/engine.md` has the reasoning.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.denoising.stack.repair import spikes_within
from streamlev.engine.halo.records import Border, Records
from streamlev.engine.halo.volume import Tally, Volume
from streamlev.grid import along, grow, overlap, within
from streamlev.morphology.leveling import Leveler
from streamlev.storage.checksums import UNKNOWN, Written

NARROW_HALO = 4
"""Enough where the marker is close to the reference, as in video."""

Sink: TypeAlias = Callable[[Box, Array], Written | None]
"""Takes a chunk's final values, perhaps twice. It may keep the array."""


class Visit(NamedTuple):
    """A request to level a chunk."""

    number: int
    versions: Mapping[int, int]
    """The accepted records of this chunk and its neighbours, for those that have one."""
    obsolete: Sequence[tuple[int, int]] = ()
    """Records to delete, as (number, version). That spares the driver a request for each."""


class VisitResult(NamedTuple):
    version: int
    checksum: int
    """Of the new record."""
    woken: list[int]
    """The neighbours that the new record may move."""
    written: Written | None
    """None unless the chunk was final, and went to the sink."""
    spikes: int = 0
    """How many a first visit replaced in the chunk."""
    mended: int = 0
    """Likewise, how many voxels of a user's marker."""


def halo_of(chunks: Shape, axes: tuple[int, ...], widest: int = NARROW_HALO) -> Shape:
    """The halo with which chunks are leveled. It is narrower around small ones."""
    widths = along(axes, widest, len(chunks))
    return tuple(min(width, max(side // 8, 1)) for width, side in zip(widths, chunks, strict=True))


class ChunkedLeveling:
    """A volume's leveling, chunk by chunk. Without a `sink`, the result stays in `records`."""

    def __init__(self, volume: Volume, records: Records, sink: Sink | None = None) -> None:
        self.volume, self.records, self.grid, self.sink = volume, records, records.grid, sink
        self._one = along(volume.rule.axes, 1, len(self.grid.shape))
        if len(self.grid) > 1 or sink is None:
            records.make_folders()

    def neighbours(self, number: int) -> list[int]:
        """The chunks that hold a neighbour of one of this chunk's samples."""
        grid, own = self.grid, self.grid.position(number)
        most_apart = 1 if self.volume.rule.connectivity == 1 else len(own)
        return [
            grid.number(position)
            for position in grid.touching(self._with_ring(number))
            if 0 < sum(a != b for a, b in zip(position, own, strict=True)) <= most_apart
        ]

    def level_chunk(self, order: Visit) -> VisitResult | None:
        """Level a chunk's block against its neighbours' borders. None if it would not move."""
        number, version = order.number, order.versions.get(order.number)
        for record in order.obsolete:
            self.records.delete(*record)
        neighbours, block = self.neighbours(number), self.records.block(number)
        ring = {
            other: self.records.border(other, order.versions[other], self._with_ring(number))
            for other in neighbours
            if other in order.versions
        }
        if version and not self._is_moved_by(list(ring.values()), number, version):
            return None

        tally = Tally(self.grid.box(number))
        reference, leveled = (
            self._reload(number, version) if version else self._begin(number, tally)
        )
        for border in ring.values():
            place = within(border.box, block)
            leveled[place] = _nearer(border.reference, leveled[place], border.leveled)
        leveler = Leveler(reference, self.volume.rule.within(block))
        leveled = leveler.settle(leveled)
        woken = [
            other
            for other in neighbours
            if other not in ring
            or _differ(leveled[within(ring[other].box, block)], ring[other].leveled)
        ]

        chunk = self.grid.box(number)
        # Without a slope, the rest of the volume can nearly always move the chunk.
        may_be_final = self.sink is not None and (self.volume.has_slope or block == chunk)
        is_final = may_be_final and self.volume.is_final(chunk, block, leveler, leveled)
        version, checksum = 0, UNKNOWN
        if neighbours or not is_final:
            version, checksum = self.records.write(number, reference, leveled, is_final=is_final)
        del reference, leveler
        written = self._send(chunk, leveled[within(chunk, block)]) if is_final else None
        spikes = len(spikes_within(chunk, tally.spikes))
        return VisitResult(version, checksum, woken, written, spikes, tally.mended)

    def write_chunk(self, record: tuple[int, int]) -> Written:
        """Send a chunk from its last record to the sink, once no chunk would move another."""
        chunk = self.grid.box(record[0])
        return self._send(chunk, self.records.leveled(*record, chunk))

    def _send(self, chunk: Box, values: Array) -> Written:
        assert self.sink is not None
        return self.sink(chunk, values) or Written(UNKNOWN)

    def _begin(self, number: int, tally: Tally) -> tuple[Array, Array]:
        """The reference in a chunk's block, and the marker after its simultaneous step."""
        volume, block = self.volume, self.records.block(number)
        reference, leveled = volume.begin(block, tally)
        if volume.is_slow_to_read and not volume.has_slope and block != self.grid.box(number):
            self.records.keep_reference(number, reference)
        return reference, leveled

    def _reload(self, number: int, version: int) -> tuple[Array, Array]:
        """The reference in a chunk's block, and the leveling as the last visit left it."""
        block, keeps = self.records.block(number), self.volume.is_slow_to_read
        reference = self.records.kept_reference(number) if keeps else None
        if reference is None:
            reference = self.volume.reference_in(block)
            if keeps:
                self.records.keep_reference(number, reference)
        return reference, self.records.leveled(number, version, block)

    def _is_moved_by(self, ring: Sequence[Border], number: int, version: int) -> bool:
        """Whether a step across any face would move a sample of the chunk. Reads only borders."""
        chunk, rule = self.grid.box(number), self.volume.rule
        for border in ring:
            near = grow(border.box, self._one, self.grid.shape)
            if sum(a != b for a, b in zip(border.box, chunk, strict=True)) > 1:
                continue  # It touches an edge or a corner, which the faces' boxes take in.
            own = self.records.border(number, version, near)
            box = overlap(near, self._with_ring(number))
            if rule.connectivity == 1:
                box = tuple(slice(*_hull(a, b)) for a, b in zip(own.box, border.box, strict=True))
            reference, leveled = _joined([own, *ring], box)
            stepped = Leveler(reference, rule.within(box)).step(leveled)
            if _differ(stepped[within(own.box, box)], own.leveled):
                return True
        return False

    def _with_ring(self, number: int) -> Box:
        """A chunk with the layer of its neighbours' samples that touches it."""
        return grow(self.grid.box(number), self._one, self.grid.shape)


def _nearer(reference: Array, first: Array, second: Array) -> Array:
    """Of two states of the same samples, the one that has come nearer to the reference."""
    nearer: Array = np.clip(reference, np.minimum(first, second), np.maximum(first, second))
    return nearer


def _differ(first: Array, second: Array) -> bool:
    return not np.array_equal(first, second, equal_nan=first.dtype.kind == "f")


def _hull(first: slice, second: slice) -> tuple[int, int]:
    return min(first.start, second.start), max(first.stop, second.stop)


def _joined(borders: Sequence[Border], box: Box) -> tuple[Array, Array]:
    """The reference and the leveling in `box`, which the borders cover."""
    reference, leveled = np.empty((2, *extent(box)), borders[0].leveled.dtype)
    for border in borders:
        part = overlap(border.box, box)
        if min(extent(part)) > 0:
            reference[within(part, box)] = border.reference[within(part, border.box)]
            leveled[within(part, box)] = border.leveled[within(part, border.box)]
    return reference, leveled
