"""Getting samples into an output, within the memory budget and the disk's room."""

import logging
import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from streamlev.arrays import Readable
from streamlev.engine.memory import cheapest_box, decoding_bytes
from streamlev.engine.runners.runner import Runner, open_threads
from streamlev.errors import InputError
from streamlev.grid import Grid
from streamlev.media.stack.writer import BoxWriter, Copy, StackWriter
from streamlev.progress import Progress
from streamlev.settings.options import format_bytes
from streamlev.settings.resources import Resources
from streamlev.storage.destination import Destination
from streamlev.storage.locations import is_url, size_of
from streamlev.storage.workspace import Workspace

# The box as it is read, rearranged, cut into chunks, and encoded.
_COPIES = 4
_LARGEST_BOX_BYTES = 1 << 26
_SMALLEST_BOX_BYTES = 1 << 22

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Output:
    """Where one image goes, and what its job may use."""

    destination: Destination
    name: str
    """It sets the format, and appears in messages."""
    ome_zarr_version: str | None
    resources: Resources


def writing_bytes(writer: StackWriter) -> int:
    """The least memory with which a task can write."""
    return _COPIES * writer.unit_bytes


@dataclass(frozen=True)
class BoxCopier:
    """Runs a copy as tasks, so that the driver never holds any samples."""

    runner: Runner
    budget: int
    progress: Progress

    def complete(
        self, writer: StackWriter, location: str, measured: list[Any], *, is_resumed: bool = False
    ) -> None:
        """All that follows once an output has its samples."""
        for copy in writer.later_copies(location, is_resumed=is_resumed):
            self.run(copy)
        writer.finish(location, measured)

    def samples(self, source: Readable, writer: StackWriter, target: BoxWriter) -> list[Any]:
        copy = Copy("writing", source, target)
        if not writer.rewrites_samples:
            return self.run(copy)
        # A cluster's late task could write raw samples into the file after it is compressed.
        with open_threads(1) as here:
            return replace(self, runner=here).run(copy)

    def run(self, copy: Copy) -> list[Any]:
        """Returns what was measured in each box."""
        stage, source, unit = copy.stage, copy.source, copy.target.unit
        sample_bytes = source.dtype.itemsize
        room = max(self.budget - decoding_bytes(source), self.budget / 2)
        share = max(
            math.prod(source.shape) * sample_bytes / self.runner.workers, _SMALLEST_BOX_BYTES
        )
        sides = cheapest_box(
            source.shape,
            [source.chunks, unit],
            unit=unit,
            halo=(0,) * len(unit),
            most_samples=min(room / _COPIES, share, _LARGEST_BOX_BYTES) / sample_bytes,
        )
        grid, measured = Grid(source.shape, sides), []
        self.progress(stage, 0, len(grid), "chunks")
        for _, result in self.runner.map(copy.copy_box, list(grid.boxes())):
            measured.append(result)
            self.progress(stage, len(measured), len(grid), "chunks")
        return measured


def require_space(
    output: StackWriter, staged: str, workspace: Workspace | None = None, scratch_bytes: int = 0
) -> None:
    """Refuse disks that cannot hold the output and the scratch data."""
    if workspace:
        workspace.require_space(scratch_bytes)
    if is_url(staged):
        return
    folder = Path(staged).parent
    free = shutil.disk_usage(folder).free
    if workspace:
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
