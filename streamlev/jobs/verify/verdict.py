"""Checking a result block by block, and adding up what was found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box
from streamlev.morphology.error_bound import exceeds_error
from streamlev.morphology.leveling import violations
from streamlev.morphology.support.checks import first_true


@dataclass(frozen=True)
class Breaches:
    """How many samples break one rule, and where the first is, as in `{"frame": 3, "y": 0}`."""

    count: int = 0
    first: dict[str, int | str] | None = None

    def __add__(self, later: "Breaches") -> "Breaches":
        return Breaches(self.count + later.count, self.first or later.first)


@dataclass(frozen=True)
class Verdict:
    """Whether an output is a leveling of its input, within an error bound.

    `mismatch` says why the two cannot be compared in full, such as unequal frame counts.
    """

    samples: int = 0
    changed: int = 0
    not_leveled: Breaches = Breaches()
    moved_too_far: Breaches = Breaches()
    mismatch: str | None = None
    warnings: tuple[str, ...] = ()
    mask_changed: Breaches = Breaches()
    """Missing voxels that were changed, and samples that went missing."""
    slopes: tuple[float, ...] = ()
    """For a stack, the slope that was checked: one, or one for each channel."""

    @property
    def passed(self) -> bool:
        breaches = self.not_leveled, self.moved_too_far, self.mask_changed
        return not (self.mismatch or any(kind.count for kind in breaches))

    def __add__(self, later: "Verdict") -> "Verdict":
        return Verdict(
            self.samples + later.samples,
            self.changed + later.changed,
            self.not_leveled + later.not_leveled,
            self.moved_too_far + later.moved_too_far,
            self.mismatch or later.mismatch,
            self.warnings + later.warnings,
            self.mask_changed + later.mask_changed,
            self.slopes or later.slopes,
        )


def judge(
    reference: Array,
    result: Array,
    *,
    core: Box,
    connectivity: int,
    slope: float | Array,
    max_error: float,
    axes: Sequence[int] | None = None,
    missing: Array | None = None,
    mask_changed: Array | None = None,
    place: Callable[[tuple[int, ...]], dict[str, Any]],
) -> Verdict:
    """Check the `core` of a block that has one sample of halo.

    `place` turns an index in the block into the position to report. `missing` voxels are no one's
    neighbour, and must be equal in both arrays. `mask_changed` voxels are counted as given.
    """

    def breaches(mask: Array) -> Breaches:
        if not (count := int(np.count_nonzero(mask))):
            return Breaches()
        offsets = zip(core, first_true(mask), strict=True)
        return Breaches(count, place(tuple((side.start or 0) + n for side, n in offsets)))

    before, after = reference[core], result[core]
    unsettled = violations(
        reference, result, connectivity=connectivity, slope=slope, axes=axes, missing=missing
    )
    return Verdict(
        samples=before.size,
        changed=int(np.count_nonzero(before != after)),
        not_leveled=breaches(unsettled[core]),
        moved_too_far=breaches(exceeds_error(before, after, max_error)),
        mask_changed=Breaches() if mask_changed is None else breaches(mask_changed[core]),
    )
