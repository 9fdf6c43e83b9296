"""Locks and private folders, which keep two runs from writing to the same place."""

import errno
import json
import os
import secrets
import shutil
import socket
import stat
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from filelock import FileLock, Timeout

from streamlev.errors import InputError
from streamlev.storage.locations import filesystem, is_url, read_json, write_json
from streamlev.storage.names import MARK

LEASE_SECONDS = 600
"""A lease that has not been renewed for this long is taken to be a dead run's."""

Held: TypeAlias = Callable[[], bool]
"""Whether a claim is still this run's. A run that was suspended for long can lose a lease."""

_RENEW_SECONDS = 30
# The last two are one number on Linux, and two on macOS.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


class BusyError(InputError):
    """Another run holds the name."""


@contextmanager
def claim(location: str | Path, subject: object) -> Iterator[Held]:
    """Hold `location` for work on `subject`, or raise `BusyError`.

    The system frees a file lock when its process dies. Object stores and some shared file systems
    have no locks, and get a lease: a file that names its holder, who keeps renewing it.
    """
    with ExitStack() as stack:
        if not is_url(location) and _lock(stack, Path(f"{location}.lock"), subject):
            yield lambda: True
        else:
            yield stack.enter_context(_Lease(f"{location}.lease", subject).taken())


def _lock(stack: ExitStack, file: Path, subject: object) -> bool:
    """Lock `file` until `stack` closes. False if its file system has no locks."""
    lock = FileLock(file, blocking=False, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise BusyError(f"{subject}: another run is writing it; wait for that one") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        file.unlink(missing_ok=True)
        return False

    @stack.callback
    def release() -> None:
        # Unlinked while held, so that no other run can lock a file that then loses its name.
        with suppress(OSError):
            file.unlink()
        lock.release()

    return True


class _Lease:
    def __init__(self, location: str, subject: object) -> None:
        self._location, self._subject, self._files = location, subject, filesystem(location)
        self._holder = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "run": secrets.token_hex(8),
        }

    @contextmanager
    def taken(self) -> Iterator[Held]:
        self._remove_if_abandoned()
        self._create()
        stop = threading.Event()
        renewer = threading.Thread(target=self._renew, args=[stop], daemon=True)
        renewer.start()
        try:
            yield self._is_held
        finally:
            stop.set()
            renewer.join()
            # If the store cannot be reached, the lease runs out by itself.
            with suppress(Exception):
                if self._is_held():
                    self._files.rm_file(self._location)

    def _is_held(self) -> bool:
        return bool(read_json(self._location) == self._holder)

    def _remove_if_abandoned(self) -> None:
        import psutil

        with suppress(FileNotFoundError):
            age = time.time() - self._files.modified(self._location).timestamp()
            match read_json(self._location):
                case {"host": str(host), "pid": int(pid)}:
                    is_dead = host == socket.gethostname() and not psutil.pid_exists(pid)
                    holder = f"another run (process {pid} on {host!r})"
                case _:
                    is_dead, holder = False, "another run"
            if not is_dead and age < LEASE_SECONDS:
                raise BusyError(
                    f"{self._subject}: {holder} is writing it; wait for that one. If it is dead,"
                    f" delete {self._location}, or wait {LEASE_SECONDS - age:.0f} s"
                )
            self._files.rm_file(self._location)

    def _create(self) -> None:
        try:
            with self._files.open(self._location, "xb") as file:
                file.write(json.dumps(self._holder).encode())
        except OSError:
            if self._files.exists(self._location):
                raise BusyError(f"{self._subject}: another run is writing it") from None
            # Some stores have no conditional writes. Any other failure repeats here.
            write_json(self._location, self._holder)

    def _renew(self, stop: threading.Event) -> None:
        while not stop.wait(_RENEW_SECONDS):
            # One failure is harmless: a lease lasts for many renewals.
            with suppress(Exception):
                if self._is_held():
                    write_json(self._location, self._holder)


def belongs_to_another_user(folder: Path) -> bool:
    """Whether something has this name that is not a real folder of this user's."""
    try:
        status = folder.lstat()
    except FileNotFoundError:
        return False
    # Some mounts map user ids, so the owner is compared with that of a new file.
    with tempfile.NamedTemporaryFile(dir=folder.parent, prefix=MARK) as probe:
        return not stat.S_ISDIR(status.st_mode) or status.st_uid != os.fstat(probe.fileno()).st_uid


def make_private(folder: Path, *, shared: bool) -> None:
    """Make or reuse a folder that only this user may enter. If `shared`, the umask decides."""
    folder.mkdir(mode=0o777 if shared else 0o700, exist_ok=True)
    if belongs_to_another_user(folder):
        raise PermissionError(errno.EACCES, f"{folder} belongs to another user")
    if not shared and (mode := folder.stat().st_mode) & 0o077:
        # Some file systems have no modes.
        with suppress(OSError):
            folder.chmod(mode & ~0o077)


def discard(folder: Path) -> None:
    """Remove one of streamlev's folders, without hiding the error that led here."""
    shutil.rmtree(folder, ignore_errors=True)
