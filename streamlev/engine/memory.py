"""Predicting memory, and choosing chunks that keep to a budget."""

import math
from collections.abc import Callable
from typing import Protocol, runtime_checkable

from dask.system import CPU_COUNT

from streamlev.arrays import Shape
from streamlev.engine.machine import machine_memory
from streamlev.errors import InputError
from streamlev.options import format_bytes
from streamlev.resources import Resources

# Python, the libraries and the compiler, before any pixel is read.
BASELINE = 360_000_000
# The share of the rest that tasks may plan on; the allocator keeps some of what they free.
USABLE = 0.8
_DEFAULT_TASK = 500_000_000
_LEAST_PER_WORKER = 100_000_000
# Rows this much longer than a chunk's other sides keep reads and vectors efficient.
_ROW_PREFERENCE = 2


class Workers(Protocol):
    @property
    def threads_per_process(self) -> int:
        """How many tasks share one memory budget."""

    @property
    def memory_limit(self) -> int | None:
        """The bytes that a worker's process is allowed, if something else limits it."""


@runtime_checkable
class Narrowable(Protocol):
    def narrow(self, workers: int) -> None:
        """Run at most this many tasks at once from now on."""


def thread_count(resources: Resources) -> int:
    """`--workers`, or else one a core, as far as memory allows."""
    affordable = _room(resources, None) // _LEAST_PER_WORKER
    return resources.workers or max(min(CPU_COUNT, affordable), 1)


def task_limit(resources: Resources, workers: Workers, reserved: int = 0) -> int:
    """The bytes that one task can hold at most, when the rest of the job holds `reserved`."""
    return _room(resources, workers.memory_limit, reserved) // workers.threads_per_process


def task_budget(resources: Resources, workers: Workers, reserved: int = 0) -> int:
    """The bytes that one task should hold. Without `--memory`, the machine is not filled."""
    limit = task_limit(resources, workers, reserved)
    return limit if resources.memory else min(limit // 2, _DEFAULT_TASK)


def require_memory(
    task_bytes: int, resources: Resources, workers: Workers, purpose: str, reserved: int = 0
) -> None:
    """Make room for tasks of this size, by running fewer at once unless `--workers` forbids it.

    If they still cannot fit, the error names the least `--memory` with which they would.
    """
    if task_bytes <= task_limit(resources, workers, reserved):
        return
    if isinstance(workers, Narrowable) and not resources.workers:
        workers.narrow(max(_room(resources, workers.memory_limit, reserved) // task_bytes, 1))
        if task_bytes <= task_limit(resources, workers, reserved):
            return
    threads = workers.threads_per_process
    least = format_bytes(BASELINE + reserved + threads * (task_bytes + 1) / USABLE)
    limit = format_bytes(_process_limit(resources, workers.memory_limit))
    fewer = f" for {threads} workers, or fewer --workers" if threads > 1 else ""
    raise InputError(f"{limit} of memory is too little for {purpose}: give --memory {least}{fewer}")


def fit_chunks(shape: Shape, axes: tuple[int, ...], fits: Callable[[Shape], bool]) -> Shape:
    """The largest even chunks that fit, or single samples if none do.

    Axes that are not leveled are cut first, as that needs no halo.
    """
    counts = [1] * len(shape)

    def priority(axis: int) -> tuple[bool, float]:
        length = chunks[axis] / (_ROW_PREFERENCE if axis == len(shape) - 1 else 1)
        return axis not in axes, length

    chunks = tuple(max(size, 1) for size in shape)
    while not fits(chunks) and math.prod(chunks) > 1:
        axis = max((axis for axis, side in enumerate(chunks) if side > 1), key=priority)
        counts[axis] += 1 + counts[axis] // 16
        chunks = tuple(max(-(-size // count), 1) for size, count in zip(shape, counts, strict=True))
    return chunks


def given_chunks(resources: Resources, shape: Shape, axes: tuple[int, ...]) -> Shape | None:
    """`--chunks`, for every axis of the array."""
    sides = resources.chunks
    if sides is None:
        return None
    sides = [sides] * len(axes) if isinstance(sides, int) else sides
    if len(sides) != len(axes):
        raise InputError(f"--chunks gives {len(sides)} sizes, but {len(axes)} axes are leveled")
    chosen = dict(zip(axes, sides, strict=True))
    return tuple(max(min(chosen.get(axis, 1), size), 1) for axis, size in enumerate(shape))


def samples_with_halo(chunks: Shape, halo: Shape, shape: Shape) -> int:
    sides = zip(chunks, halo, shape, strict=True)
    return math.prod(min(side + 2 * width, size) for side, width, size in sides)


def _process_limit(resources: Resources, imposed: int | None) -> int:
    limits = [int(limit) for limit in (resources.memory, imposed) if limit is not None]
    return min(limits, default=machine_memory())


def _room(resources: Resources, imposed: int | None, reserved: int = 0) -> int:
    return max(int((_process_limit(resources, imposed) - BASELINE - reserved) * USABLE), 0)
