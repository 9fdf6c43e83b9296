"""Paths and URLs alike: reach them, and tell when they have changed."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fsspec

from streamlev.errors import InputError, import_extra
from streamlev.media.claims import MARK

_SAMPLE_BYTES = 1 << 16


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def filesystem(location: str) -> Any:
    """The fsspec file system of a path or URL. It caches no listing, as workers write too."""
    if not is_url(location):
        return fsspec.filesystem("file")
    if location.startswith("s3://"):
        import_extra("s3fs", "s3", location)
    try:
        return fsspec.url_to_fs(location, use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        raise InputError(f"{location}: {error}") from error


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
