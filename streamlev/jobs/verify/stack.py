"""Check, a box at a time, that one stack is a leveling of another."""

import math
import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.denoising.stack.repair import Repair, Repaired, spikes_within
from streamlev.engine.memory import (
    cheapest_box,
    decoding_bytes,
    given_chunks,
    require_memory,
    samples_with_halo,
    task_budget,
)
from streamlev.engine.runners.runner import Runner, open_runner
from streamlev.grid import Grid, along, grow, pieces, within
from streamlev.jobs.fitting import rule_of
from streamlev.jobs.stack.inputs import (
    Converted,
    aligned,
    describe,
    in_type,
    position,
    working_type,
)
from streamlev.jobs.stack.job import StackJob, is_read_from_files
from streamlev.jobs.stack.masks import Gaps, reference_of
from streamlev.jobs.stack.series import Parts
from streamlev.jobs.verify.provenance import Provenance
from streamlev.jobs.verify.verdict import Verdict, Violations, coverage, judge
from streamlev.media.stack import Stack, open_labelled
from streamlev.media.stack.collection import open_members
from streamlev.media.stack.formats.medical.real_values import stored_like
from streamlev.media.stack.open import open_as_stored
from streamlev.media.stack.views import BlockInArray
from streamlev.morphology.leveling import Rule
from streamlev.progress import Progress, silent
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ALL_SERIES, StackOptions

# Both stacks, and one on its way in.
_BOX_COPIES = 3
# `judge` makes many copies, so it gets a box in pieces.
_PIECE_COPIES = 12
_PIECE_SAMPLES = 1 << 20
# Removing nothing but noise moves about 5% of the samples by more than twice its deviation.
_MOST_FAR = 0.15


def verify_stack(
    source: Any,
    result: Any,
    recipe: Recipe,
    options: StackOptions,
    resources: Resources,
    progress: Progress = silent,
    *,
    prefers_record: bool = False,
) -> Verdict:
    """Whether `result` is a leveling of `source`, which `options` describe.

    If `prefers_record`, a recipe in the result's metadata takes the place of `recipe`. What the
    result records of its noise is used in any case, as releases measure it differently.
    """

    def check(stack: Stack, stored: Stack) -> Verdict:
        return _verify_image(stack, stored, recipe, prefers_record, options, resources, progress)

    count, members = open_members(result)
    if count == 1 and options.series != ALL_SERIES:
        return check(open_labelled(source, **options.for_opening()), next(members))
    # An output of several images may have been split from one input because it is OME.
    name = os.fspath(result) if isinstance(result, str | os.PathLike) else "a.zarr"
    parts = Parts(source, options, name, "0.5")
    expected = sum(1 for _ in parts)
    if expected == 1 and options.series != ALL_SERIES:
        return check(next(iter(parts)).stack, open_as_stored(result))
    if expected != count:
        return Verdict(mismatch=f"the input makes {expected} images, and the output holds {count}")
    pairs = enumerate(zip(parts, members, strict=True))
    total = sum((_in_series(check(part.stack, each), n) for n, (part, each) in pairs), Verdict())
    return replace(total, warnings=tuple(dict.fromkeys(total.warnings)))


def _in_series(verdict: Verdict, number: int) -> Verdict:
    """`verdict`, with the series named in each place that it reports."""

    def placed(found: Violations) -> Violations:
        return Violations(found.count, found.first and {"series": number, **found.first})

    return replace(
        verdict,
        not_leveled=placed(verdict.not_leveled),
        moved_too_far=placed(verdict.moved_too_far),
        mask_changed=placed(verdict.mask_changed),
        mismatch=verdict.mismatch and f"in series {number}, {verdict.mismatch}",
    )


def _verify_image(
    stack: Stack,
    stored: Stack,
    recipe: Recipe,
    prefers_record: bool,
    options: StackOptions,
    resources: Resources,
    progress: Progress,
) -> Verdict:
    made = Provenance.of(stored)
    if record := made if prefers_record else None:
        stack = stack if options.axes else record.labelled(stack, stored)
        recipe = record.recipe
    start = Verdict(warnings=stack.warnings, recorded=record.recipe if record else None)
    other = aligned(stored_like(stored, stack), stack)
    if other is None:
        mismatch = f"the input is {describe(stack)}, the output {describe(stored)}"
        return replace(start, mismatch=mismatch)
    may_be_converted = made.recipe.dtype if made else stack.array.dtype.kind != "f"
    if may_be_converted and other.array.dtype == np.float32:
        recipe = replace(recipe, dtype="float32")
    job = StackJob.of(stack, options, recipe, chunks=resources.chunks)
    stack = job.stack if recipe.dtype else stack
    # Some formats can hold the values only in a wider type.
    if not np.can_cast(stack.array.dtype, other.array.dtype):
        mismatch = f"the input is {stack.array.dtype}, the output {other.array.dtype}"
        return replace(start, mismatch=mismatch)
    if record and not options.across_time:
        job = replace(job, axes=record.axes_in(stack) or job.axes)
    slopes, repair = _as_made(job, made, is_own_recipe=bool(record))
    start = replace(start, slopes=tuple(np.ravel(slopes).tolist()))
    check = _Check.of(stack, other, replace(rule_of(job.recipe, job.axes), slope=slopes), repair)
    with open_runner(resources) as runner:
        for each in filter(is_read_from_files, (stack, other)):
            runner.check_sees(each.files[0])
        grid, verdicts = _grid(check, resources, runner), {}
        progress("checking", 0, len(grid), "chunks")
        for box, verdict in runner.map(check.verify_box, grid.boxes()):
            verdicts[tuple(side.start for side in box)] = verdict
            progress("checking", len(verdicts), len(grid), "chunks")
    total = sum((verdicts[corner] for corner in sorted(verdicts)), start)
    if total and total.far > _MOST_FAR * total.samples:
        caveat = (
            f"{stored.name} is far from its source: {total.far / total.samples:.0%} of its samples"
            " moved by more than the slope. Being a leveling does not make it faithful; streamlev"
            " audit tests that"
        )
        return replace(total, warnings=(*total.warnings, caveat))
    return total


def _as_made(
    job: StackJob, made: Provenance | None, *, is_own_recipe: bool
) -> tuple[float | Array, Repair | None]:
    """The slopes and the repair: from the result's record where it has them, or else measured."""
    if made and (slopes := made.channel_slopes(job.stack)) is not None:
        recipe = replace(made.recipe, keep_spikes=made.recipe.keep_spikes or job.recipe.keep_spikes)
        repair = replace(job, recipe=recipe).repair_of(made.faults, slopes.shape)
        given = None if is_own_recipe else job.recipe.slope
        is_bounded = job.recipe.max_error != math.inf  # A bound counts from the source itself.
        return slopes if given is None else given, None if is_bounded else repair
    return job.slope, None if made and not made.slopes else job.repair


@dataclass(frozen=True)
class _Check:
    """The task that checks one box."""

    reference: Readable
    result: Readable
    names: tuple[str, str]
    dtype: np.dtype[Any]
    gaps: Gaps
    letters: str
    rule: Rule
    repaired: Repaired | None

    @classmethod
    def of(cls, stack: Stack, other: Stack, rule: Rule, repair: Repair | None) -> "_Check":
        names, dtype, gaps = (stack.name, other.name), working_type(other), Gaps.of(stack)
        repaired = Repaired(reference_of(stack), repair) if repair else None
        return cls(stack.array, other.array, names, dtype, gaps, stack.axes, rule, repaired)

    @property
    def halo(self) -> Shape:
        return along(self.rule.axes, 1, len(self.letters))

    def verify_box(self, core: Box) -> Verdict:
        shape, ones = self.reference.shape, (1,) * len(core)
        box = grow(core, self.halo, shape)
        result = self.result[box]
        source, reference = self._source_and_reference(box, result)
        sides = cheapest_box(
            extent(core), [ones], unit=ones, halo=self.halo, most_samples=_PIECE_SAMPLES
        )
        verdict = Verdict()
        for piece, _ in pieces(core, sides):
            block = grow(piece, self.halo, shape)
            held = within(block, box)
            verdict += self._judge(reference[held], result[held], block, within(piece, block))
        if source is reference:
            return verdict
        before, after = source[within(core, box)], result[within(core, box)]
        changed, repaired = (
            int(np.count_nonzero((before != other) & ~np.isnan(before)))
            for other in (after, reference[within(core, box)])
        )
        return replace(verdict, changed=changed, repaired=repaired)

    def _source_and_reference(self, box: Box, result: Array) -> tuple[Array, Array]:
        """The source, and the source as it was repaired.

        A spike counts as any value from its own to its replacement, so a result may keep it.
        """
        if not self.repaired:
            return (source := self.reference[box]), source
        repair, shape = self.repaired.repair, self.reference.shape
        wider, spikes = grow(box, repair.reach, shape), list[Array]()
        source = self.reference[wider]
        with_nan = replace(
            cast(Converted, self.repaired.base), base=BlockInArray(shape, wider, source)
        )
        values, source = Repaired(with_nan, repair, spikes)[box], source[within(box, wider)]
        reference = source.astype(np.result_type(source, result))
        np.copyto(reference, values, "unsafe", ~np.isnan(values))
        at = tuple(spikes_within(box, spikes).T)
        ends = source[at], reference[at]
        reference[at] = np.clip(result[at], np.minimum(*ends), np.maximum(*ends))
        return source, reference

    def _judge(self, before: Array, after: Array, block: Box, core: Box) -> Verdict:
        was_missing, is_missing = (self.gaps.find(values, block) for values in (before, after))
        missing = mask_changed = None
        if was_missing.any() or is_missing.any():
            missing = was_missing | is_missing
            mask_changed = missing & (before != after) & ~(np.isnan(before) & np.isnan(after))
            before, after = (np.where(missing, np.zeros((), v.dtype), v) for v in (before, after))
        before, after = (
            in_type(v, self.dtype, n) for v, n in zip((before, after), self.names, strict=True)
        )
        rule = self.rule.within(block)
        return coverage(before, after, rule, core, missing) + judge(
            before,
            after,
            rule,
            core=core,
            missing=missing,
            mask_changed=mask_changed,
            place=partial(position, self.letters, block),
        )


def _grid(check: _Check, resources: Resources, runner: Runner) -> Grid:
    arrays, shape = (check.reference, check.result), check.reference.shape
    itemsize, size = max(check.dtype.itemsize, check.result.dtype.itemsize), math.prod(shape)
    fixed = max(map(decoding_bytes, arrays)) + _PIECE_COPIES * min(size, _PIECE_SAMPLES) * itemsize
    halo, sample_bytes = check.halo, _BOX_COPIES * itemsize
    if check.repaired:
        repair = check.repaired.repair
        halo = tuple(map(sum, zip(halo, repair.reach, strict=True)))
        sample_bytes += math.ceil(repair.working_bytes(check.repaired.dtype, 1)) + itemsize
    if given := given_chunks(resources, shape, check.rule.axes):
        least = samples_with_halo(given, halo, shape)
    else:
        # Boxes much smaller than a stored chunk would decode it over and over.
        least = min(size, max(_PIECE_SAMPLES, *(math.prod(a.chunks) // 2 for a in arrays)))
    require_memory(fixed + least * sample_bytes, resources, runner, "checking these stacks")
    affordable = (task_budget(resources, runner) - fixed) / sample_bytes
    sides = given or cheapest_box(
        shape,
        [array.chunks for array in arrays],
        unit=(1,) * len(shape),
        halo=halo,
        most_samples=max(min(affordable, 1.1 * size / runner.workers), least),
    )
    return Grid(shape, sides)
