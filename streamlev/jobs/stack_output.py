"""Getting a leveled stack into its place, within the memory budget, on disk or on S3."""

import logging
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamlev.engine.grid import Grid
from streamlev.engine.runner import Runner
from streamlev.engine.workspace import Workspace
from streamlev.errors import InputError, StreamlevError, explain
from streamlev.jobs.stack_boxes import cheapest_box, decoding_bytes
from streamlev.media.claims import MARK
from streamlev.media.locations import filesystem, is_url
from streamlev.media.output import check_target, staged_output
from streamlev.media.stack.names import ZARR_METADATA, is_image_store
from streamlev.media.stack.target import Copy, Target
from streamlev.options import format_bytes
from streamlev.progress import Progress

# The box as it is read, rearranged, cut into chunks, and encoded.
COPIES_WHILE_WRITING = 4
_LARGEST_BOX_BYTES = 1 << 26
_SMALLEST_BOX_BYTES = 1 << 22
_UNFINISHED = f"{MARK}-unfinished"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BoxCopier:
    """A `Copier` whose tasks move the samples, so that the driver never holds any."""

    runner: Runner
    budget: int
    progress: Progress

    def __call__(self, stage: str, copy: Copy) -> list[Any]:
        source = copy.source
        sample_bytes = source.dtype.itemsize * copy.weight
        room = max(self.budget - copy.weight * decoding_bytes(source), self.budget / 2)
        share = max(
            math.prod(source.shape) * sample_bytes / self.runner.workers, _SMALLEST_BOX_BYTES
        )
        sides = cheapest_box(
            source.shape,
            [source.chunks, copy.sink.chunks],
            unit=copy.unit,
            halo=(0,) * len(copy.unit),
            most_samples=min(room / COPIES_WHILE_WRITING, share, _LARGEST_BOX_BYTES) / sample_bytes,
        )
        grid, measured = Grid(source.shape, sides), []
        self.progress(stage, 0, len(grid), "chunks")
        for _, result in self.runner.map(copy, grid.boxes()):
            measured.append(result)
            self.progress(stage, len(measured), len(grid), "chunks")
        return measured


def require_space(workspace: Workspace, scratch_bytes: int, target: Target, staged: str) -> None:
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


def check_output(target: str, sources: Sequence[str], overwrite: bool) -> None:
    """Refuse an output that would destroy something."""
    if not is_url(target):
        check_target(
            target, sources=sources, overwrite=overwrite, is_replaceable_folder=is_image_store
        )
        return
    folder = target.rstrip("/") + "/"
    for source in sources:
        if folder.startswith(f"{source}/") or f"{source}/".startswith(folder):
            raise InputError(f"{target} overlaps the input {source}; choose another output")
    names = _names_in(target)
    if not names or _UNFINISHED in names:
        return
    if not names & set(ZARR_METADATA):
        raise InputError(f"{target} exists and is not a zarr store; choose another output")
    if not overwrite:
        raise InputError(f"{target} exists; give --overwrite to replace it")


def _names_in(url: str) -> set[str]:
    files = filesystem(url)
    try:
        return {path.rpartition("/")[2] for path in files.ls(url, detail=False)}
    except FileNotFoundError:
        return set()
    except StreamlevError:
        raise
    except Exception as error:  # Each store's client has errors of its own.
        raise InputError(f"{url} cannot be reached: {explain(error)}") from error


@contextmanager
def staged_stack(target: str, sources: Sequence[str], overwrite: bool) -> Iterator[str]:
    """Where to write. Unless the block succeeds, no stack is left under the name `target`."""
    if not is_url(target):
        with staged_output(
            target, sources=sources, overwrite=overwrite, is_replaceable_folder=is_image_store
        ) as path:
            yield str(path)
        return
    url = target.rstrip("/")
    files, mark = filesystem(url), f"{url}/{_UNFINISHED}"
    try:
        yield url
    except BaseException:
        with suppress(Exception):
            if files.exists(mark):
                _clear(url)
                files.rm_file(mark)
        raise
    files.rm_file(mark)


def begin_writing(staged: str) -> None:
    """An object store has no rename, so an old output goes only now that the new one is leveled.

    The mark tells the next run, if this one is killed, that what it finds here is ours.
    """
    if is_url(staged):
        filesystem(staged).pipe_file(f"{staged}/{_UNFINISHED}", b"")
        _clear(staged)


def _clear(url: str) -> None:
    files = filesystem(url)
    paths = [path for path in files.find(url) if not path.endswith(_UNFINISHED)]
    metadata = [path for path in paths if path.rpartition("/")[2] in ZARR_METADATA]
    for batch in (metadata, sorted(set(paths) - set(metadata))):
        if batch:
            files.rm(batch)
