"""What is leveled, and the steps that level one block of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.denoising.audit.mending import MendedMarker
from streamlev.denoising.stack.repair import Repair, Repaired
from streamlev.grid import grow, layer, within
from streamlev.morphology.leveling import Leveler, Rule
from streamlev.morphology.markers.fitted import FittedMarker


@dataclass
class Tally:
    """What was changed on purpose in `chunk`, before the leveling."""

    chunk: Box
    spikes: list[Array] = field(default_factory=list)
    """The indices of those that were replaced, in the chunk and around it."""
    mended: int = 0
    """How many voxels of a user's marker were replaced."""


@dataclass(frozen=True)
class Volume:
    reference: Readable
    marker: FittedMarker
    rule: Rule
    pinned: Mapping[int, Array] = field(default_factory=dict)
    """Planes of the first axis that are replaced right after the simultaneous step. That is how a
    video window takes in the frames before it."""
    open_ends: tuple[int, ...] = ()
    """Planes that are likewise set to the reference, to allow for any frames beyond them."""
    is_slow_to_read: bool = False
    """Whether a chunk that is visited again should keep its reference in scratch."""
    repair: Repair | None = None
    """What is done to `reference` as it is read, before the marker and the leveling see it."""

    @property
    def reach(self) -> Shape:
        """How far around a block its `inputs` read."""
        more = self.repair.reach if self.repair else (0,) * len(self.marker.reach)
        return tuple(map(sum, zip(self.marker.reach, more, strict=True)))

    def repaired(self, spikes: list[Array] | None = None) -> Readable:
        """`spikes` collects the indices of those that are replaced."""
        return Repaired(self.reference, self.repair, spikes) if self.repair else self.reference

    @property
    def has_slope(self) -> bool:
        return bool(np.any(self.rule.slope))

    def inputs(self, block: Box, tally: Tally | None = None) -> tuple[Array, Array]:
        """The reference and the marker in `block`, after the rule's bound and tolerance."""
        reach = grow(block, self.marker.reach, self.reference.shape)
        reference, inner = (
            self.repaired(tally.spikes if tally else None)[reach],
            within(block, reach),
        )
        if tally and isinstance(self.marker, MendedMarker):
            marker, is_mended = self.marker.mended(reference, reach, self.repaired())
            tally.mended = int(np.count_nonzero(is_mended[within(tally.chunk, reach)]))
        else:
            marker = self.marker(reference, reach, self.repaired())
        marker = np.ascontiguousarray(marker[inner])
        reference, rule = np.ascontiguousarray(reference[inner]), self.rule.within(block)
        marker = rule.bounded(reference, marker)
        return rule.tolerant(reference, marker), marker

    def reference_in(self, block: Box) -> Array:
        """The first of `inputs`, which needs the marker only if there is a tolerance."""
        if self.rule.has_tolerance:
            return self.inputs(block)[0]
        return np.ascontiguousarray(self.repaired()[block])

    def begin(self, block: Box, tally: Tally | None = None) -> tuple[Array, Array]:
        """The reference in `block`, and the marker after its simultaneous step."""
        reference, marker = self.inputs(block, tally)
        leveled = Leveler(reference, self.rule.within(block)).step(marker)
        for index in self.open_ends:
            if block[0].start <= index < block[0].stop:
                leveled[index - block[0].start] = reference[index - block[0].start]
        for index, plane in self.pinned.items():
            if block[0].start <= index < block[0].stop:
                leveled[index - block[0].start] = plane[block[1:]]
        return reference, leveled

    def is_final(self, chunk: Box, block: Box, leveler: Leveler, leveled: Array) -> bool:
        """Whether `chunk` keeps its values whatever lies beyond `block`, which has settled.

        The most that the rest of the volume could do is move the samples on the block's surface
        all the way to the reference. So that is tried.
        """
        if block == chunk:
            return True
        worst = leveled.copy()
        for axis in self.rule.axes:
            sides = (0, block[axis].start > 0), (-1, block[axis].stop < self.reference.shape[axis])
            for end, is_inside_array in sides:
                if is_inside_array:
                    worst[layer(axis, end)] = leveler.reference[layer(axis, end)]
        # In place, as there is no memory for another array.
        changed = _bits(leveler.settle(worst))[within(chunk, block)]
        changed ^= _bits(leveled)[within(chunk, block)]
        return not changed.max(initial=0)


def _bits(values: Array) -> Array:
    return values.view(f"u{values.itemsize}")
