"""The memory that a job may use, and the chunks and boxes that keep to it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Protocol, runtime_checkable

import psutil
from dask.system import CPU_COUNT

from streamlev.arrays import Readable, Shape
from streamlev.errors import InputError
from streamlev.settings.options import format_bytes
from streamlev.settings.resources import Resources

# Python, the libraries and the compiler, before any pixel is read.
BASELINE = 360_000_000
# The share of the remaining memory that tasks may use; the allocator keeps some of what they free.
USABLE = 0.8
_DEFAULT_TASK = 500_000_000
_LEAST_PER_WORKER = 100_000_000
# Rows this much longer than a chunk's other sides keep reads and vectors efficient.
_ROW_PREFERENCE = 2

# zarr decodes up to ten chunks at once, each held both coded and decoded.
_CHUNKS_IN_FLIGHT = 10
_LARGE_CHUNK_BYTES = 1 << 24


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


def fit_chunks(
    shape: Shape, axes: tuple[int, ...], fits: Callable[[Shape], bool], unit: Shape | None = None
) -> Shape:
    """The largest even chunks that fit and are multiples of `unit`, or `unit` if none do.

    Axes that are not leveled are cut first, as that needs no halo.
    """
    unit = unit or (1,) * len(shape)
    counts, chunks = [1] * len(shape), [max(size, 1) for size in shape]

    def priority(axis: int) -> tuple[bool, float]:
        length = chunks[axis] / (_ROW_PREFERENCE if axis == len(shape) - 1 else 1)
        return axis not in axes, length

    while not fits(tuple(chunks)):
        divisible = [axis for axis, side in enumerate(chunks) if side > unit[axis]]
        if not divisible:
            break
        axis = max(reversed(divisible), key=priority)
        counts[axis] += 1 + counts[axis] // 16
        chunks[axis] = math.ceil(shape[axis] / (counts[axis] * unit[axis])) * unit[axis]
    return tuple(chunks)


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


def with_halo(chunks: Shape, halo: Shape, shape: Shape) -> Shape:
    """The largest shape that a chunk with its halo takes in an array of `shape`."""
    sides = zip(chunks, halo, shape, strict=True)
    return tuple(min(side + 2 * width, size) for side, width, size in sides)


def samples_with_halo(chunks: Shape, halo: Shape, shape: Shape) -> int:
    return math.prod(with_halo(chunks, halo, shape))


def _process_limit(resources: Resources, imposed: int | None) -> int:
    limits = [int(limit) for limit in (resources.memory, imposed) if limit is not None]
    return min(limits, default=machine_memory())


def _room(resources: Resources, imposed: int | None, reserved: int = 0) -> int:
    return max(int((_process_limit(resources, imposed) - BASELINE - reserved) * USABLE), 0)


def free_memory() -> int:
    """What this process could allocate now."""
    within_limit = machine_memory() - psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, within_limit)


@cache
def machine_memory() -> int:
    """The machine's memory, or the limit of the container or batch job that we run in."""
    # distributed.system does this too, but importing it would add a third to start-up.
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def computing_bytes(array: Readable) -> int:
    """The memory that `array` needs if a user's function computes it, or else 0."""
    return getattr(array, "computing_bytes", 0)


def decoding_bytes(array: Readable) -> int:
    """The memory that reading takes, beyond the box that it returns."""
    if computing := computing_bytes(array):
        return computing
    chunk = math.prod(array.chunks) * array.dtype.itemsize
    count = math.prod(-(-n // side) for n, side in zip(array.shape, array.chunks, strict=True))
    # A box is never much larger than a large chunk, so it overlaps few such chunks.
    in_flight = min(count, _CHUNKS_IN_FLIGHT, max(_LARGE_CHUNK_BYTES // chunk, 1))
    return (2 * in_flight + 1) * chunk


def cheapest_box(
    shape: Shape, chunkings: Sequence[Shape], *, unit: Shape, halo: Shape, most_samples: float
) -> Shape:
    """A multiple of `unit` within `most_samples`, halo included, that wastes little decoding.

    Arrays in planes and arrays in cubes want different boxes. From the whole array, this halves
    whichever side leaves the least to decode for all of `chunkings` together.
    """

    def waste(box: Shape) -> float:
        return sum(times_decoded(shape, box, chunks, halo) for chunks in chunkings)

    box = shape
    while samples_with_halo(box, halo, shape) > most_samples:
        smaller = [
            (*box[:axis], side, *box[axis + 1 :])
            for axis in range(len(box))
            for side in _halves(box[axis], unit[axis], [chunks[axis] for chunks in chunkings])
        ]
        if not smaller:
            break
        box = min(smaller, key=waste)
    return box


def _halves(side: int, unit: int, chunks: Sequence[int]) -> Iterator[int]:
    for step in (*(math.lcm(unit, chunk) for chunk in chunks), unit):
        if (half := math.ceil(side / 2 / step) * step) < side:
            yield half


def times_decoded(shape: Shape, box: Shape, chunks: Shape, halo: Shape) -> float:
    """How often, on average, each of an array's `chunks` is decoded if it is read in such boxes."""
    return math.prod(map(_times_decoded_along, box, chunks, halo, shape))


def _times_decoded_along(side: int, chunk: int, halo: int, size: int) -> float:
    """Each cut between boxes costs the chunks that both sides touch."""
    cuts = -(-size // side) - 1
    shared = chunk + 2 * halo if side % chunk else 2 * chunk * -(-halo // chunk)
    return 1 + cuts * min(shared, size) / size
