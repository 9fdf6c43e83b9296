"""Scratch files that hold several compressed arrays, any of which can be read alone.

A pack starts with the offset of each array and of its own end, as 64-bit integers. The arrays
follow, each as one Blosc frame. Shapes are not stored: the reader knows them.
"""

import io
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numcodecs import Blosc

from streamlev.arrays import Array
from streamlev.engine.scratch.disk import explaining_errors
from streamlev.storage.checksums import checksum_of
from streamlev.storage.drafts import drafted
from streamlev.storage.locations import filesystem, is_url

_CODEC = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)
_OFFSET = np.dtype("<u8")
# The decoded and the encoded length, in a Blosc frame's header.
_LENGTHS = struct.Struct("<4xI4xI")
_CHUNKS_A_FOLDER = 1000


class Packs:
    """The packs at a path or URL, each named by a chunk's number and a version.

    All who write one name write the same samples, so it does not matter who comes last.
    """

    def __init__(self, location: str) -> None:
        self._location = location

    def make_folders(self, chunks: int) -> None:
        """The driver does this, so that a task that outlives its job cannot bring scratch back."""
        if not is_url(self._location):
            with explaining_errors(self._location):
                for first in range(0, chunks, _CHUNKS_A_FOLDER):
                    Path(self._file(first, 0)).parent.mkdir(parents=True, exist_ok=True)

    def write(self, number: int, arrays: Sequence[Array], version: int = 0) -> int:
        """Returns the pack's `checksum`."""
        file = self._file(number, version)
        with explaining_errors(self._location):
            if is_url(file):
                checksum = _pack(arrays, buffer := io.BytesIO())
                filesystem(file).pipe_file(file, buffer.getvalue())
            else:
                with drafted(Path(file)) as draft, draft.open("wb") as opened:
                    checksum = _pack(arrays, opened)
        return checksum

    def checksum(self, number: int, version: int = 0) -> int:
        """Of the frames and then the offsets, which is the order in which they are written."""
        file = self._file(number, version)
        data = memoryview(filesystem(file).cat_file(file))
        first_frame = int.from_bytes(data[: _OFFSET.itemsize], "little")
        return checksum_of([data[first_frame:], data[:first_frame]])

    def read(self, number: int, targets: Mapping[int, Array], version: int = 0) -> None:
        """Fill each contiguous target with the array that has its key as index."""
        file, first = self._file(number, version), min(targets)
        with explaining_errors(self._location):
            [table] = _ranges(
                file, [(first * _OFFSET.itemsize, (max(targets) + 2) * _OFFSET.itemsize)]
            )
            offsets = np.frombuffer(table, _OFFSET).tolist()
            spans = [(offsets[index - first], offsets[index - first + 1]) for index in targets]
            for frame, target in zip(_ranges(file, spans), targets.values(), strict=True):
                if not _is_decoded(frame, target):
                    raise OSError(f"{file} is damaged")

    def exists(self, number: int) -> bool:
        with explaining_errors(self._location):
            return bool(filesystem(self._location).isfile(self._file(number, 0)))

    def delete(self, number: int, version: int) -> None:
        """Free a pack's space, if that can be done now. If not, it goes with the workspace."""
        with suppress(OSError):
            filesystem(self._location).rm_file(self._file(number, version))

    def _file(self, number: int, version: int) -> str:
        return f"{self._location}/{number // _CHUNKS_A_FOLDER}/{number}-{version:x}"


def _pack(arrays: Sequence[Array], file: BinaryIO) -> int:
    offsets, checksum = [file.seek(_OFFSET.itemsize * (len(arrays) + 1))], 0
    for array in arrays:
        frame = _CODEC.encode(np.ascontiguousarray(array))
        offsets.append(offsets[-1] + file.write(frame))
        checksum = checksum_of([frame], checksum)
    file.seek(0)
    file.write(table := np.array(offsets, _OFFSET).tobytes())
    return checksum_of([table], checksum)


def _is_decoded(frame: bytes, target: Array) -> bool:
    """Blosc trusts the lengths in a frame's header, so they are checked first."""
    if len(frame) >= _LENGTHS.size and _LENGTHS.unpack_from(frame) == (target.nbytes, len(frame)):
        with suppress(RuntimeError):
            _CODEC.decode(frame, target)
            return True
    return False


def _ranges(file: str, spans: Sequence[tuple[int, int]]) -> Iterator[bytes]:
    """The bytes from each start to its stop."""
    for (start, stop), data in zip(spans, _fetch(file, spans), strict=True):
        if len(data) != stop - start:
            raise OSError(f"{file} is cut short")
        yield data


def _fetch(file: str, spans: Sequence[tuple[int, int]]) -> Iterator[bytes]:
    if is_url(file):
        starts, stops = map(list, zip(*spans, strict=True))
        for data in filesystem(file).cat_ranges([file] * len(spans), starts, stops):
            if isinstance(data, Exception):
                raise data
            yield data
        return
    with Path(file).open("rb") as opened:
        for start, stop in spans:
            opened.seek(start)
            yield opened.read(max(stop - start, 0))
