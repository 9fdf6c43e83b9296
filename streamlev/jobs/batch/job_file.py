"""Reading a job file, and refusing a wrong one before any work."""

import json
import os
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from streamlev.errors import InputError, explain, unknown
from streamlev.jobs.batch.keys import Files, Slurm, StackSettings, VideoSettings
from streamlev.jobs.batch.naming import OutputPattern
from streamlev.settings.limits import (
    MAX_JOB_FILE_BYTES,
    MAX_NESTING,
    MAX_ODD_SPACES,
    MAX_WORKERS,
    check_values,
    nested_too_deeply,
    too_many_digits,
)
from streamlev.settings.options import Options, checked, whole
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.locations import canonical, is_url

FORMAT_VERSION = 1

Table = TypeVar("Table", bound=Options)

_ODD_SPACES = re.compile("[\u00a0\u2000-\u200b\u202f\u2060\u3000]+")
# tomllib takes a time that grows with the square of the parts of a dotted key.
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+[\w"'-]++[ \t]*+){{{MAX_NESTING}}}""")
_TABLES: dict[type[Options], str] = {
    Files: "",
    Recipe: "recipe",
    VideoSettings: "video",
    StackSettings: "stack",
    Resources: "cluster",
    Slurm: "cluster.slurm",
}


@dataclass(frozen=True)
class Job:
    """A checked job file. Its paths are absolute, but for `inputs`, which start from `folder`."""

    path: Path
    """The job file, or the folder that `video` was given."""
    inputs: tuple[str, ...]
    ignore_case: bool
    output: OutputPattern
    report: str
    overwrite: bool
    recipe: Recipe
    video: VideoSettings
    stack: StackSettings
    resources: Resources
    slurm: Slurm | None

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def worker_memory(self) -> int | None:
        """The bytes that a worker may use, if the job says."""
        limits = (self.resources.memory, self.slurm.memory if self.slurm else None)
        return min((int(limit) for limit in limits if limit is not None), default=None)

    def using(self, flags: Resources) -> "Job":
        """This job with `flags` in place of the same keys of its `[cluster]`."""
        _check_one_cluster(flags, None)
        if flags.workers is None and flags.scheduler is None:
            return replace(self, resources=replace(self.resources, **flags.given()))
        given = {"workers": None, "scheduler": None} | flags.given()
        return replace(self, resources=replace(self.resources, **given), slurm=None)


def read_job(path: str | os.PathLike[str]) -> Job:
    try:
        return _job(Path(path).absolute(), _parse(Path(path)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(explain(error)) from None


def locate(folder: Path, path: str) -> str:
    """A job file's paths start from its own folder, wherever cron or Slurm starts the run."""
    if is_url(path):
        return path
    return os.path.normpath(folder.resolve() / os.path.expanduser(path))  # noqa: PTH111


def _locate_output(folder: Path, path: str) -> str:
    return locate(folder, canonical(path) if path.startswith("file://") else path)


def _parse(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        data = file.read(MAX_JOB_FILE_BYTES + 1)
    if len(data) > MAX_JOB_FILE_BYTES:
        raise InputError(
            f"a job file may have {MAX_JOB_FILE_BYTES:,} bytes; name the inputs with patterns"
        )
    try:
        # Like JSON, a job file begins in ASCII, which gives UTF-16 away even without a BOM.
        source = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        number = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {number} is not UTF-8 text; save the file as UTF-8") from None
    lines = re.split(r"\r*\n|\r", source.replace("\ufeff", ""))
    if _DEEP_KEY.search(source):
        raise nested_too_deeply("it")
    mended = 0
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+), column (\d+)", str(error))
            row, column = (int(number) - 1 for number in place.groups()) if place else (-1, 0)
            line = lines[row]
            # Web pages and word processors put these where a space was typed. Strings keep theirs.
            spaces = place and _ODD_SPACES.match(line, column)
            if not spaces or (mended := mended + 1) > MAX_ODD_SPACES:
                shown = f": {line.strip()[:80]!r}" if place else ""
                raise InputError(f"not valid TOML. {error}{shown}") from None
            lines[row] = f"{line[:column]} {line[spaces.end() :]}"
        except RecursionError:
            raise nested_too_deeply("it") from None
        except ValueError:
            raise too_many_digits("it") from None


def _job(path: Path, values: dict[str, Any]) -> Job:
    check_values("it", values)
    _check_version(values)
    files = _table(Files, values, beside=("version", "recipe", "video", "stack", "cluster"))
    for name, example in (("inputs", '["footage/*.mp4"]'), ("output", '"output/{name}"')):
        if getattr(files, name) is None:
            raise InputError(f"{name} is missing; add a line such as {name} = {example}")
    resources = _table(Resources, values.get("cluster", {}), beside=("slurm",))
    slurm = None
    if "slurm" in values.get("cluster", {}):
        slurm = _anchored(_table(Slurm, values["cluster"]["slurm"]), "logs", path)
    _check_one_cluster(resources, slurm)
    output = OutputPattern(files.output, lambda fixed: _locate_output(path.parent, fixed))
    default_report = f"{output.folder}/{path.stem}.report.json"
    return Job(
        path=path,
        inputs=tuple(files.inputs),
        ignore_case=files.ignore_case,
        output=output,
        report=_locate_output(path.parent, files.report or default_report),
        overwrite=files.overwrite,
        recipe=_table(Recipe, values.get("recipe", {})),
        video=_table(VideoSettings, values.get("video", {})),
        stack=_anchored(_table(StackSettings, values.get("stack", {})), "marker_from", path),
        resources=_anchored(resources, "scratch", path),
        slurm=slurm,
    )


def _check_version(values: dict[str, Any]) -> None:
    if "version" not in values:
        raise InputError(f"version is missing; begin the file with version = {FORMAT_VERSION}")
    if str(values["version"]) != str(FORMAT_VERSION):
        raise InputError(
            f"version is {values['version']!r}, and this streamlev reads only"
            f" version = {FORMAT_VERSION}; correct it, or upgrade streamlev"
        )


def _table(kind: type[Table], values: Any, beside: Collection[str] = ()) -> Table:
    """One table's settings, less the keys `beside` them, which the caller reads."""
    title = f"[{_TABLES[kind]}]"
    if not isinstance(values, dict):
        raise InputError(f"{_TABLES[kind]} must be a table: write {title} on a line above its keys")
    own = {key: value for key, value in values.items() if key not in beside}
    try:
        for key in own:
            _check_key(key, kind, beside)
        return kind.from_mapping(own)
    except InputError as error:
        raise InputError(f"in {title}, {error}" if _TABLES[kind] else str(error)) from None


def _check_key(key: str, kind: type[Options], beside: Collection[str]) -> None:
    name = key.replace("-", "_")
    if name in _keys(kind):
        return
    for other, table in _TABLES.items():
        if name in _keys(other):
            home = f"under [{table}]" if table else "at the top, above every table"
            raise InputError(f"the key {key!r} belongs {home}")
    if name == "slurm":
        raise InputError("write [cluster.slurm], not [slurm]")
    raise unknown("key", key, [*_keys(kind), *beside])


def _keys(kind: type[Options]) -> list[str]:
    return [setting.name for setting in fields(kind)]


def _anchored(table: Table, key: str, job_path: Path) -> Table:
    path = getattr(table, key)
    return replace(table, **{key: locate(job_path.parent, path)}) if path else table


def _check_one_cluster(resources: Resources, slurm: Slurm | None) -> None:
    checked("workers", resources.workers or 1, whole(1, MAX_WORKERS))
    ways = {
        "workers": resources.workers,
        "scheduler": resources.scheduler,
        "[cluster.slurm]": slurm,
    }
    given = [name for name, value in ways.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each choose a cluster; keep one")
