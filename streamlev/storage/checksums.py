"""Checksums of stored work. A resumed job redoes whatever a purge or a power cut has damaged."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import imagecodecs

from streamlev.storage.fingerprint import fingerprint
from streamlev.storage.locations import filesystem, is_url, walk
from streamlev.storage.workspace import is_interruption

Bytes: TypeAlias = bytes | memoryview

UNKNOWN = 0
"""The checksum of what release 0.3.0 stored. Such work counts as intact if it can be read."""

_BLOCK_BYTES = 1 << 22


class Written(NamedTuple):
    """What storing a box of the output reports."""

    checksum: int
    measured: Any = None
    """What the output's metadata need to know of the box, as JSON."""


def checksum_of(parts: Iterable[Bytes], before: int = 0) -> int:
    """The CRC-32 of `parts`, joined. It continues from the checksum of the bytes `before` them."""
    for part in parts:
        # libdeflate's is five times as fast as zlib's.
        before = imagecodecs.deflate_crc32(part, before)  # type: ignore[arg-type]
    return before


def contents(files: Iterable[str]) -> Iterator[bytes]:
    """The bytes of these files or objects, a block at a time."""
    for file in files:
        if is_url(file):
            yield filesystem(file).cat_file(file)
            continue
        with Path(file).open("rb") as opened:
            yield from iter(lambda: opened.read(_BLOCK_BYTES), b"")


def checksum_of_output(location: str) -> int:
    """Of a whole file or folder. An object store has its own checksums, which spare a download."""
    if is_url(location):
        return checksum_of([fingerprint(location)["digest"].encode()])
    is_folder = Path(location).is_dir()
    files = [f"{location}/{name}" for name in walk(location, follow=False)] if is_folder else []
    return checksum_of(contents(files or [location]))


def is_intact(read_checksum: Callable[[], int], expected: int) -> bool:
    """A file that is missing or cut short is damaged. A disk or network that fails is an error."""
    try:
        return expected in (read_checksum(), UNKNOWN)
    except Exception as error:
        if is_interruption(error):
            raise
        return False
