"""The two tasks that level a volume chunk by chunk.

Each settles one chunk together with a *ring* of its neighbours' samples. It keeps the chunk, and
returns the neighbours whose part of the ring moved: they must settle again. Samples only ever
move toward the reference, so a task may run twice, or see a stale ring, without harm.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.engine.halo.borders import Borders, Piece, moved_at
from streamlev.engine.scratch.disk import NewArray, ScratchArray, rewrite_chunk
from streamlev.grid import Grid, Position, along, grow, overlap, within
from streamlev.morphology.leveling import Leveler, Rule
from streamlev.morphology.markers.planned import LocalMarker

# A first solve that sees a little past its ring leaves less for the later rounds.
FIRST_HALO = 4


@dataclass(frozen=True)
class Volume:
    """What to level. `marker` is stored already, or made from the reference for each chunk.

    `pinned` replaces planes of the first axis right after the simultaneous step. That is how a
    video window takes in the frames before it, and allows for those after it.
    """

    reference: Readable
    marker: Readable | LocalMarker
    rule: Rule
    pinned: Mapping[int, Array] = field(default_factory=dict)


class ChunkedLeveling:
    """A volume's leveling in scratch. `result` is final once no task names a neighbour."""

    def __init__(
        self, volume: Volume, grid: Grid, folder: str, new_result: NewArray | None = None
    ) -> None:
        self.volume, self.grid = volume, grid
        dtype, axes = volume.reference.dtype, volume.rule.axes
        new_result = new_result or partial(ScratchArray, f"{folder}/result", nested=len(grid) > 1)
        self.result = new_result(grid.shape, grid.chunks, dtype)
        is_cut = any(grid.counts[axis] > 1 for axis in axes)
        self._borders = Borders(f"{folder}/borders", grid, axes, dtype) if is_cut else None

    def start(self, number: int) -> list[int]:
        """Build a chunk's marker, take the simultaneous step, and settle."""
        block = self._around(number, FIRST_HALO)
        reference, marker = self._reference_and_marker(block)
        leveler = Leveler(reference, self.volume.rule)
        leveled = leveler.step(leveler.bound(marker))
        del marker
        for index, plane in self.volume.pinned.items():
            if block[0].start <= index < block[0].stop:
                leveled[index - block[0].start] = plane[block[1:]]
        return self._settle(number, block, reference, leveled, leveler)

    def resettle(self, number: int) -> list[int]:
        """Settle a chunk again, from its neighbours' borders as they are now."""
        assert self._borders is not None
        own = self.grid.position(number)
        ring = {
            position: Piece(part, *self._borders.read(position, part, own))
            for position, part in self._ring(number).items()
        }
        if own not in (moved := self._moved_at_seams(number, ring)):
            return [self.grid.number(position) for position in moved]
        block, core = self._around(number, 1), self.grid.box(number)
        reference, leveled = (np.empty(extent(block), self.result.dtype) for _ in range(2))
        reference[within(core, block)] = self.volume.reference[core]
        leveled[within(core, block)] = stored = self.result[core]
        for piece in ring.values():
            place = within(piece.box, block)
            reference[place], leveled[place] = piece.reference, piece.leveled
        leveler = Leveler(reference, self.volume.rule)
        return self._settle(number, block, reference, leveled, leveler, stored)

    def _moved_at_seams(self, number: int, ring: Mapping[Position, Piece]) -> set[Position]:
        """The chunks that a step across this one's faces would move, up to itself if it is one.

        Borders are stored last, so a task that was killed halfway is seen to have work left.
        """
        assert self._borders is not None
        own, core = self.grid.position(number), self.grid.box(number)
        moved: set[Position] = set()
        for position, piece in ring.items():
            if np.count_nonzero(np.subtract(position, own)) == 1:
                around = grow(piece.box, self._halo(1), self.grid.shape)
                face = overlap(around, core)
                pieces = {**ring, own: Piece(face, *self._borders.read(own, face, position))}
                seam = overlap(around, self._around(number, 1))
                if own in (moved := moved | moved_at(seam, pieces, self.volume.rule)):
                    break
        return moved

    def _settle(
        self,
        number: int,
        block: Box,
        reference: Array,
        leveled: Array,
        leveler: Leveler,
        stored: Array | None = None,
    ) -> list[int]:
        ring = {position: within(part, block) for position, part in self._ring(number).items()}
        before = {position: leveled[part].copy() for position, part in ring.items()}
        leveled = leveler.settle(leveled)
        core = self.grid.box(number)
        inner = within(core, block)
        if stored is None:
            self.result[core] = leveled[inner]
        else:
            rewrite_chunk(self.result, self.grid.position(number), stored, leveled[inner])
        if self._borders is not None:
            self._borders.write(self.grid.position(number), reference[inner], leveled[inner])
        return [
            self.grid.number(position)
            for position, part in ring.items()
            if not np.array_equal(leveled[part], before[position])
        ]

    def _reference_and_marker(self, block: Box) -> tuple[Array, Array]:
        reference, marker = self.volume.reference, self.volume.marker
        if not isinstance(marker, LocalMarker):
            return reference[block], marker[block]
        reach = grow(block, marker.reach, self.grid.shape)
        samples, inner = reference[reach], within(block, reach)
        made = np.ascontiguousarray(marker(samples, reach)[inner])
        return np.ascontiguousarray(samples[inner]), made

    def _around(self, number: int, halo: int) -> Box:
        return grow(self.grid.box(number), self._halo(halo), self.grid.shape)

    def _halo(self, width: int) -> Shape:
        return along(self.volume.rule.axes, width, len(self.grid.shape))

    def _ring(self, number: int) -> dict[Position, Box]:
        """The samples that touch a chunk, by the neighbour that owns them."""
        block, own = self._around(number, 1), self.grid.position(number)
        neighbours = (position for position in self.grid.touching(block) if position != own)
        return {position: overlap(block, self.grid.box_at(position)) for position in neighbours}
