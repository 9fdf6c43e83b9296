"""Parsing a file's index once, and not again for each of its series."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_active: ContextVar[dict[Any, Any] | None] = ContextVar("parse_cache", default=None)


class ParseCache:
    """It lasts for one pass over a source's series, so no later call can meet a stale index."""

    def __init__(self) -> None:
        self._entries: dict[Any, Any] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _active.set(self._entries)
        try:
            yield
        finally:
            _active.reset(token)


def cached_parse(parse: Callable[[str], T]) -> Callable[[str], T]:
    """While a `ParseCache` is active, `parse` runs again only for another or a changed location."""

    @wraps(parse)
    def cached(location: str) -> T:
        if (entries := _active.get()) is None:
            return parse(location)
        key = location, change_stamp(location)
        # Only the last is kept: a folder of slices may have a million files.
        if parse not in entries or entries[parse][0] != key:
            entries[parse] = key, parse(location)
        parsed: T = entries[parse][1]
        return parsed

    return cached


def change_stamp(location: str) -> tuple[int, ...]:
    """A value that changes when a local file is written or replaced."""
    try:
        status = Path(location).stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns
