"""How a stack is cut up and read, and what that will cost. A plan that cannot fit is refused."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from streamlev.arrays import Readable, Shape
from streamlev.engine.halo.tasks import NARROW_HALO, halo_of
from streamlev.engine.halo.volume import Volume
from streamlev.engine.memory import (
    computing_bytes,
    decoding_bytes,
    fit_chunks,
    given_chunks,
    require_memory,
    samples_with_halo,
    task_budget,
    times_decoded,
    with_halo,
)
from streamlev.engine.runners.runner import Runner
from streamlev.grid import Grid
from streamlev.kernels.simd.vectors import VECTOR_BYTES
from streamlev.morphology.support.checks import sample_type
from streamlev.settings.resources import Resources

HALO = 16
"""Paths that leave a chunk and come back rarely go farther, so they need no further round."""

# The sizes that are tried. Larger chunks gain little, and lose more work to a kill.
_CHUNK_BYTES = (128 << 20, 64 << 20, 32 << 20)
# Samples below which a task costs more than its work: worth sharing out, and worth running at all.
_SHARED_CHUNK = 1 << 21
_LEAST_CHUNK = 1 << 17
_TILE_BYTES = 1 << 20
_BATCH_BYTES = 32 << 20
# The time for a sample, where decoding it from the input takes 1.
_LEVELING_COST = 2.5
_SCRATCH_COST = 1.0
# What compression leaves of noisy 16-bit samples.
_COMPRESSED = 0.7


class Reading(StrEnum):
    """How tasks get the blocks of an input."""

    IN_PLACE = "in place"
    WITH_MARGINS = "with margins"
    FROM_COPY = "from a copy"


@dataclass(frozen=True)
class InputPlan:
    """A copy is decoded a batch to a task, and stored as tiles.

    Tiles are much smaller than chunks, so that reading a halo does not mean reading 26 chunks.
    """

    reading: Reading
    task_bytes: int
    tiles: Shape = ()
    batches: Shape = ()


@dataclass(frozen=True)
class StackPlan:
    """`inputs` has the source's plan, then the marker's if the user gave one."""

    chunks: Shape
    inputs: tuple[InputPlan, ...]
    writes_chunks: bool
    """Whether each chunk can go to the output by itself."""
    task_bytes: int
    scratch_bytes: int

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "StackPlan":
        inputs = tuple(
            InputPlan(
                Reading(p["reading"]), p["task_bytes"], tuple(p["tiles"]), tuple(p["batches"])
            )
            for p in saved["inputs"]
        )
        rest = saved["writes_chunks"], saved["task_bytes"], saved["scratch_bytes"]
        return cls(tuple(saved["chunks"]), inputs, *rest)


def plan_stack(
    volume: Volume,
    resources: Resources,
    runner: Runner,
    output_unit: Shape | None = None,
    writing_bytes: int = 0,
) -> StackPlan:
    """The quickest plan that fits, judged from the shapes alone.

    The output is written in multiples of `output_unit`, for which a task needs `writing_bytes`.
    """
    source = volume.reference
    sample_type(source.dtype, "the stack")
    budget = task_budget(resources, runner)
    planner = _Planner(volume, output_unit, writing_bytes, budget, runner.workers)
    given = given_chunks(resources, source.shape, volume.rule.axes)
    options = map(planner.plan, [given] if given else dict.fromkeys(planner.chunk_shapes()))
    _, plan = min(options, key=lambda option: (max(option[1].task_bytes, budget), option[0]))
    require_memory(plan.task_bytes, resources, runner, "this stack and recipe")
    return plan


def is_sequential(array: Readable) -> bool:
    """Whether `array` is decoded once only if one process reads it in order, as gzip is."""
    return bool(getattr(array, "is_sequential", False))


def read_widths(chunks: Shape, volume: Volume) -> Shape:
    """How far beyond a chunk its first visit reads."""
    halo = halo_of(chunks, volume.rule.axes, HALO)
    return tuple(width + reach for width, reach in zip(halo, volume.reach, strict=True))


def leveling_bytes(chunks: Shape, volume: Volume) -> int:
    """The peak memory of building the marker of one chunk, and of leveling it."""
    rule, dtype = volume.rule, volume.reference.dtype
    shape = tuple(max(size, 1) for size in volume.reference.shape)
    read = with_halo(chunks, read_widths(chunks, volume), shape)
    # The samples that were read, and then the marker's own arrays or two of its results.
    results = (2 + rule.has_tolerance) * dtype.itemsize
    marking = dtype.itemsize + max(volume.marker.working_bytes(dtype, read), results)
    if repair := volume.repair:
        planes = math.prod(side for axis, side in enumerate(read) if axis not in repair.plane_axes)
        marking = max(marking, math.ceil(dtype.itemsize + repair.working_bytes(dtype, planes)))
    settling = solve_bytes(chunks, shape, dtype, rule.axes, HALO, rule.extra_copies)
    return max(settling, marking * math.prod(read))


@dataclass
class _Planner:
    volume: Volume
    output_unit: Shape | None
    writing_bytes: int
    budget: int
    workers: int

    def __post_init__(self) -> None:
        source, self.rule = self.volume.reference, self.volume.rule
        self._shape = tuple(max(size, 1) for size in source.shape)
        self._samples, self._itemsize = math.prod(self._shape), source.dtype.itemsize
        self._inputs = [
            source,
            *filter(None, [self.volume.marker.as_input(self.volume.repaired())]),
        ]

    def chunk_shapes(self) -> Iterator[Shape]:
        """Chunks of several sizes that line up with the inputs, the output, both or neither."""
        inputs = [array.chunks for array in self._inputs]
        output = [self.output_unit] if self.output_unit else []
        share = max(1.1 * self._samples / self.workers, _SHARED_CHUNK)
        limits = {min(share, size / self._itemsize) for size in _CHUNK_BYTES}
        for units, limit in itertools.product(
            (inputs + output, output, inputs, []), sorted(limits)
        ):
            yield self._largest(units, limit)

    def plan(self, chunks: Shape) -> tuple[float, StackPlan]:
        """The plan for these chunks, after a measure of the time that it would take."""
        grid, axes = Grid(self._shape, chunks), self.rule.axes
        widths = read_widths(chunks, self.volume)
        blocks, read = (
            self._growth(chunks, halo_of(chunks, axes, HALO)),
            self._growth(chunks, widths),
        )
        costs, inputs = zip(*(self._plan_input(a, chunks) for a in self._inputs), strict=True)
        solving = leveling_bytes(chunks, self.volume)
        # The block, the chunk cut out of it, and the writer's own buffers.
        writing = solving * 2 // 3 + self.writing_bytes
        writes_chunks = self._lines_up(chunks, self.output_unit) and writing <= self.budget
        task_bytes = max(
            solving,
            writing if writes_chunks else self.writing_bytes,
            *(p.task_bytes for p in inputs),
        )

        cost = _LEVELING_COST * read + sum(costs) + (not writes_chunks) * 2 * _SCRATCH_COST
        busiest = max(
            math.ceil(len(grid) / self.workers) / len(grid), math.prod(chunks) / self._samples
        )

        has_slope = self.volume.has_slope
        is_held = not writes_chunks or (blocks > 1 and not has_slope)
        is_slow = inputs[0].reading != Reading.FROM_COPY or self.rule.has_tolerance
        keeps_reference = blocks > 1 and not has_slope and is_slow
        packed = blocks * (is_held + keeps_reference) + 2 * (
            self._growth(chunks, halo_of(chunks, axes, 1)) - 1
        )
        packed += sum(min(read - 1, 1) for p in inputs if p.reading == Reading.WITH_MARGINS)
        tiles = sum(len(Grid(self._shape, p.tiles)) * math.prod(p.tiles) for p in inputs if p.tiles)
        scratch_bytes = round((packed * _COMPRESSED * self._samples + tiles) * self._itemsize)
        return cost * busiest, StackPlan(chunks, inputs, writes_chunks, task_bytes, scratch_bytes)

    def _largest(self, units: Sequence[Shape], most_samples: float) -> Shape:
        unit = tuple(
            math.lcm(*(max(u[axis], 1) for u in units)) for axis in range(len(self._shape))
        )

        def fits(chunks: Shape) -> bool:
            samples = math.prod(chunks)
            is_affordable = (
                samples <= most_samples and leveling_bytes(chunks, self.volume) <= self.budget
            )
            return samples <= _LEAST_CHUNK or is_affordable

        return fit_chunks(self._shape, self.rule.axes, fits, unit)

    def _plan_input(self, array: Readable, chunks: Shape) -> tuple[float, InputPlan]:
        """The cheapest way to read `array` that decodes it at most twice, after its cost."""
        widths = read_widths(chunks, self.volume)
        read = self._growth(chunks, widths)
        read_bytes = samples_with_halo(chunks, widths, self._shape) * self._itemsize
        task_bytes = 2 * read_bytes + decoding_bytes(array)
        # A user's function is run once, even if it would give other values the next time.
        needs_copy = computing_bytes(array) or (is_sequential(array) and chunks != self._shape)
        if task_bytes <= self.budget and not needs_copy:
            if (times := times_decoded(self._shape, chunks, array.chunks, widths)) <= 2:
                return times, InputPlan(Reading.IN_PLACE, task_bytes)
            if self._lines_up(chunks, array.chunks) and read < 3:
                return 2 + _SCRATCH_COST * (read - 1), InputPlan(Reading.WITH_MARGINS, task_bytes)
        return 1 + _SCRATCH_COST * (1 + read), _plan_copy(array, self.rule.axes, self.budget)

    def _lines_up(self, chunks: Shape, unit: Shape | None) -> bool:
        if unit is None:
            return False
        sides = zip(chunks, unit, self._shape, strict=True)
        return all(side % max(step, 1) == 0 or side >= size for side, step, size in sides)

    def _growth(self, chunks: Shape, halo: Shape) -> float:
        """The samples of all chunks with this halo, over those of the stack."""
        return times_decoded(self._shape, chunks, (1,) * len(chunks), halo)


def solve_bytes(
    chunks: Shape,
    shape: Shape,
    dtype: np.dtype[Any],
    axes: tuple[int, ...],
    halo: int = NARROW_HALO,
    extra_copies: int = 0,
) -> int:
    """The peak memory of leveling one chunk from a marker that is ready."""
    block = samples_with_halo(chunks, halo_of(chunks, axes, halo), shape) * dtype.itemsize
    # The reference and the leveling; the marker or the worst case; and borders and buffers.
    copies = 3.25 + extra_copies
    row = min(chunks[-1], shape[-1]) * dtype.itemsize
    if axes[0] != len(shape) - len(axes) or row < VECTOR_BYTES or dtype.kind == "b":
        # The kernel needs them reordered, and its rows padded to a vector.
        longest = max(chunks[axis] for axis in axes) * dtype.itemsize
        copies += 4 * max(VECTOR_BYTES / longest, 1)
    return math.ceil(copies * block)


def _plan_copy(array: Readable, axes: tuple[int, ...], budget: int) -> InputPlan:
    """Tiles and batches that line up with the units in which the input is decoded."""
    shape, itemsize = tuple(max(size, 1) for size in array.shape), array.dtype.itemsize
    units = tuple(max(min(pair), 1) for pair in zip(array.chunks, shape, strict=True))

    def cost(batch: list[int]) -> int:
        # The encoded bytes, the decoded units, and the batch that they are gathered in.
        return 3 * itemsize * math.prod(map(min, batch, shape)) + computing_bytes(array)

    limits = list(shape)
    while True:
        wanted = fit_chunks(tuple(limits), axes, lambda c: math.prod(c) * itemsize <= _TILE_BYTES)
        tiles = tuple(map(_snap, wanted, units, shape))
        batch = [-(-unit // tile) * tile for unit, tile in zip(units, tiles, strict=True)]
        # Large planes leave room for few at a time, and tiles must then be as thin.
        deepest = max(range(len(shape)), key=lambda axis: tiles[axis] / units[axis])
        if cost(batch) <= budget or tiles[deepest] <= units[deepest]:
            break
        limits[deepest] = tiles[deepest] // 2
    for axis in reversed(range(len(shape))):
        room = min(budget, 3 * _BATCH_BYTES) // cost(batch)
        batch[axis] *= max(min(room, -(-shape[axis] // batch[axis])), 1)
    return InputPlan(Reading.FROM_COPY, cost(batch), tiles, tuple(batch))


def _snap(side: int, unit: int, size: int) -> int:
    """A length near `side` that is a multiple or a divisor of `unit`."""
    if unit == size:
        return side
    if side >= unit:
        return side // unit * unit
    divisors = (n for n in range(1, unit + 1) if unit % n == 0)
    return min(divisors, key=lambda n: max(n / side, side / n))
