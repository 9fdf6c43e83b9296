"""The outer faces of every chunk, stored apart so that a neighbour need not read the chunk."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.engine.scratch.disk import ScratchArray
from streamlev.grid import Grid, Position, overlap, within
from streamlev.morphology.leveling import Leveler, Rule


class Borders:
    """One record a chunk: the reference and the leveling on each face that can meet a chunk."""

    def __init__(self, location: str, grid: Grid, axes: tuple[int, ...], dtype: np.dtype[Any]):
        self._grid = grid
        # The low face and the high face along each axis that is cut; a slot holds both arrays.
        self._slots: dict[tuple[int, bool], int] = {}
        self._length = 0
        for axis in axes:
            if grid.counts[axis] > 1:
                for high in (False, True):
                    self._slots[axis, high] = self._length
                    self._length += 2 * math.prod(grid.chunks) // grid.chunks[axis]
        shape, chunks = (*grid.counts, self._length), (*[1] * len(grid.counts), self._length)
        self._records = ScratchArray(location, shape, chunks, dtype, nested=True)

    def write(self, position: Position, reference: Array, leveled: Array) -> None:
        record = np.zeros(self._length, self._records.dtype)
        for (axis, high), start in self._slots.items():
            index = (*[slice(None)] * axis, -1 if high else 0)
            faces = np.stack([reference[index], leveled[index]])
            record[start : start + faces.size] = faces.ravel()
        self._records[_record(position, 0, self._length)] = record.reshape(self._records.chunks)

    def read(self, position: Position, part: Box, seen_from: Position) -> tuple[Array, Array]:
        """The reference and the leveling in `part`, which touches the chunk at `seen_from`."""
        axis = next(axis for axis, index in enumerate(position) if index != seen_from[axis])
        chunk = self._grid.box_at(position)
        face = (*chunk[:axis], part[axis], *chunk[axis + 1 :])
        shape: Shape = (2, *extent(face))
        start = self._slots[axis, position[axis] < seen_from[axis]]
        faces = self._records[_record(position, start, start + math.prod(shape))].reshape(shape)
        wanted = within(overlap(part, face), face)
        return faces[0][wanted], faces[1][wanted]


def _record(position: Position, start: int, stop: int) -> Box:
    return (*(slice(index, index + 1) for index in position), slice(start, stop))


@dataclass(frozen=True)
class Piece:
    """The reference and the leveling in a box."""

    box: Box
    reference: Array
    leveled: Array


def moved_at(seam: Box, pieces: Mapping[Position, Piece], rule: Rule) -> set[Position]:
    """The owners of the samples that a step would move within `seam`, which `pieces` cover."""
    shared = {position: overlap(piece.box, seam) for position, piece in pieces.items()}
    shared = {position: part for position, part in shared.items() if min(extent(part)) > 0}
    dtype = next(iter(pieces.values())).leveled.dtype
    reference, leveled = np.empty((2, *extent(seam)), dtype)
    for position, part in shared.items():
        piece = pieces[position]
        reference[within(part, seam)] = piece.reference[within(part, piece.box)]
        leveled[within(part, seam)] = piece.leveled[within(part, piece.box)]
    moved = Leveler(reference, rule).step(leveled) != leveled
    return {position for position, part in shared.items() if moved[within(part, seam)].any()}
