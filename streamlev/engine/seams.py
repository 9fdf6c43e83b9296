"""Finding out from the borders alone whether a woken chunk has anything to do."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamlev.arrays import Array, Box, extent
from streamlev.engine.grid import Position, overlap, within
from streamlev.morphology.leveling import Leveler, Rule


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
