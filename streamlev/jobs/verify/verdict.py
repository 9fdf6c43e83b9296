"""Checking a result block by block, and adding up what was found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box
from streamlev.morphology.error_bound import exceeds_error
from streamlev.morphology.leveling import Rule, violations
from streamlev.morphology.support.checks import first_true
from streamlev.settings.recipe import Recipe


@dataclass(frozen=True)
class Violations:
    """How many samples break one rule, and where the first is, as in `{"frame": 3, "y": 0}`."""

    count: int = 0
    first: dict[str, int | str] | None = None

    def __add__(self, later: "Violations") -> "Violations":
        return Violations(self.count + later.count, self.first or later.first)


@dataclass(frozen=True)
class Verdict:
    """Whether a result is a leveling of its source, within an error bound. True if it is.

    Args:
        samples: How many samples were checked.
        changed: How many of them differ from the source.
        not_leveled: The `count` of samples that break the leveling's rule, and the `first` place.
        moved_too_far: Likewise, those that moved by more than the error bound.
        mismatch: Why the two cannot be compared in full, such as unequal shapes.
        warnings: What was guessed about the source.
        mask_changed: Likewise, missing voxels that were changed, and samples that went missing.
        slopes: For a stack, the slope that was checked: one, or one for each channel.
        recorded: The rule that was read from the result's own metadata, if it was.
        repaired: How many samples of a stack were checked against another value than the source's,
            as spikes or stripes were removed on purpose.
        measured: For video, the least and the most of each limit that was taken from the noise.
        pairs: For a stack, how many pairs of neighbours along an axis the result has.
        steep_pairs: How many of them differ by more than the slope. Only those are vouched for.
        far: How many samples of a stack moved by more than its slope, if it has one.
    """

    samples: int = 0
    changed: int = 0
    not_leveled: Violations = Violations()
    moved_too_far: Violations = Violations()
    mismatch: str | None = None
    warnings: tuple[str, ...] = ()
    mask_changed: Violations = Violations()
    slopes: tuple[float, ...] = ()
    recorded: Recipe | None = None
    repaired: int = 0
    measured: dict[str, list[float]] = field(default_factory=dict, hash=False)
    pairs: int = 0
    steep_pairs: int = 0
    far: int = 0

    @property
    def passed(self) -> bool:
        """Whether it holds."""
        kinds = self.not_leveled, self.moved_too_far, self.mask_changed
        return not (self.mismatch or any(kind.count for kind in kinds))

    def __bool__(self) -> bool:
        return self.passed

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
            self.recorded or later.recorded,
            self.repaired + later.repaired,
            pairs=self.pairs + later.pairs,
            steep_pairs=self.steep_pairs + later.steep_pairs,
            far=self.far + later.far,
        )


def coverage(
    reference: Array, result: Array, rule: Rule, core: Box, missing: Array | None
) -> Verdict:
    """What the rule vouches for in the `core` of a block that has one sample of halo."""
    after = result.astype(np.result_type(result, np.float32))
    if missing is not None:
        after[missing] = np.nan
    pairs = steep = 0
    slope = rule.within(core).slope
    with np.errstate(invalid="ignore", over="ignore"):
        for axis in rule.axes:
            steps = np.abs(np.diff(after, axis=axis)[core])
            pairs += int(np.count_nonzero(~np.isnan(steps)))
            steep += int(np.count_nonzero(steps > slope))
        is_far = (np.abs(after[core] - reference[core]) > slope) & np.greater(slope, 0)
    return Verdict(pairs=pairs, steep_pairs=steep, far=int(np.count_nonzero(is_far)))


def judge(
    reference: Array,
    result: Array,
    rule: Rule,
    *,
    core: Box,
    missing: Array | None = None,
    mask_changed: Array | None = None,
    place: Callable[[tuple[int, ...]], dict[str, Any]],
) -> Verdict:
    """Check the `core` of a block that has one sample of halo.

    `place` turns an index in the block into the position to report. `missing` voxels do not count
    as neighbours, and must be equal in both arrays. `mask_changed` voxels are counted as given.
    """

    def violations_in(mask: Array) -> Violations:
        if not (count := int(np.count_nonzero(mask))):
            return Violations()
        offsets = zip(core, first_true(mask), strict=True)
        return Violations(count, place(tuple((side.start or 0) + n for side, n in offsets)))

    before, after = reference[core], result[core]
    unsettled = violations(reference, result, rule, missing)
    return Verdict(
        samples=before.size,
        changed=int(np.count_nonzero(before != after)),
        not_leveled=violations_in(unsettled[core]),
        moved_too_far=violations_in(exceeds_error(before, after, rule.within(core).max_error)),
        mask_changed=Violations() if mask_changed is None else violations_in(mask_changed[core]),
    )
