"""Paths and URLs alike."""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamlev.errors import InputError, StreamlevError, explain, import_extra


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def filesystem(location: str) -> Any:
    """The fsspec file system of a path or URL. It caches no listing, as workers write too."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file")
    if location.startswith("s3://"):
        import_extra("s3fs", "s3", location)
    try:
        return fsspec.url_to_fs(location, use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        raise InputError(f"{location}: {error}") from error


@contextmanager
def reaching(location: object) -> Iterator[None]:
    """Turn a failure to use `location` into one line. Each store's client has errors of its own."""
    try:
        yield
    except StreamlevError:
        raise
    except Exception as error:
        raise InputError(f"cannot use {location}: {explain(error)}") from error


def read_json(location: str) -> Any:
    """The value stored at `location`, or None if there is none that can be parsed."""
    files = filesystem(location)
    try:
        return json.loads(files.cat_file(location))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def write_json(location: str, value: Any, *, indent: int | None = None) -> None:
    """Store a value. A kill leaves the old one or the new one."""
    data = f"{json.dumps(value, indent=indent)}\n".encode()
    if is_url(location):
        filesystem(location).pipe_file(location, data)
        return
    draft = Path(location).with_name(f".streamlev-{secrets.token_hex(4)}")
    try:
        draft.write_bytes(data)
        draft.replace(location)
    finally:
        draft.unlink(missing_ok=True)
