"""Telling when a file, folder or store has changed, without reading all of it."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamlev.storage.locations import filesystem, is_url, walk
from streamlev.storage.names import MARK

_SAMPLE_BYTES = 1 << 16


def fingerprint(location: str | os.PathLike[str]) -> dict[str, Any]:
    """A summary of a file, folder or store that changes when it does, but not when it moves.

    Batch records store it, so a change to how it is computed would redo every finished batch.
    """
    entries = _remote_entries(str(location)) if is_url(location) else _entries(Path(location))
    files = size = 0
    summary = hashlib.sha256()
    for name, length, stamp in entries:
        files += 1
        size += length
        summary.update(ascii((name, length, stamp)).encode())
    return {"files": files, "bytes": size, "digest": summary.hexdigest()[:32]}


def _entries(path: Path) -> Iterator[tuple[str, int, object]]:
    if not path.is_dir():
        status = path.stat()
        yield "", status.st_size, (status.st_mtime_ns, _ends(path) if path.is_file() else None)
        return
    for name in walk(path, follow=True, skip=MARK):
        if (file := path / name).exists():
            status = file.stat()
            yield name, status.st_size, status.st_mtime_ns


def _ends(path: Path) -> str:
    """A hash of both ends: archives and cameras make files of equal size and date."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
        file.seek(max(0, path.stat().st_size - _SAMPLE_BYTES))
        return hashlib.sha256(head + file.read()).hexdigest()


def _remote_entries(url: str) -> Iterator[tuple[str, int, object]]:
    store = filesystem(url)
    root = store._strip_protocol(url)
    for path, about in sorted(store.find(url, detail=True).items()):
        name = path.removeprefix(root)
        if MARK not in name:
            yield name, about["size"], about.get("ETag") or store.ukey(path)
            # Below a `file://` URL, fsspec does not enter a linked folder.
            if about.get("islink") and Path(path).is_dir():
                yield from _entries(Path(path))
