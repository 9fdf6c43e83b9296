"""Where a job's output goes: a path or URL that holds the output only once it is whole."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from streamlev.storage.local_output import LocalOutput, PathLike
from streamlev.storage.locations import canonical, is_url
from streamlev.storage.remote_output import RemoteOutput
from streamlev.storage.workspace import Workspace, report_kept


class Staged(NamedTuple):
    location: str
    """Where to write."""
    resumed: bool
    """Whether it holds what an earlier run wrote. Otherwise it is empty."""


@dataclass(frozen=True)
class Destination:
    """With `overwrite`, an existing file is replaced. A link is written through."""

    name: str
    sources: tuple[PathLike, ...] = ()
    """The job's inputs, which the output must not replace."""
    overwrite: bool = False
    is_one_file: bool = False
    """If not, it may be a URL, and may replace a folder that holds nothing but an older output."""
    on_finished: Callable[[str], None] = lambda location: None
    """Called with the place of the finished output, just before it takes its name."""

    @property
    def key(self) -> str:
        """The absolute path, or the URL in its usual spelling."""
        place = canonical(self.name)
        return place if is_url(place) else str(Path(place).absolute())

    @property
    def folder(self) -> str:
        return self.key.rpartition("/")[0] if is_url(self.key) else str(Path(self.key).parent)

    def check(self) -> None:
        """Refuse an output that would destroy something, or that cannot be written."""
        with self._output().claimed():
            pass

    @contextmanager
    def staged(self, workspace: Workspace | None = None) -> Iterator[Staged]:
        """A place to write, which becomes the output if the block succeeds.

        If it fails and `workspace` is kept for the next run, so is what was written here.
        """
        # The token ties a partly written output to the workspace that knows how far it got.
        token: str = (workspace and workspace.load("output")) or secrets.token_hex(8)
        if workspace:
            workspace.save("output", token)
        output, keep = self._output(), False
        with output.claimed():
            staged = Staged(*output.begin(token, shared=bool(workspace and workspace.shared)))
            try:
                yield staged
                output.publish(staged.location, self.on_finished)
            except BaseException as error:
                if workspace and workspace.is_kept_after(error):
                    keep = is_url(staged.location) or Path(staged.location).exists()
                if keep:
                    report_kept("the unfinished output", staged.location)
                raise
            finally:
                if not keep:
                    output.clean_up()

    def _output(self) -> LocalOutput | RemoteOutput:
        place = self.name if self.is_one_file else canonical(self.name)
        if is_url(place) and not self.is_one_file:
            return RemoteOutput(place, self.sources, self.overwrite)
        return LocalOutput(place, self.sources, self.overwrite, not self.is_one_file)


@contextmanager
def staged_output(
    target: PathLike, *, sources: Iterable[PathLike], overwrite: bool, replaces_folder: bool = False
) -> Iterator[Path]:
    """`Destination.staged`, for a local output that is never resumed."""
    destination = Destination(os.fspath(target), tuple(sources), overwrite, not replaces_folder)
    with destination.staged() as staged:
        yield Path(staged.location)
