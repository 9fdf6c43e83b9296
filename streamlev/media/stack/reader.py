"""From a path or URL to the reader of its format."""

from collections.abc import Callable
from pathlib import Path

from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.model import Stack
from streamlev.media.stack.registry import (
    FORMATS,
    format_by_suffix,
    readable_formats,
    source_format,
)
from streamlev.storage.locations import is_url


def open_location(location: str, series: int | str | None = None) -> Stack:
    kind = source_format(location) or ("zarr" if is_url(location) else None)
    if kind != "zarr" and is_url(location):
        raise InputError(f"{location}: only zarr is read from a URL; download the file first")
    if kind != "zarr" and not Path(location).exists():
        raise InputError(f"{location}: no such file or folder")
    if kind is None:
        if location.endswith((".gz", ".bz2", ".zip")) and _may_hold_stack(location):
            raise InputError(f"{location} cannot be read in parts; unpack it first")
        raise InputError(
            f"{location} is not named like a stack: {readable_formats()};"
            " convert it to one, or for a video use streamlev video"
        )
    row = FORMATS[kind]
    read: Callable[..., Stack] = row.load(row.reader, location)
    if row.has_series:
        return read(location, series)
    choose_series(location, [""], series)
    return read(location)


def _may_hold_stack(archive: str) -> bool:
    """Whether unpacking would help. It would not for `scan.mgh.gz`, whose format is not read."""
    inner = Path(Path(archive).stem)
    return inner.suffix in ("", ".tar") or format_by_suffix(inner) is not None
