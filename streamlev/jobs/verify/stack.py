"""Check, a box at a time, that one stack is a leveling of another."""

import math
import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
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
    aligned,
    describe,
    in_type,
    position,
    working_type,
)
from streamlev.jobs.stack.job import StackJob, is_read_from_files
from streamlev.jobs.stack.masks import Gaps
from streamlev.jobs.stack.series import Parts
from streamlev.jobs.verify.provenance import Provenance
from streamlev.jobs.verify.verdict import Verdict, Violations, judge
from streamlev.media.stack import Stack, open_labelled
from streamlev.media.stack.collection import open_members
from streamlev.media.stack.formats.medical.real_values import stored_like
from streamlev.media.stack.open import open_as_stored
from streamlev.morphology.leveling import Rule
from streamlev.progress import Progress, silent
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ALL_SERIES, StackOptions

# Both stacks, and one on its way in.
_BOX_COPIES = 3
# `judge` makes many copies, so it gets a box in pieces.
_PIECE_COPIES = 10
_PIECE_SAMPLES = 1 << 20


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

    If `prefers_record`, a recipe in the result's metadata takes the place of `recipe`.
    """

    def check(stack: Stack, stored: Stack) -> Verdict:
        record = Provenance.of(stored) if prefers_record else None
        return _verify_image(stack, stored, recipe, record, options, resources, progress)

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
    record: Provenance | None,
    options: StackOptions,
    resources: Resources,
    progress: Progress,
) -> Verdict:
    if record:
        stack = stack if options.axes else record.labelled(stack, stored)
        recipe = record.recipe
    start = Verdict(warnings=stack.warnings, recorded=record.recipe if record else None)
    other = aligned(stored_like(stored, stack), stack)
    if other is None:
        mismatch = f"the input is {describe(stack)}, the output {describe(stored)}"
        return replace(start, mismatch=mismatch)
    # Some formats can hold the values only in a wider type.
    if not np.can_cast(stack.array.dtype, other.array.dtype):
        mismatch = f"the input is {stack.array.dtype}, the output {other.array.dtype}"
        return replace(start, mismatch=mismatch)
    job = StackJob.of(stack, options, recipe, chunks=resources.chunks)
    if record and not options.across_time:
        job = replace(job, axes=record.axes_in(stack) or job.axes)
    recorded = record.channel_slopes(stack) if record else None
    slopes = job.slope if recorded is None else recorded
    start = replace(start, slopes=tuple(np.ravel(slopes).tolist()))
    check = _Check.of(stack, other, replace(rule_of(job.recipe, job.axes), slope=slopes))
    with open_runner(resources) as runner:
        for each in filter(is_read_from_files, (stack, other)):
            runner.check_sees(each.files[0])
        grid, verdicts = _grid(check, resources, runner), {}
        progress("checking", 0, len(grid), "chunks")
        for box, verdict in runner.map(check.verify_box, grid.boxes()):
            verdicts[tuple(side.start for side in box)] = verdict
            progress("checking", len(verdicts), len(grid), "chunks")
    return sum((verdicts[corner] for corner in sorted(verdicts)), start)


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

    @classmethod
    def of(cls, stack: Stack, other: Stack, rule: Rule) -> "_Check":
        names, dtype = (stack.name, other.name), working_type(other)
        return cls(stack.array, other.array, names, dtype, Gaps.of(stack), stack.axes, rule)

    @property
    def halo(self) -> Shape:
        return along(self.rule.axes, 1, len(self.letters))

    def verify_box(self, core: Box) -> Verdict:
        shape, ones = self.reference.shape, (1,) * len(core)
        box = grow(core, self.halo, shape)
        reference, result = self.reference[box], self.result[box]
        sides = cheapest_box(
            extent(core), [ones], unit=ones, halo=self.halo, most_samples=_PIECE_SAMPLES
        )
        verdict = Verdict()
        for piece, _ in pieces(core, sides):
            block = grow(piece, self.halo, shape)
            held = within(block, box)
            verdict += self._judge(reference[held], result[held], block, within(piece, block))
        return verdict

    def _judge(self, before: Array, after: Array, block: Box, core: Box) -> Verdict:
        was_missing, is_missing = (self.gaps.find(values, block) for values in (before, after))
        missing = mask_changed = None
        if was_missing.any() or is_missing.any():
            missing = was_missing | is_missing
            mask_changed = missing & (before != after) & ~(np.isnan(before) & np.isnan(after))
            before, after = (np.where(missing, np.zeros((), v.dtype), v) for v in (before, after))
        return judge(
            in_type(before, self.dtype, self.names[0]),
            in_type(after, self.dtype, self.names[1]),
            self.rule.within(block),
            core=core,
            missing=missing,
            mask_changed=mask_changed,
            place=partial(position, self.letters, block),
        )


def _grid(check: _Check, resources: Resources, runner: Runner) -> Grid:
    arrays, shape = (check.reference, check.result), check.reference.shape
    itemsize, size = max(check.dtype.itemsize, check.result.dtype.itemsize), math.prod(shape)
    fixed = max(map(decoding_bytes, arrays)) + _PIECE_COPIES * min(size, _PIECE_SAMPLES) * itemsize
    if given := given_chunks(resources, shape, check.rule.axes):
        least = samples_with_halo(given, check.halo, shape)
    else:
        # Boxes much smaller than a stored chunk would decode it over and over.
        least = min(size, max(_PIECE_SAMPLES, *(math.prod(a.chunks) // 2 for a in arrays)))
    sample_bytes = _BOX_COPIES * itemsize
    require_memory(fixed + least * sample_bytes, resources, runner, "checking these stacks")
    affordable = (task_budget(resources, runner) - fixed) / sample_bytes
    sides = given or cheapest_box(
        shape,
        [array.chunks for array in arrays],
        unit=(1,) * len(shape),
        halo=check.halo,
        most_samples=max(min(affordable, 1.1 * size / runner.workers), least),
    )
    return Grid(shape, sides)
