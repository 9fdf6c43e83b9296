"""Leveling any box of a volume on demand, with no rounds and no scratch."""

import math

from streamlev.arrays import Array, Box, extent
from streamlev.engine.halo.volume import Volume
from streamlev.engine.memory import free_memory
from streamlev.errors import StreamlevError
from streamlev.grid import along, grow, within
from streamlev.morphology.leveling import Leveler
from streamlev.settings.options import format_bytes

FIRST_HALO = 6
"""With a marker that only removes noise, a value rarely travels farther."""


def level_box(volume: Volume, box: Box) -> Array:
    """The leveling of the whole volume, in `box`. The halo widens until that is certain."""
    shape, axes, width = volume.reference.shape, volume.rule.axes, FIRST_HALO
    while True:
        block = grow(box, along(axes, width, len(shape)), shape)
        if width > FIRST_HALO:
            _require_memory(volume, block, width)
        reference, leveled = volume.begin(block)
        leveler = Leveler(reference, volume.rule.within(block))
        leveled = leveler.settle(leveled)
        if volume.is_final(box, block, leveler, leveled):
            # A copy, or the result would keep the whole block in memory.
            return leveled if block == box else leveled[within(box, block)].copy()
        del reference, leveler, leveled
        width *= 3


def _require_memory(volume: Volume, block: Box, width: int) -> None:
    dtype, sides = volume.reference.dtype, extent(block)
    per_voxel = (4 + volume.rule.extra_copies) * dtype.itemsize
    needed = math.prod(sides) * (per_voxel + volume.marker.working_bytes(dtype, sides))
    # Other threads may be widening too.
    if needed > free_memory() / 2:
        raise StreamlevError(
            f"an exact result here depends on voxels up to {width} away, which would take"
            f" {format_bytes(needed)} of memory; write it with save_stack or simplify_stack, which"
            " level any size in rounds"
        )
