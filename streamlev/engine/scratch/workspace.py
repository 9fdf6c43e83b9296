"""A job's own folder in scratch, which outlives a kill so that the next run can go on.

    .streamlev-<digest of the key>/
        manifest.json    the format's version, the job's identity, and the name below
        <random name>/   `Workspace.location`

The inner folder takes a new name at each run where renaming is possible. Tasks that a killed run
left running then write to a name that nobody reads.
"""

import getpass
import itertools
import json
import logging
import os
import secrets
import shutil
import socket
import tempfile
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamlev.engine.runners.runner import Runner
from streamlev.errors import ClusterLostError, InputError, Terminated, explain
from streamlev.media.claims import MARK, BusyError, claim, digest, discard
from streamlev.media.locations import filesystem, is_url, read_json, write_json
from streamlev.options import format_bytes

FORMAT_VERSION = 1

_log = logging.getLogger(__name__)
_FOLDERS_PER_WORKER = 16


@dataclass(frozen=True)
class Workspace:
    """`location` differs from run to run, so saved state names its files relative to it."""

    location: str
    resumed: bool = False

    def load(self, name: str) -> Any:
        """What was last saved under `name`, or None."""
        return read_json(f"{self.location}/{name}.json")

    def save(self, name: str, value: Any) -> None:
        """Store JSON. A kill leaves the old value or the new one."""
        write_json(f"{self.location}/{name}.json", value)

    def finish(self, runner: Runner) -> None:
        """Give up resuming, as the output is in place, and let the workers delete the bulk."""
        if not is_url(self.location):
            Path(self.location).with_name("manifest.json").unlink(missing_ok=True)
            with suppress(ClusterLostError, OSError):
                clear(self.location, runner)

    def require_space(self, nbytes: int) -> None:
        """Refuse a disk that cannot hold `nbytes` in all, counting what is already here."""
        if is_url(self.location):
            return
        room = shutil.disk_usage(self.location).free
        if room < nbytes and self.resumed:
            room += filesystem(self.location).du(self.location)
        if room < nbytes:
            raise InputError(
                f"{Path(self.location).parents[1]} has {format_bytes(room)} free, and scratch"
                f" needs {format_bytes(nbytes)}; choose another folder with --scratch"
            )


@contextmanager
def open_workspace(
    parent: str | os.PathLike[str] | None,
    key: str | None = None,
    identity: Mapping[str, Any] | None = None,
) -> Iterator[Workspace]:
    """A folder under `parent` for the job that writes `key`.

    It keeps the last run's contents if that run had the same `identity`. It is removed when the
    block ends, unless it has an identity and was stopped by SIGTERM or a lost cluster.
    """
    resumable = key is not None and identity is not None
    with ExitStack() as stack:
        try:
            root = _claim_root(stack, parent, key)
            workspace = _resume(root, identity) if resumable else None
            workspace = workspace or _start(root, identity, private=parent is None)
        except OSError as error:
            raise InputError(
                f"cannot use {parent or tempfile.gettempdir()} for scratch: {explain(error)};"
                " choose another folder with --scratch"
            ) from error
        keep = False
        try:
            yield workspace
        except (Terminated, ClusterLostError):
            keep = resumable and (is_url(root) or Path(root, "manifest.json").exists())
            raise
        finally:
            if not keep:
                _remove(root)


def _claim_root(stack: ExitStack, parent: str | os.PathLike[str] | None, key: str | None) -> str:
    temporary = Path(tempfile.gettempdir())
    if is_url(parent):
        name = f"{MARK}-{digest(key) if key else secrets.token_hex(8)}"
        # An object store has no lock that dies with its holder; this one guards this machine.
        stack.enter_context(claim(temporary / f"{name}-remote", key))
        return f"{str(parent).rstrip('/')}/{name}"
    folder = Path(parent or temporary).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if key is not None:
        root = folder / f"{MARK}-{digest(key)}"
        stack.enter_context(claim(root, key))
        return str(root)
    # The first free number, so that a later run takes over and clears what a killed one left.
    owner = digest(f"{socket.gethostname()} {_user()}")
    for number in itertools.count():
        root = folder / f"{MARK}-{owner}-{number}"
        with suppress(BusyError):
            stack.enter_context(claim(root, root))
            break
    return str(root)


def _user() -> int | str:
    return os.getuid() if hasattr(os, "getuid") else getpass.getuser()


def _manifest(identity: Mapping[str, Any] | None, folder: str) -> dict[str, Any]:
    canonical = json.dumps(identity, sort_keys=True)
    return {"version": FORMAT_VERSION, "identity": canonical, "folder": folder}


def _resume(root: str, identity: Mapping[str, Any] | None) -> Workspace | None:
    stored = Workspace(root).load("manifest")
    if not isinstance(stored, dict):
        return None
    folder = str(stored.get("folder"))
    if stored != _manifest(identity, folder) or not folder.isalnum():
        _log.info("the input, recipe or version changed since the unfinished run; starting afresh")
        return None
    if is_url(root):
        return Workspace(f"{root}/{folder}", resumed=True)
    if not Path(root, folder).is_dir():
        return None
    renamed = secrets.token_hex(4)
    Workspace(root).save("manifest", _manifest(identity, renamed))
    return Workspace(str(Path(root, folder).rename(Path(root, renamed))), resumed=True)


def _start(root: str, identity: Mapping[str, Any] | None, *, private: bool) -> Workspace:
    _remove(root)
    folder = secrets.token_hex(4)
    workspace = Workspace(f"{root}/{folder}")
    if is_url(root):
        # In an object store, a folder exists only while it holds something.
        workspace.save(MARK, None)
    else:
        Path(root).mkdir(mode=0o700 if private else 0o777)
        Path(workspace.location).mkdir()
    if identity is not None:
        Workspace(root).save("manifest", _manifest(identity, folder))
    return workspace


def _remove(root: str) -> None:
    # The manifest goes first, or a kill just now would leave half a workspace to resume from.
    with suppress(OSError):
        filesystem(root).rm_file(f"{root}/manifest.json")
    if is_url(root):
        with suppress(OSError):
            filesystem(root).rm(root, recursive=True)
    else:
        discard(Path(root))


def clear(location: str, runner: Runner) -> None:
    """Delete the chunks under a local folder. The rest goes with the workspace."""
    if is_url(location):
        return
    workers = runner.workers
    folders = _subtrees(Path(location), workers * _FOLDERS_PER_WORKER)
    shares = (folders[first::workers] for first in range(min(workers, len(folders))))
    for _ in runner.map(_delete, shares):
        pass


def _subtrees(root: Path, enough: int) -> list[Path]:
    """Folders that do not overlap, found without listing every chunk of a large array."""
    unopened, leaves = deque([root]), list[Path]()
    while unopened and len(unopened) + len(leaves) < enough:
        folder = unopened.popleft()
        if inside := [path for path in folder.iterdir() if path.is_dir()]:
            unopened.extend(inside)
        else:
            leaves.append(folder)
    return sorted([*leaves, *unopened])


def _delete(folders: list[Path]) -> None:
    for folder in folders:
        discard(folder)
