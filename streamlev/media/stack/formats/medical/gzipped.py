"""Arrays in a gzip stream, as in `.nii.gz` and most NRRD files."""

import gzip
import math
import threading
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import numpy as np

from streamlev.arrays import Box, Shape
from streamlev.errors import InputError
from streamlev.media.stack.formats.planes import PlaneArray, PlaneIndex, Planes
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.views import native
from streamlev.media.stack.writer import StackWriter
from streamlev.storage.drafts import new_draft

_GZIP_FORMAT = zlib.MAX_WBITS | 16
_BEST_DEFLATE_RATIO = 1032
_READ_BYTES = 1 << 14
_BLOCK_BYTES = 1 << 20
# A checkpoint takes about 55 kB.
_MOST_CHECKPOINTS = 256
# Higher levels take several times as long, and save a few percent on images.
_LEVEL = 1


def open_gzipped(
    path: str, start: int, offset: int, shape: Shape, stored: np.dtype[Any], axes: str
) -> "GzipArray":
    """The array at `offset` in the data that the gzip stream at `start` of the file holds."""
    plane_ndim = len(axes) - axes.index("Y") if "Y" in axes else min(len(axes), 2)
    array = GzipArray(path, shape, native(stored), plane_ndim, start, offset, stored)
    if array.end > (Path(path).stat().st_size - start) * _BEST_DEFLATE_RATIO:
        raise _truncated(path)
    return array


@dataclass(frozen=True)
class GzipArray(PlaneArray):
    """Planes that are read in order are decoded once. Others are decoded from a checkpoint."""

    start: int
    offset: int
    stored: np.dtype[Any]
    is_sequential: ClassVar[bool] = True

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.stored.itemsize

    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        height, *row_shape = self.plane_shape
        rows, row_bytes = window[0], math.prod(row_shape) * self.stored.itemsize
        status = Path(self.path).stat()
        version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        stream = _shared_stream(self.path, self.start, self.end, version)
        with stream.lock, Path(self.path).open("rb", buffering=0) as file:
            for index in indices:
                row = self._plane_number(index) * height + rows.start
                position = self.offset + row * row_bytes
                data = stream.read(file, position, (rows.stop - rows.start) * row_bytes)
                yield np.frombuffer(data, self.stored).reshape(-1, *row_shape)[:, *window[1:]]


@dataclass
class _Cursor:
    """A decoder that has taken the file up to `file_offset`, and given `position` bytes."""

    file_offset: int
    position: int
    decoder: Any

    def copy(self) -> "_Cursor":
        return replace(self, decoder=self.decoder.copy())

    def decode(self, file: BinaryIO, most: int) -> bytes:
        """Up to `most` further bytes, and possibly none."""
        if self.decoder.eof:
            # A gzip file may be several streams, one after another.
            self.file_offset -= len(self.decoder.unused_data)
            self.decoder = zlib.decompressobj(_GZIP_FORMAT)
        if not (coded := self.decoder.unconsumed_tail):
            file.seek(self.file_offset)
            coded = file.read(_READ_BYTES)
            self.file_offset += len(coded)
        data: bytes = self.decoder.decompress(coded, most)
        if not coded and not data:
            raise _truncated(file.name)
        self.position += len(data)
        return data


class _SeekableStream:
    """Random access to gzip data, through copies of the decoder that are taken as it goes.

    Unlike an index that is built beforehand, these checkpoints cost no pass over the file.
    indexed_gzip takes about twice as long, whether planes are read in order or at random.
    """

    def __init__(self, start: int, end: int) -> None:
        self.lock = threading.Lock()
        self._end = end
        self._interval = max(end // _MOST_CHECKPOINTS, _BLOCK_BYTES)
        self._checkpoints = [_Cursor(start, 0, zlib.decompressobj(_GZIP_FORMAT))]
        self._last: _Cursor | None = None

    def read(self, file: BinaryIO, position: int, length: int) -> bytearray:
        nearest = self._checkpoints[min(position // self._interval, len(self._checkpoints) - 1)]
        # A read that is interrupted must not leave its cursor to the next one.
        cursor, self._last = self._last, None
        if cursor is None or not nearest.position <= cursor.position <= position:
            cursor = nearest.copy()
        while cursor.position < position:
            self._advance(cursor, file, position)
        data = bytearray()
        while len(data) < length:
            data += self._advance(cursor, file, position + length)
        # zlib tests the checksum when it comes to the end of the stream.
        while cursor.position >= self._end and not cursor.decoder.eof:
            cursor.decode(file, _BLOCK_BYTES)
        self._last = cursor
        return data

    def _advance(self, cursor: _Cursor, file: BinaryIO, stop: int) -> bytes:
        due = len(self._checkpoints) * self._interval
        data = cursor.decode(file, min(min(stop, due) - cursor.position, _BLOCK_BYTES))
        if cursor.position == due:
            self._checkpoints.append(cursor.copy())
        return data


@lru_cache(maxsize=4)
def _shared_stream(path: str, start: int, end: int, version: object) -> _SeekableStream:
    """One for all of a process's tasks, each of which may hold its own copy of the array."""
    return _SeekableStream(start, end)


def _truncated(path: str) -> InputError:
    return InputError(f"{path} is truncated: its compressed data end early; copy it again")


class HeaderAndSamples(StackWriter):
    """A header and then the samples, compressed from some offset on if `rewrites_samples`.

    Tasks write in any order, and many readers take only one gzip stream. So the samples are
    written raw, and then compressed towards the start of the same file.
    """

    _stored: np.dtype[Any]

    @property
    def certain_bytes(self) -> int:
        return math.prod(self.stack.array.shape) * self._stored.itemsize

    def _raw_sink(
        self, location: str, plain: bytes, zipped: bytes, stored: np.dtype[Any]
    ) -> RawArray:
        """The header is `plain`, which is never compressed, and then `zipped`."""
        offset = len(plain) + len(zipped)
        if self.rewrites_samples:
            # Data that do not compress grow a little, and must not overtake those still to be read.
            offset += (offset + self.certain_bytes) // 512 + _READ_BYTES
        sink = RawArray(location, offset, self.stack.array.shape, stored)
        with (draft := new_draft(Path(location).parent)).open("wb") as file:
            file.write(plain + zipped)
            file.truncate(sink.end)
        self._layout = len(plain), zipped, offset
        return self._place(draft, sink)

    def finish(self, location: str, measured: list[Any]) -> None:
        if not self.rewrites_samples:
            return
        gzip_start, zipped, offset = self._layout
        with Path(location).open("rb") as raw, Path(location).open("r+b") as file:
            raw.seek(offset)
            file.seek(gzip_start)
            with gzip.GzipFile("", "wb", _LEVEL, file, mtime=0) as stream:
                stream.write(zipped)
                while block := raw.read(_BLOCK_BYTES):
                    stream.write(block)
            file.truncate()
