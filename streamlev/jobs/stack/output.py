"""Getting a leveling into its output, within the memory budget and the disk's room."""

import logging
import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from streamlev.arrays import Array, Box, Shape
from streamlev.engine.memory import cheapest_box, decoding_bytes
from streamlev.engine.runners.runner import Runner, open_threads
from streamlev.engine.stack.level import StackLeveling
from streamlev.errors import InputError
from streamlev.grid import Grid
from streamlev.jobs.stack.job import StackJob
from streamlev.media.stack.writer import Copy, InHand, StackWriter
from streamlev.progress import Progress
from streamlev.settings.options import format_bytes
from streamlev.storage.claims import MARK
from streamlev.storage.locations import is_url, size_of
from streamlev.storage.workspace import Workspace

T = TypeVar("T")

# The box as it is read, rearranged, cut into chunks, and encoded.
_COPIES = 4
_LARGEST_BOX_BYTES = 1 << 26
_SMALLEST_BOX_BYTES = 1 << 22

_log = logging.getLogger(__name__)


def writing_bytes(output: StackWriter) -> int:
    """The least memory with which a task can write."""
    return _COPIES * output.unit_bytes


def chunk_unit(axes: str, output: StackWriter) -> Shape | None:
    """What chunks along the input's `axes` must be multiples of, if they can go to the output."""
    if output.rewrites_samples:
        return None
    return _rearranged(output.unit, output.stack.axes, axes, 1)


def write_leveling(
    job: StackJob, leveling: StackLeveling, output: StackWriter, location: str, copier: "BoxCopier"
) -> None:
    """Have `output` lay itself out at `location`, and level the stack when it asks for samples."""
    result = job.result(leveling.result).arranged(output.stack.axes)
    earlier = _set_aside(location, is_wanted=bool(leveling.ledger.is_written.any()))
    is_leveled = False

    def level_and_copy(stage: str, copy: Copy) -> list[Any]:
        nonlocal is_leveled
        if is_leveled:
            return copier(stage, copy)
        is_leveled = True
        if earlier is not None:
            earlier.replace(location)
        # A writer that wraps its source would not see values that bypass it.
        if not leveling.plan.writes_chunks or copy.source is not result.array:
            leveling.run(copier.runner, copier.progress)
            if not output.rewrites_samples:
                return copier(stage, copy)
            # A cluster's late task could write samples into the file that has been rewritten.
            with open_threads(1) as here:
                return replace(copier, runner=here)(stage, copy)
        sink = _ChunkWriter(job, replace(copy, source=output.stack.array), output.stack.axes)
        leveling.run(copier.runner, copier.progress, sink)
        return [measured for _, measured in sorted(leveling.ledger.measured.items())]

    output.write(result, location, level_and_copy)


def _set_aside(location: str, *, is_wanted: bool) -> Path | None:
    """Move a partly written file out of the way, since its writer starts by making an empty one."""
    if is_url(location) or Path(location).is_dir():
        return None
    aside = Path(location).with_name(f"{MARK}-resumed")
    if not is_wanted:
        aside.unlink(missing_ok=True)
        Path(location).unlink(missing_ok=True)
        return None
    return aside if aside.exists() else Path(location).rename(aside)


@dataclass(frozen=True)
class _ChunkWriter:
    """The engine's sink: it runs `copy` for one chunk, from the values that a task holds."""

    job: StackJob
    copy: Copy
    axes: str

    def __call__(self, box: Box, values: Array) -> Any:
        stack = self.job.result(InHand(self.job.stack.array.shape, box, values))
        copy = replace(self.copy, source=stack.arranged(self.axes).array)
        return copy(_rearranged(box, stack.axes, self.axes, slice(0, 1)))


def _rearranged(values: tuple[T, ...], axes: str, wanted: str, missing: T) -> tuple[T, ...]:
    """One value for each of `axes`, in the order of `wanted`."""
    if axes == wanted:
        return values
    return tuple(values[axes.index(letter)] if letter in axes else missing for letter in wanted)


@dataclass(frozen=True)
class BoxCopier:
    """A `Copier` whose tasks move the samples, so that the driver never holds any."""

    runner: Runner
    budget: int
    progress: Progress

    def __call__(self, stage: str, copy: Copy) -> list[Any]:
        source = copy.source
        sample_bytes = source.dtype.itemsize
        room = max(self.budget - decoding_bytes(source), self.budget / 2)
        share = max(
            math.prod(source.shape) * sample_bytes / self.runner.workers, _SMALLEST_BOX_BYTES
        )
        sides = cheapest_box(
            source.shape,
            [source.chunks, copy.sink.chunks],
            unit=copy.unit,
            halo=(0,) * len(copy.unit),
            most_samples=min(room / _COPIES, share, _LARGEST_BOX_BYTES) / sample_bytes,
        )
        grid, measured = Grid(source.shape, sides), []
        self.progress(stage, 0, len(grid), "chunks")
        for _, result in self.runner.map(copy, list(grid.boxes())):
            measured.append(result)
            self.progress(stage, len(measured), len(grid), "chunks")
        return measured


def require_space(
    workspace: Workspace, scratch_bytes: int, output: StackWriter, staged: str
) -> None:
    """Refuse disks that cannot hold the scratch data and the output."""
    workspace.require_space(scratch_bytes)
    if is_url(staged):
        return
    folder = Path(staged).parent
    free = shutil.disk_usage(folder).free
    location = workspace.location
    if not is_url(location) and Path(location).stat().st_dev == folder.stat().st_dev:
        free -= max(scratch_bytes - (size_of(location) if workspace.resumed else 0), 0)
    if free < output.stack.nbytes and workspace.resumed:
        free += size_of(str(folder))
    if free < output.certain_bytes:
        raise InputError(
            f"{output.name} needs {format_bytes(output.certain_bytes)}, and its disk has"
            f" {format_bytes(free)} left for it; make room, or move --scratch to another disk"
        )
    if free < output.stack.nbytes:
        _log.warning(
            "%s fits its disk only if it compresses to %s", output.name, format_bytes(free)
        )
