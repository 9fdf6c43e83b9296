"""Telling when a file, folder or store has changed, without reading all of it."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fsspec

from streamlev.media.claims import MARK
from streamlev.media.locations import filesystem, is_url

_SAMPLE_BYTES = 1 << 16


def fingerprint(location: str | os.PathLike[str]) -> dict[str, Any]:
    """A summary of a file, folder or store that changes when it does, but not when it moves."""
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
    for folder, folders, names in os.walk(path):
        folders[:] = sorted(name for name in folders if MARK not in name)
        for name in sorted(names):
            file = Path(folder, name)
            if MARK not in name and file.exists():
                status = file.stat()
                yield file.relative_to(path).as_posix(), status.st_size, status.st_mtime_ns


def _ends(path: Path) -> str:
    """Tells apart files of one size and date, as archives and cameras make them."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
        file.seek(max(0, path.stat().st_size - _SAMPLE_BYTES))
        return hashlib.sha256(head + file.read()).hexdigest()


def _remote_entries(url: str) -> Iterator[tuple[str, int, object]]:
    store, root = filesystem(url), fsspec.core.strip_protocol(url)
    for path, about in sorted(store.find(url, detail=True).items()):
        name = path.removeprefix(root)
        if MARK not in name:
            yield name, about["size"], about.get("ETag") or store.ukey(path)
