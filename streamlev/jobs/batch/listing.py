"""From a job's patterns to its pairs of input and output."""

import glob
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import NamedTuple

from streamlev.errors import InputError
from streamlev.jobs.batch.job_file import Job, locate
from streamlev.jobs.batch.records import Record
from streamlev.media.stack.registry import is_stack
from streamlev.storage.locations import canonical, filesystem, is_url, reaching
from streamlev.storage.names import MARK


@dataclass(frozen=True)
class Pair:
    source: str
    target: str
    is_stack: bool
    copy: str | None = None
    """Where the source goes as it is, if it is not worth encoding."""


class Listing(NamedTuple):
    pairs: list[Pair]
    warnings: list[str]
    left_out: dict[str, str]
    """The other files of a folder, each with the reason."""


def list_pairs(job: Job) -> Listing:
    """The job's files in order, and warnings of what its patterns did not find."""
    pairs: dict[str, Pair] = {}
    other_case: set[str] = set()
    warnings = []
    for pattern in job.inputs:
        found = list(_pairs_for(job, pattern, ignore_case=job.ignore_case))
        pairs |= {pair.source: pair for pair in found if pair.source not in pairs}
        if not found:
            warnings.append(f"nothing matches {locate(job.folder, pattern)}")
        if not job.ignore_case:
            other_case |= {pair.source for pair in _pairs_for(job, pattern, ignore_case=True)}
    if passed_over := sorted(other_case - pairs.keys()):
        more = f" and {len(passed_over) - 1} more" if len(passed_over) > 1 else ""
        warnings.append(
            f"letter case keeps {passed_over[0]}{more} from matching; set ignore_case = true"
        )
    if not pairs:
        hint = warnings[-1] if passed_over else "a relative path starts from the job file's folder"
        raise InputError(f"{warnings[0]}; {hint}")
    refuse_clashes(job, pairs.values())
    return Listing(list(pairs.values()), warnings, {})


def _pairs_for(job: Job, pattern: str, *, ignore_case: bool) -> Iterator[Pair]:
    base, names = _expand(job.folder, pattern, ignore_case)
    for name in names:
        source = f"{base}/{name}" if is_url(base) else str(Path(base, name))
        if source != job.report and not _is_own_output(job, source, base):
            yield Pair(source, job.output.target_for(PurePath(name)), is_stack(source))


def _expand(folder: Path, pattern: str, ignore_case: bool) -> tuple[str, list[str]]:
    """The fixed part of a pattern, and what matches below it.

    A name without wildcards is kept even if it is missing. So is one that exists as it is written.
    """
    whole = locate(folder, pattern).rstrip("/")
    wildcard = re.search(r"[^/\\]*[*?[]", pattern)
    if wildcard is None or _exists(whole):
        base, name = os.path.split(whole)
        return base, [name]
    base, rest = locate(folder, pattern[: wildcard.start()]), pattern[wildcard.start() :]
    if ignore_case:
        rest = re.sub(r"\[!?.[^]]*]|[^\W\d_]", _in_either_case, rest)
    if is_url(base):
        with reaching(base):
            matches = filesystem(base).glob(f"{base.rstrip('/')}/{rest.rstrip('/')}")
        prefix = base.partition("://")[2]
        return base.rstrip("/"), sorted(n.removeprefix(prefix) for n in matches if MARK not in n)
    # Unlike `Path.glob`, this leaves out hidden files, as a shell does.
    with reaching(base):
        names = glob.glob(rest, root_dir=base, recursive=True)  # noqa: PTH207
    wants_folders = rest.endswith(("/", os.sep))
    return base, sorted(name for name in names if _is_input(base, Path(name), wants_folders))


def _in_either_case(part: re.Match[str]) -> str:
    """A letter, or a set such as `[a-c]`, as a set that has both cases."""
    letters = part[0].removeprefix("[").removesuffix("]")
    return f"[{letters}{letters.removeprefix('!').swapcase()}]"


def _exists(location: str) -> bool:
    with reaching(location):
        return bool(filesystem(location).exists(location))


def _is_input(base: str, name: Path, wants_folders: bool) -> bool:
    """A zarr store is one input. Any other folder is one only if the pattern asks for folders."""
    if any(parent.suffix.lower() == ".zarr" for parent in name.parents):
        return False
    return wants_folders or name.suffix.lower() == ".zarr" or not Path(base, name).is_dir()


def _is_own_output(job: Job, path: str, base: str) -> bool:
    """Outputs may lie among the inputs, where the next run's patterns find them."""
    if not path.startswith(f"{job.output.folder}{'/' if is_url(path) else os.sep}"):
        return False
    source = Record(path).source()
    if source is None or not PurePath(source).is_relative_to(base):
        return False
    return job.output.target_for(PurePath(source).relative_to(base)).rstrip("/") == path


def refuse_clashes(job: Job, pairs: Iterable[Pair]) -> None:
    read = {_spelling(pair.source): pair.source for pair in pairs}
    if not job.path.is_dir():
        read[_spelling(str(job.path))] = str(job.path)
    written = {_spelling(job.report): "the report"}
    for pair in pairs:
        name = _spelling(pair.target)
        if name in written:
            raise InputError(
                f"{written[name]} and {pair.source} would both be written to {pair.target};"
                " tell them apart in output with {stem}, {name} or {folder}"
            )
        written[name] = pair.source
    for name in written:
        above = (name[: slash.start()] for slash in re.finditer(r"[/\\]", name))
        if overlap := read.keys() & {name, *above}:
            source = read[overlap.pop()]
            raise InputError(f"the job would write over its input {source}; choose another output")


def _spelling(location: str) -> str:
    """Equal for names that may be one file: through links, or on a disk that ignores case."""
    place = canonical(location)
    if is_url(place):
        return place
    return folded(os.path.realpath(place))


def folded(name: str) -> str:
    """Equal for names that a disk may not tell apart."""
    return unicodedata.normalize("NFC", name).casefold()
