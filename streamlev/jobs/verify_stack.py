"""Check, a box at a time, that one stack is a leveling of another."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Box, Readable
from streamlev.engine.grid import Grid, along, grow, within
from streamlev.engine.memory import given_chunks, require_memory, samples_with_halo, task_budget
from streamlev.engine.runner import Runner, open_runner
from streamlev.jobs.stack_boxes import cheapest_box, decoding_bytes
from streamlev.jobs.stack_input import (
    aligned,
    axes_to_level,
    checked,
    describe,
    position,
    working_type,
)
from streamlev.jobs.verdict import Verdict, judge
from streamlev.media.stack import open_stack
from streamlev.media.stack.formats import open_as_stored
from streamlev.progress import Progress, silent
from streamlev.resources import Resources

# Both stacks, and what `judge` makes of them.
_COPIES = 10
_LEAST_SAMPLES = 1 << 20

_log = logging.getLogger(__name__)


def verify_stack(
    source: Any,
    result: Any,
    *,
    slope: float = 0,
    max_error: float = math.inf,
    connectivity: int = 1,
    axes: str | None = None,
    series: int | str | None = None,
    across_time: bool = False,
    resources: Resources | None = None,
    progress: Progress = silent,
) -> Verdict:
    """Whether `result` is a leveling of `source`, which `axes` and `series` describe."""
    resources = resources or Resources()
    stack, stored = open_stack(source, axes=axes, series=series), open_as_stored(result)
    for warning in stack.warnings:
        _log.warning("%s", warning)
    other = aligned(stored, stack)
    if other is None:
        return Verdict(mismatch=f"the input is {describe(stack)}, the output {describe(stored)}")
    # Some formats can hold the values only in a wider type.
    if not np.can_cast(stack.array.dtype, other.array.dtype):
        return Verdict(mismatch=f"the input is {stack.array.dtype}, the output {other.array.dtype}")
    dtype = working_type(other)
    check = _Check(
        checked(stack, dtype),
        checked(other, dtype),
        stack.axes,
        axes_to_level(stack, across_time, resources.chunks),
        {"slope": slope, "max_error": max_error, "connectivity": connectivity},
    )
    with open_runner(resources) as runner:
        for file in (*stack.files[:1], *other.files[:1]):
            runner.check_sees(file)
        grid, verdicts = _grid(check, resources, runner), {}
        progress("checking", 0, len(grid), "chunks")
        for box, verdict in runner.map(check, grid.boxes()):
            verdicts[tuple(side.start for side in box)] = verdict
            progress("checking", len(verdicts), len(grid), "chunks")
    return sum((verdicts[corner] for corner in sorted(verdicts)), Verdict())


@dataclass(frozen=True)
class _Check:
    reference: Readable
    result: Readable
    letters: str
    axes: tuple[int, ...]
    rule: dict[str, Any]

    def __call__(self, core: Box) -> Verdict:
        shape = self.reference.shape
        block = grow(core, along(self.axes, 1, len(shape)), shape)

        def place(index: tuple[int, ...]) -> dict[str, int | str]:
            return position(self.letters, [s.start + i for s, i in zip(block, index, strict=True)])

        reference, result = self.reference[block], self.result[block]
        return judge(
            reference, result, core=within(core, block), axes=self.axes, place=place, **self.rule
        )


def _grid(check: _Check, resources: Resources, runner: Runner) -> Grid:
    arrays, shape = (check.reference, check.result), check.reference.shape
    sample_bytes = _COPIES * check.reference.dtype.itemsize
    decoding = max(map(decoding_bytes, arrays))
    halo, given = along(check.axes, 1, len(shape)), given_chunks(resources, shape, check.axes)
    least = (
        samples_with_halo(given, halo, shape) if given else min(math.prod(shape), _LEAST_SAMPLES)
    )
    require_memory(decoding + least * sample_bytes, resources, runner, "checking these stacks")
    affordable = (task_budget(resources, runner) - decoding) / sample_bytes
    sides = given or cheapest_box(
        shape,
        [array.chunks for array in arrays],
        unit=(1,) * len(shape),
        halo=halo,
        most_samples=max(min(affordable, 1.1 * math.prod(shape) / runner.workers), least),
    )
    return Grid(shape, sides)
