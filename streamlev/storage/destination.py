"""Giving a finished stack its name, on disk or in an object store."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from streamlev.engine.runners.runner import Runner
from streamlev.storage.local_output import LocalOutput
from streamlev.storage.locations import canonical, is_url
from streamlev.storage.remote_output import RemoteOutput
from streamlev.storage.workspace import Workspace, report_kept


class Staged(NamedTuple):
    location: str
    """Where the workers write."""
    resumed: bool
    """Whether it holds what an earlier run wrote. Otherwise it is empty."""


@dataclass(frozen=True)
class Destination:
    """A path or URL that holds a stack only once that stack is whole."""

    name: str
    sources: Sequence[str]
    overwrite: bool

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
    def staged(self, runner: Runner | None = None) -> Iterator[str]:
        """An empty place to write, which becomes the output if the block succeeds."""
        with self.resumable(runner, None, None) as staged:
            yield staged.location

    @contextmanager
    def resumable(
        self, runner: Runner | None, workspace: Workspace | None, token: str | None
    ) -> Iterator[Staged]:
        """Like `staged`, but what was written is kept whenever `workspace` is.

        The next run gets it back by giving the same `token`, which is made of letters and digits.
        """
        output, keep = self._output(), False
        with output.claimed():
            shared = workspace is not None and workspace.shared
            staged = Staged(*output.begin(token or secrets.token_hex(4), shared=shared))
            try:
                if runner and not is_url(staged.location):
                    runner.check_sees(str(Path(staged.location).parent))
                yield staged
                output.publish(staged.location)
            except BaseException as error:
                if token and workspace and workspace.is_kept_after(error):
                    keep = is_url(staged.location) or Path(staged.location).exists()
                if keep:
                    report_kept("the unfinished output", staged.location)
                raise
            finally:
                if not keep:
                    output.clean_up()

    def _output(self) -> LocalOutput | RemoteOutput:
        place = canonical(self.name)
        if is_url(place):
            return RemoteOutput(place, self.sources, self.overwrite)
        return LocalOutput(place, self.sources, self.overwrite, replaces_folder=True)
