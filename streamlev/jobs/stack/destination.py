"""Giving a finished stack its name, on disk or in an object store."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamlev.engine.runners.runner import Runner
from streamlev.errors import InputError, explain
from streamlev.media.claims import MARK
from streamlev.media.locations import filesystem, is_url
from streamlev.media.output import check_target, staged_output
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.registry import ZARR_METADATA
from streamlev.media.stack.replaceable import is_image_store

_UNFINISHED = f"{MARK}-unfinished"


@dataclass(frozen=True)
class Destination:
    """A path or URL that holds a stack only once that stack is whole.

    A path is written under another name and renamed. An object store has no rename, so it is
    written in place, with a mark that tells the next run, if this one is killed, whose it is.
    """

    name: str
    sources: Sequence[str]
    overwrite: bool

    @property
    def key(self) -> str:
        return self.name.rstrip("/") if is_url(self.name) else str(Path(self.name).absolute())

    @property
    def folder(self) -> str:
        return self.key.rpartition("/")[0] if is_url(self.name) else str(Path(self.key).parent)

    def check(self) -> None:
        """Refuse an output that would destroy something."""
        if not is_url(self.name):
            check_target(self.name, **self._rules())
            return
        for source in self.sources:
            if f"{self.key}/".startswith(f"{source}/") or source.startswith(f"{self.key}/"):
                raise InputError(f"{self.name} overlaps the input {source}; choose another output")
        names = _names_in(self.key)
        if not names or _UNFINISHED in names:
            return
        if not names & set(ZARR_METADATA):
            raise InputError(f"{self.name} exists and is not a zarr store; choose another output")
        if not self.overwrite:
            raise InputError(f"{self.name} exists; give --overwrite to replace it")

    @contextmanager
    def staged(self, runner: Runner) -> Iterator[str]:
        """Where the workers write."""
        if not is_url(self.name):
            with staged_output(self.name, **self._rules()) as path:
                runner.check_sees(str(path.parent))
                yield str(path)
            return
        files, mark = filesystem(self.key), f"{self.key}/{_UNFINISHED}"
        _require_writable(self.key)
        try:
            yield self.key
        except BaseException:
            with suppress(Exception):
                if files.exists(mark):
                    _clear(self.key)
                    files.rm_file(mark)
            raise
        files.rm_file(mark)

    def make_way(self) -> None:
        """In an object store, remove the old output: the new one is leveled and about to come."""
        if is_url(self.name):
            filesystem(self.key).pipe_file(f"{self.key}/{_UNFINISHED}", b"")
            _clear(self.key)

    def _rules(self) -> dict[str, Any]:
        return {
            "sources": self.sources,
            "overwrite": self.overwrite,
            "is_replaceable_folder": is_image_store,
        }


def _names_in(url: str) -> set[str]:
    files = filesystem(url)
    with decoding(url), suppress(FileNotFoundError):
        return {path.rpartition("/")[2] for path in files.ls(url, detail=False)}
    return set()


def _require_writable(url: str) -> None:
    """Find out now, rather than after the leveling."""
    files, probe = filesystem(url), f"{url}{MARK}-probe"
    try:
        files.pipe_file(probe, b"")
        files.rm_file(probe)
    except OSError as error:
        raise InputError(f"{url}: cannot write there: {explain(error)}") from error


def _clear(url: str) -> None:
    """Metadata go first, so that a kill leaves no store with holes in it."""
    files = filesystem(url)
    paths = {path for path in files.find(url) if not path.endswith(_UNFINISHED)}
    metadata = {path for path in paths if path.rpartition("/")[2] in ZARR_METADATA}
    for batch in filter(None, (metadata, paths - metadata)):
        files.rm(sorted(batch))
