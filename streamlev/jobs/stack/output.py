"""Writing a leveled stack box by box, within the memory budget and the disk's room."""

import logging
import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamlev.engine.memory import cheapest_box, decoding_bytes
from streamlev.engine.runners.runner import Runner
from streamlev.engine.scratch.workspace import Workspace
from streamlev.errors import InputError
from streamlev.grid import Grid
from streamlev.media.locations import filesystem, is_url
from streamlev.media.stack.writer import Copy, StackWriter
from streamlev.options import format_bytes
from streamlev.progress import Progress

# The box as it is read, rearranged, cut into chunks, and encoded.
_COPIES = 4
_LARGEST_BOX_BYTES = 1 << 26
_SMALLEST_BOX_BYTES = 1 << 22

_log = logging.getLogger(__name__)


def writing_bytes(target: StackWriter) -> int:
    """The least memory with which a task can write."""
    return _COPIES * target.unit_bytes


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
    workspace: Workspace, scratch_bytes: int, target: StackWriter, staged: str
) -> None:
    """Refuse disks that cannot hold the scratch data and the output."""
    workspace.require_space(scratch_bytes)
    if is_url(staged):
        return
    folder = Path(staged).parent
    free = shutil.disk_usage(folder).free
    location = workspace.location
    if not is_url(location) and Path(location).stat().st_dev == folder.stat().st_dev:
        stored = filesystem(location).du(location) if workspace.resumed else 0
        free -= max(scratch_bytes - stored, 0)
    if free < target.certain_bytes:
        raise InputError(
            f"{target.name} needs {format_bytes(target.certain_bytes)}, and its disk has"
            f" {format_bytes(free)} left for it; make room, or move --scratch to another disk"
        )
    if free < target.stack.nbytes:
        _log.warning(
            "%s fits its disk only if it compresses to %s", target.name, format_bytes(free)
        )
