"""Hidden names that one run holds at a time."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from streamlev.errors import InputError

MARK = ".streamlev"
"""Part of the name of every file and folder that streamlev keeps for itself."""

# Most file systems allow 255 bytes in a name; eCryptfs allows 143.
_LONGEST_NAME = 100


class BusyError(InputError):
    """Another run holds the name."""


def digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def hidden_beside(path: Path, role: str) -> Path:
    """A name next to `path` that belongs to it alone, however long its own name is."""
    name = path.name if len(os.fsencode(path.name)) <= _LONGEST_NAME else digest(path.name)
    return path.with_name(f".{name}{MARK}-{role}")


@contextmanager
def claim(path: Path, subject: object) -> Iterator[None]:
    """Hold `path` for work on `subject`. The system frees the lock when its process dies."""
    lock_file = path.with_name(f"{path.name}.lock")
    lock = FileLock(lock_file, blocking=False, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise BusyError(f"{subject}: another run is writing it; wait for that one") from None
    try:
        yield
    finally:
        # Unlinked while held, so that no other run can lock a file that then loses its name.
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


def discard(folder: Path) -> None:
    """Remove one of our folders, without hiding the error that led here."""
    shutil.rmtree(folder, ignore_errors=True)
