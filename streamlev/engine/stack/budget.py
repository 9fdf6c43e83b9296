"""How a stack is cut up, and what that will cost. A plan that cannot fit is refused here."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Readable, Shape
from streamlev.engine.halo.tasks import FIRST_HALO
from streamlev.engine.memory import (
    fit_chunks,
    given_chunks,
    require_memory,
    samples_with_halo,
    task_budget,
    task_limit,
)
from streamlev.engine.runners.runner import Runner
from streamlev.errors import InputError
from streamlev.grid import Grid, along
from streamlev.kernels.simd.vectors import VECTOR_BYTES
from streamlev.morphology.markers.planned import LocalMarker
from streamlev.morphology.support.checks import leveled_axes, sample_type
from streamlev.resources import Resources

# Larger chunks gain little, and lose more work to a kill.
_LARGEST_CHUNK_BYTES = 36 << 20
# Samples below which a task costs more than its work: worth sharing out, and worth running at all.
_SHARED_CHUNK = 1 << 21
_LEAST_CHUNK = 1 << 18
_TILE_BYTES = 1 << 20
_BATCH_BYTES = 32 << 20


@dataclass(frozen=True)
class CopyPlan:
    """An input is decoded once, a batch to a task, and stored in scratch as tiles.

    Tiles are much smaller than chunks, so that reading a halo does not mean reading 26 chunks.
    """

    tiles: Shape
    batches: Shape
    task_bytes: int


@dataclass(frozen=True)
class StackPlan:
    """`copies` has the source's plan, then the marker's if the user gave one."""

    axes: tuple[int, ...]
    chunks: Shape
    copies: tuple[CopyPlan, ...]
    task_bytes: int
    task_limit: int
    scratch_bytes: int


def plan_stack(
    source: Readable,
    marker: LocalMarker | Readable,
    axes: tuple[int, ...],
    resources: Resources,
    runner: Runner,
    writing_bytes: int = 0,
) -> StackPlan:
    """Plan from the shapes alone. `writing_bytes` is what a task needs to write the output."""
    shape, dtype = source.shape, sample_type(source.dtype, "the stack")
    axes = leveled_axes(len(shape), axes)
    local = marker if isinstance(marker, LocalMarker) else None
    inputs = [source] if isinstance(marker, LocalMarker) else [source, marker]
    if inputs[-1].shape != shape:
        raise InputError(f"the marker has shape {inputs[-1].shape}, but the stack has {shape}")

    def cost(chunks: Shape) -> int:
        return solve_bytes(chunks, shape, dtype, axes, local)

    budget = task_budget(resources, runner)
    share = max(1.1 * math.prod(shape) / runner.workers, _SHARED_CHUNK)
    largest = min(share, _LARGEST_CHUNK_BYTES / dtype.itemsize)
    chunks = given_chunks(resources, shape, axes) or fit_chunks(
        shape,
        axes,
        lambda c: math.prod(c) <= _LEAST_CHUNK or (math.prod(c) <= largest and cost(c) <= budget),
    )
    copies = tuple(_plan_copy(array, axes, budget) for array in inputs)
    task_bytes = max(cost(chunks), *(copy.task_bytes for copy in copies))
    require_memory(max(task_bytes, writing_bytes), resources, runner, "this stack and recipe")

    grid = Grid(shape, chunks)
    borders = sum(4 / chunks[axis] for axis in axes if grid.counts[axis] > 1)
    # A chunk that is being replaced exists twice.
    results = (len(grid) * (1 + borders) + min(runner.workers, len(grid))) * math.prod(chunks)
    tiles = sum(len(Grid(shape, copy.tiles)) * math.prod(copy.tiles) for copy in copies)
    scratch_bytes = round((results + tiles) * dtype.itemsize)
    return StackPlan(axes, chunks, copies, task_bytes, task_limit(resources, runner), scratch_bytes)


def solve_bytes(
    chunks: Shape,
    shape: Shape,
    dtype: np.dtype[Any],
    axes: tuple[int, ...],
    marker: LocalMarker | None = None,
) -> int:
    """The peak memory of leveling one chunk."""
    halo = along(axes, FIRST_HALO, len(shape))
    block = samples_with_halo(chunks, halo, shape) * dtype.itemsize
    # The reference, the marker, the leveling, and one more on its way to or from scratch.
    settling = 4 * block
    row = min(chunks[-1], shape[-1]) * dtype.itemsize
    if axes[0] != len(shape) - len(axes) or row < VECTOR_BYTES or dtype.kind == "b":
        # The kernel needs them reordered, and its rows padded to a vector.
        longest = max(chunks[axis] for axis in axes) * dtype.itemsize
        settling += math.ceil(settling * max(VECTOR_BYTES / longest, 1))
    if marker is None:
        return settling
    reach = tuple(width + more for width, more in zip(halo, marker.reach, strict=True))
    per_sample = dtype.itemsize + marker.working_bytes(dtype)
    return max(settling, samples_with_halo(chunks, reach, shape) * per_sample + block)


def _plan_copy(array: Readable, axes: tuple[int, ...], budget: int) -> CopyPlan:
    """Tiles and batches that line up with the units in which the input is decoded."""
    shape, itemsize = tuple(max(size, 1) for size in array.shape), array.dtype.itemsize
    units = tuple(max(min(pair), 1) for pair in zip(array.chunks, shape, strict=True))

    def cost(batch: list[int]) -> int:
        # The encoded bytes, the decoded units, and the batch that they are gathered in.
        return 3 * itemsize * math.prod(map(min, batch, shape))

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
    return CopyPlan(tiles, tuple(batch), cost(batch))


def _snap(side: int, unit: int, size: int) -> int:
    """A length near `side` that is a multiple or a divisor of `unit`."""
    if unit == size:
        return side
    if side >= unit:
        return side // unit * unit
    divisors = (n for n in range(1, unit + 1) if unit % n == 0)
    return min(divisors, key=lambda n: max(n / side, side / n))
