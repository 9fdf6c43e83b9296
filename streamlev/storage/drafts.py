"""Writing a file under a temporary name and renaming it, so that no reader sees half of it."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from streamlev.storage.names import MARK


def new_draft(folder: Path, suffix: str = "") -> Path:
    """A temporary name that no other task or run uses."""
    return folder / f"{MARK}-{secrets.token_hex(8)}{suffix}"


@contextmanager
def drafted(file: Path, draft: Path | None = None, **how: bool) -> Iterator[Path]:
    """Give a draft to write, and `publish` it as `file` if the block succeeds."""
    draft = draft or new_draft(file.parent)
    try:
        yield draft
        publish(draft, file, **how)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def publish(draft: Path, file: Path, *, durable: bool = False, repeatable: bool = True) -> None:
    """Rename a finished draft.

    A `durable` file reaches the disk first, so that it survives a power cut. A `repeatable` one
    has the same contents whoever writes it, as when Dask runs a task twice.
    """
    if durable:
        flush(draft)
    try:
        draft.replace(file)
    except PermissionError:
        # Windows cannot replace a file that is being read.
        if not (repeatable and file.exists()):
            raise
        draft.unlink()


def flush(file: Path) -> None:
    """Wait until `file` is on the disk."""
    with file.open("r+b") as opened:
        os.fsync(opened.fileno())


def write_durably(
    file: Path, parts: Iterable[bytes | memoryview], draft: Path | None = None
) -> None:
    """Write a whole file, which appears only once it is on the disk."""
    with drafted(file, draft, durable=True) as written, written.open("wb") as opened:
        opened.writelines(parts)
