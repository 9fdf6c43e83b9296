"""A job's own folder in scratch, which outlives a kill so that the next run can go on.

    .streamlev-<digest of the key>/
        manifest.json    the format's version, the job's identity, and the name below
        <random name>/   `Workspace.location`

On a disk, the inner folder takes a new name at each run. Tasks that a killed run left running then
write to a name that nobody reads.
"""

import errno
import getpass
import itertools
import json
import logging
import os
import secrets
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamlev.errors import ClusterLostError, InputError, StreamlevError, Terminated, explain
from streamlev.settings.options import format_bytes
from streamlev.storage.claims import (
    BusyError,
    Held,
    belongs_to_another_user,
    claim,
    discard,
    make_private,
)
from streamlev.storage.identity import Json, changed_parts, from_format_2, shortened
from streamlev.storage.locations import (
    canonical,
    filesystem,
    is_url,
    read_json,
    remove_tree,
    size_of,
    write_json,
)
from streamlev.storage.names import MARK, digest

FORMAT_VERSION = 3

_log = logging.getLogger(__name__)
_INTERRUPTIONS = (
    KeyboardInterrupt,
    Terminated,
    ClusterLostError,
    MemoryError,
    ConnectionError,
    TimeoutError,
)
# Their errors, such as a dropped connection or a killed worker, are not OSErrors.
_NETWORK_LIBRARIES = ("aiohttp", "aiobotocore", "botocore", "distributed")


@dataclass(frozen=True)
class Workspace:
    """`location` differs from run to run, so saved state names its files relative to it."""

    location: str
    resumed: bool = False
    resumable: bool = False
    shared: bool = False
    """Whether workers run as another user, so that folders cannot be private."""

    def load(self, name: str) -> Any:
        """What was last saved under `name`, or None if that is missing or damaged."""
        match read_json(f"{self.location}/{name}.json"):
            case {"json": str(text), "checksum": checksum} if checksum == digest(ascii(text)):
                return json.loads(text)
        return None

    def save(self, name: str, value: Any) -> None:
        """Store JSON. A kill leaves the old value or the new one."""
        text = json.dumps(value)
        write_json(f"{self.location}/{name}.json", {"json": text, "checksum": digest(ascii(text))})

    def is_kept_after(self, error: BaseException) -> bool:
        """Whether the same command could go on from this work, once the cause is dealt with."""
        # A refusal, such as of too little --memory, must not cost an earlier run's work.
        is_refusal = self.resumed and isinstance(error, InputError)
        return self.resumable and (is_refusal or is_interruption(error))

    def finish(self) -> None:
        """Give up resuming, as the output is in place. The contents may then be deleted."""
        _remove_manifest(self.location.rpartition("/")[0])

    def require_space(self, nbytes: int) -> None:
        """Refuse a disk that cannot hold `nbytes` in all, counting what is already here."""
        if is_url(self.location):
            return
        room = shutil.disk_usage(self.location).free
        if room < nbytes and self.resumed:
            room += size_of(self.location)
        if room < nbytes:
            raise InputError(
                f"{Path(self.location).parents[1]} has {format_bytes(room)} free, and scratch"
                f" needs {format_bytes(nbytes)}; choose another folder with --scratch"
            )


@contextmanager
def open_workspace(
    parent: str | os.PathLike[str] | None,
    key: str | None = None,
    identity: Json | None = None,
    *,
    shared: bool | None = False,
) -> Iterator[Workspace]:
    """A folder under `parent` for the job that writes `key`. It is private unless `shared`.

    It keeps the last run's contents if that run had the same `identity`. It is removed
    when the block ends, but for the errors that `Workspace.is_kept_after` accepts.
    """
    parent = canonical(parent or tempfile.gettempdir())
    job = shortened(identity) if key and identity else None
    with ExitStack() as stack:
        try:
            root, held = _claim_root(stack, parent, key)
            resumed = _resume(root, job, bool(shared)) if job else None
            location = resumed or _start(root, job, bool(shared))
        except StreamlevError:
            raise
        except Exception as error:  # Each store's client has errors of its own.
            raise InputError(
                f"cannot use {parent} for scratch: {explain(error)};"
                " choose another folder with --scratch"
            ) from error
        workspace, keep = Workspace(location, bool(resumed), bool(job), bool(shared)), False
        try:
            yield workspace
        except BaseException as error:
            keep = workspace.is_kept_after(error) and _holds_work(root, location)
            if keep:
                report_kept("unfinished work", root)
            raise
        finally:
            with suppress(Exception):
                if not keep and held():
                    _remove(root)


def report_kept(what: str, location: str) -> None:
    """Tell the user where unfinished work is, and how large, if there is any."""
    size = ""
    # The storage may be what failed.
    with suppress(Exception):
        if not (nbytes := size_of(location)):
            return
        size = f" ({format_bytes(nbytes)})"
    _log.warning(
        "%s%s is kept in %s; run the same command to go on, or delete it", what, size, location
    )


def is_interruption(error: BaseException | None) -> bool:
    """Whether the error, or one of its causes, lies outside the job and its data."""
    while error is not None:
        # Decoders raise OSErrors without a number, and a missing file would be missing again.
        is_io = isinstance(error, OSError) and error.errno not in (None, errno.ENOENT)
        library = type(error).__module__.partition(".")[0]
        if is_io or isinstance(error, _INTERRUPTIONS) or library in _NETWORK_LIBRARIES:
            return True
        error = error.__cause__
    return False


def _holds_work(root: str, location: str) -> bool:
    """If the storage does not answer, assume that it does."""
    with suppress(Exception):
        if is_url(root):
            return bool(filesystem(root).exists(f"{root}/manifest.json"))
        return Path(root, "manifest.json").exists() and any(Path(location).iterdir())
    return True


def _claim_root(stack: ExitStack, parent: str, key: str | None) -> tuple[str, Held]:
    if is_url(parent):
        url = f"{parent}/{MARK}-{digest(key) if key else secrets.token_hex(8)}"
        return url, stack.enter_context(claim(url, key or url))
    folder = Path(parent).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    # Without a key: the first free number, so that a later run clears what a killed one left.
    name = digest(key or f"{socket.gethostname()} {_user()}")
    numbers = itertools.count()
    while True:
        number = next(numbers)
        root = folder / (f"{MARK}-{name}" if key and not number else f"{MARK}-{name}-{number}")
        # Another user's folder is neither trusted nor deleted.
        if belongs_to_another_user(root):
            continue
        try:
            return str(root), stack.enter_context(claim(root, key or root))
        except BusyError:
            if key:
                raise


def _user() -> int | str:
    return os.getuid() if hasattr(os, "getuid") else getpass.getuser()


def _manifest(job: Json, folder: str) -> dict[str, Any]:
    return {"version": FORMAT_VERSION, "identity": job, "folder": folder}


def _stored_identity(manifest: Json) -> Json | None:
    """None if this release cannot go on from that work."""
    match manifest:
        case {"version": version, "identity": dict(identity)} if version == FORMAT_VERSION:
            return identity
        case {"version": 2, "identity": str(text)}:
            with suppress(Exception):  # It is damaged.
                return from_format_2(text)
    return None


def _resume(root: str, job: Json, shared: bool) -> str | None:
    """The location of the last run's work, if it was on the same job."""
    manifest = read_json(f"{root}/manifest.json")
    if not isinstance(manifest, dict):
        return None
    folder, stored = str(manifest.get("folder")), _stored_identity(manifest)
    if stored is None or not folder.isalnum():
        _log.warning("starting afresh: the unfinished run is damaged, or is from another release")
        return None
    if changed := changed_parts(stored, job):
        _log.warning("starting afresh: the %s changed since the last run", " and ".join(changed))
        return None
    if not filesystem(root).isdir(f"{root}/{folder}"):
        return None
    if is_url(root):
        return f"{root}/{folder}"
    make_private(Path(root), shared=shared)
    renamed = secrets.token_hex(4)
    write_json(f"{root}/manifest.json", _manifest(job, renamed))
    Path(root, folder).rename(Path(root, renamed))
    return f"{root}/{renamed}"


def _start(root: str, job: Json | None, shared: bool) -> str:
    _remove(root)
    folder = secrets.token_hex(4)
    if is_url(root):
        # In an object store, a folder exists only while it holds something.
        write_json(f"{root}/{folder}/{MARK}.json", None)
    else:
        make_private(Path(root), shared=shared)
        Path(root, folder).mkdir()
    if job:
        write_json(f"{root}/manifest.json", _manifest(job, folder))
    return f"{root}/{folder}"


def _remove_manifest(root: str) -> None:
    if is_url(root):
        with suppress(FileNotFoundError):
            filesystem(root).rm_file(f"{root}/manifest.json")
    else:
        Path(root, "manifest.json").unlink(missing_ok=True)


def _remove(root: str) -> None:
    # The manifest goes first, or a kill just now would leave half a workspace to resume from.
    _remove_manifest(root)
    if is_url(root):
        remove_tree(root)
    else:
        discard(Path(root))
