"""The keys of a job file that no flag has, or that only one verb has."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamlev.settings.encoding import Encoding, Excerpt, Goal
from streamlev.settings.limits import MAX_WORKERS
from streamlev.settings.options import (
    Options,
    byte_size,
    choice,
    number,
    option,
    switch,
    text,
    whole,
)
from streamlev.settings.stack_options import StackOptions


def _path(value: Any) -> str:
    if re.search(r"[\x00-\x1f]", path := text(value)):
        raise ValueError("a path (write one that has backslashes in 'single quotes')")
    return path


def _paths(value: Any) -> tuple[str, ...]:
    if value == []:
        raise ValueError("a pattern, or a list of them")
    return tuple(map(_path, value if isinstance(value, list | tuple) else [value]))


def _lines(value: Any) -> tuple[str, ...]:
    lines = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(line, str) and "\n" not in line for line in lines):
        raise ValueError("a list of lines")
    return tuple(lines)


def _word(value: Any) -> str:
    """Text that is safe in a batch script."""
    if not isinstance(value, str) or not re.fullmatch(r"[\w.,:@+-]+", value):
        raise ValueError("one word, in quotes")
    return value


def _walltime(value: Any) -> str:
    if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", str(value)):
        raise ValueError("a time as Slurm writes it, such as '04:00:00'")
    return str(value)


def _zarr_version(value: Any) -> str:
    return choice("OME-Zarr version", ("0.4", "0.5"))(str(value))


@dataclass(frozen=True, kw_only=True)
class Files(Options):
    """The top of a job file."""

    inputs: Sequence[str] = option(_paths, "GLOB", "The files to read.")
    output: str = option(_path, "PATH", "Where each goes.")
    report: str | None = option(_path, "PATH", "Where the JSON report goes.")
    ignore_case: bool = option(switch, "", "Let *.mp4 match C0001.MP4.", default=False)
    overwrite: bool = option(switch, "", "Replace outputs that no job wrote.", default=False)


@dataclass(frozen=True, kw_only=True)
class VideoSettings(Encoding, Excerpt, Goal):
    """`[video]`."""

    salvage: bool = option(switch, "", "Keep what a damaged input still holds.", default=False)


@dataclass(frozen=True, kw_only=True)
class StackSettings(StackOptions):
    """`[stack]`."""

    marker_from: str | None = option(_path, "PATH", "Your own marker.")
    ome_zarr_version: str | None = option(_zarr_version, "0.4|0.5", "For an OME-Zarr output.")


@dataclass(frozen=True, kw_only=True)
class Slurm(Options):
    """`[cluster.slurm]`."""

    jobs: int = option(
        whole(1, MAX_WORKERS), "N", "Slurm jobs to keep going, each one worker.", default=1
    )
    cores: int = option(whole(1, MAX_WORKERS), "N", "Cores for each job.", default=1)
    memory: int = option(byte_size, "SIZE", "Memory for each job.", default=4_000_000_000)
    walltime: str = option(_walltime, "TIME", "Each job's time limit.", default="04:00:00")
    queue: str | None = option(_word, "NAME", "The partition.")
    account: str | None = option(_word, "NAME", "The account to charge.")
    interface: str | None = option(_word, "NAME", "The network that the nodes share, such as ib0.")
    directives: Sequence[str] | None = option(_lines, "LINES", "More options for sbatch.")
    prologue: Sequence[str] | None = option(
        _lines, "LINES", "Shell lines that each job runs first."
    )
    logs: str | None = option(_path, "PATH", "A folder for the workers' logs.")
    wait: float | None = option(number, "SECONDS", "How long to go without any worker.")
