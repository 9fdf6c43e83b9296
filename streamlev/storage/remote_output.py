"""A zarr output in an object store, which has no rename.

A new output is written in place. One that replaces another is written beside it, and copied over
it once it is whole. Until an output is whole it holds a mark, and has no metadata at its root, so
no reader opens it.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from streamlev.errors import InputError, Terminated
from streamlev.storage.claims import Held, claim
from streamlev.storage.local_output import PathLike, checking_again, refuse_to_replace
from streamlev.storage.locations import (
    canonical,
    files_in,
    filesystem,
    for_each,
    reaching,
    read_json,
    remove_objects,
    remove_tree,
    write_json,
)
from streamlev.storage.names import MARK, hidden_name
from streamlev.storage.replaceable import ZARR_METADATA, find_foreign_file

_UNFINISHED = f"{MARK}-unfinished"

_log = logging.getLogger(__name__)


def is_unfinished(url: str) -> bool:
    """Whether a run began the output at `url` and did not finish it."""
    return bool(filesystem(url).exists(f"{url}/{_UNFINISHED}"))


class RemoteOutput:
    """The counterpart of `LocalOutput`. Call the other methods inside `claimed`."""

    def __init__(self, url: str, sources: Sequence[PathLike], overwrite: bool) -> None:
        self._url, self._overwrite = canonical(url), overwrite
        self._sources = [*map(canonical, sources)]
        self._files = filesystem(self._url)
        self._held: Held = lambda: False
        folder, _, self._name = self._url.rpartition("/")
        self._staging = f"{folder}/{hidden_name(self._name, 'partial')}"
        self._only_copy: str | None = None
        """The new output's place, while it is whole and the old one is not."""

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Refuse a target that must not be written, and keep other runs away from it."""
        for source in self._sources:
            if f"{self._url}/".startswith(f"{source}/") or source.startswith(f"{self._url}/"):
                raise InputError(f"{self._url} overlaps the input {source}; choose another output")
        with ExitStack() as stack:
            with reaching(self._url):
                self._held = stack.enter_context(claim(self._staging, self._url))
                self._refuse_existing()
            yield

    def begin(self, token: str, *, shared: bool = False) -> tuple[str, bool]:
        """Where to write, and whether that holds what an earlier run wrote under this token."""
        beside = f"{self._staging}/{token}/{self._name}"
        with reaching(self._url):
            for location in (beside, self._url):
                if read_json(f"{location}/{_UNFINISHED}") == token:
                    return location, len(files_in(location)) > 1
            self._remove_unfinished()
            location = beside if files_in(self._url) else self._url
            write_json(f"{location}/{_UNFINISHED}", token)
        return location, False

    def publish(self, location: str, on_finished: Callable[[str], None]) -> None:
        """Make the finished output the one under the final name."""
        with checking_again(self._held, self._url):
            if location != self._url:
                self._refuse_existing()
        if location != self._url:
            try:
                self._replace_with(location)
            except (KeyboardInterrupt, Terminated):
                _log.warning("stopping once %s is whole again", self._url)
                self._replace_with(location)
                self._mark_finished(on_finished)
                self._remove_unfinished()
                raise
        self._mark_finished(on_finished)

    def clean_up(self) -> None:
        """Delete all that was staged, unless there is no other whole output."""
        if self._only_copy:
            _log.warning("%s is incomplete; the new output is at %s", self._url, self._only_copy)
            return
        # The store may be what failed.
        with suppress(Exception):
            if self._held():
                self._remove_unfinished()

    def _refuse_existing(self) -> None:
        if self._files.isfile(self._url):
            raise InputError(f"{self._url} is a single object; choose another output")
        names = set(files_in(self._url))
        # Without its root's metadata, an unfinished store cannot account for its files.
        if names and (_UNFINISHED not in names or names & ZARR_METADATA):
            foreign_file = find_foreign_file(self._url, self._sources)
            refuse_to_replace(self._url, foreign_file, self._overwrite or _UNFINISHED in names)

    def _replace_with(self, staged: str) -> None:
        names = set(files_in(staged)) - {_UNFINISHED}
        self._only_copy = staged
        _empty(self._url)
        for part in (names - ZARR_METADATA, names & ZARR_METADATA):
            for_each(lambda n: self._files.cp_file(f"{staged}/{n}", f"{self._url}/{n}"), part)
        self._only_copy = None

    def _mark_finished(self, on_finished: Callable[[str], None]) -> None:
        on_finished(self._url)
        self._files.rm_file(f"{self._url}/{_UNFINISHED}")

    def _remove_unfinished(self) -> None:
        # The marks go first, so that a kill cannot leave half an output to resume.
        marks = [name for name in files_in(self._staging) if name.endswith(_UNFINISHED)]
        remove_objects(self._staging, marks)
        remove_tree(self._staging)
        if is_unfinished(self._url):
            _empty(self._url)
            self._files.rm_file(f"{self._url}/{_UNFINISHED}")


def _empty(url: str) -> None:
    """Leave only a mark without a token. Metadata go first: no reader must see missing chunks."""
    write_json(f"{url}/{_UNFINISHED}", None)
    names = set(files_in(url)) - {_UNFINISHED}
    remove_objects(url, names & ZARR_METADATA)
    metadata = {name for name in names if name.rpartition("/")[2] in ZARR_METADATA}
    remove_objects(url, metadata - ZARR_METADATA)
    remove_objects(url, names - metadata)
