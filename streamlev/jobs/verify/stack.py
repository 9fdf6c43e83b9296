"""Check, a box at a time, that one stack is a leveling of another."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamlev.arrays import Box, Readable, Shape, extent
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
from streamlev.jobs.stack.inputs import (
    aligned,
    axes_to_level,
    checked,
    describe,
    position,
    working_type,
)
from streamlev.jobs.verify.verdict import Verdict, judge
from streamlev.media.stack import open_stack
from streamlev.media.stack.open import open_as_stored
from streamlev.progress import Progress, silent
from streamlev.resources import Resources

# Both stacks, and one on its way in.
_BOX_COPIES = 3
# `judge` makes many copies, so it gets a box in pieces.
_PIECE_COPIES = 10
_PIECE_SAMPLES = 1 << 20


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
    start = Verdict(warnings=stack.warnings)
    other = aligned(stored, stack)
    if other is None:
        mismatch = f"the input is {describe(stack)}, the output {describe(stored)}"
        return replace(start, mismatch=mismatch)
    # Some formats can hold the values only in a wider type.
    if not np.can_cast(stack.array.dtype, other.array.dtype):
        mismatch = f"the input is {stack.array.dtype}, the output {other.array.dtype}"
        return replace(start, mismatch=mismatch)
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
    return sum((verdicts[corner] for corner in sorted(verdicts)), start)


@dataclass(frozen=True)
class _Check:
    reference: Readable
    result: Readable
    letters: str
    axes: tuple[int, ...]
    rule: dict[str, Any]

    @property
    def halo(self) -> Shape:
        return along(self.axes, 1, len(self.letters))

    def __call__(self, core: Box) -> Verdict:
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
            verdict += judge(
                reference[held],
                result[held],
                core=within(piece, block),
                axes=self.axes,
                place=partial(position, self.letters, block),
                **self.rule,
            )
        return verdict


def _grid(check: _Check, resources: Resources, runner: Runner) -> Grid:
    arrays, shape = (check.reference, check.result), check.reference.shape
    itemsize, size = check.reference.dtype.itemsize, math.prod(shape)
    fixed = max(map(decoding_bytes, arrays)) + _PIECE_COPIES * min(size, _PIECE_SAMPLES) * itemsize
    if given := given_chunks(resources, shape, check.axes):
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
