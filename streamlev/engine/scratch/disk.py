"""Working arrays: uncompressed zarr, written a whole chunk at a time.

A chunk of such an array is its samples in C order. In a local folder they are read and written
directly, which saves zarr's two copies and lets a task read only the part that it needs.
"""

import math
import secrets
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import zarr

from streamlev.arrays import Array, Box, Readable, Shape, extent, whole
from streamlev.errors import StreamlevError
from streamlev.grid import Grid, Position, overlap, within
from streamlev.storage.drafts import drafted
from streamlev.storage.locations import filesystem, is_url


class Working(Readable, Protocol):
    """An array that is written and dropped in whole chunks."""

    def __setitem__(self, box: Box, values: Array, /) -> None: ...

    def drop(self, box: Box, /) -> None: ...


NewArray: TypeAlias = Callable[[Shape, Shape, np.dtype[Any]], Working]
"""Creates an array of this shape, chunks and dtype."""


class Spares:
    """The files of dropped chunks, kept for later chunks to overwrite.

    That takes half the time of making new files, and keeps a video's scratch at one size.
    """

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._files: deque[Path] = deque()

    def keep(self, file: Path) -> None:
        self._files.append(file.rename(f"{self._folder}/spare-{secrets.token_hex(8)}"))

    def take(self) -> Path | None:
        with suppress(IndexError):
            return self._files.pop()
        return None


class ScratchArray:
    """A zarr array at a path or URL. Writing a chunk is atomic."""

    def __init__(
        self,
        location: str,
        shape: Shape,
        chunks: Shape,
        dtype: np.dtype[Any],
        *,
        nested: bool,
        spares: Spares | None = None,
    ) -> None:
        """Create the array, or take over its chunks. `nested` spreads them over folders."""
        self.location, self.shape, self.chunks, self.dtype = location, shape, chunks, dtype
        self._grid = Grid(shape, chunks)
        self._spares = None if is_url(location) else spares
        self._separator = "/" if nested else "."
        with explaining_errors(self.location):
            with suppress(FileNotFoundError):
                filesystem(location).rm_file(f"{location}/zarr.json")
            array = zarr.create_array(
                location if is_url(location) else Path(location),
                shape=shape,
                chunks=chunks,
                dtype=dtype,
                compressors=None,
                chunk_key_encoding={"name": "default", "separator": "/" if nested else "."},
                config={"write_empty_chunks": True},
            )
        self._remote = array if is_url(location) else None

    def __getitem__(self, box: Box) -> Array:
        out = np.empty(extent(box), self.dtype)
        self.read_into(out, box)
        return out

    def read_into(self, out: Array, box: Box) -> None:
        with explaining_errors(self.location):
            if self._remote is not None:
                out[...] = self._remote[box]
                return
            for position in self._grid.touching(box):
                chunk = self._grid.box_at(position)
                part = overlap(box, chunk)
                self._read_part(position, within(part, chunk), out[within(part, box)])

    def __setitem__(self, box: Box, values: Array) -> None:
        """`box` must be made of whole chunks."""
        with explaining_errors(self.location):
            if self._remote is not None:
                self._remote[box] = values
                return
            for position in self._grid.touching(box):
                self._write_chunk(position, values[within(self._grid.box_at(position), box)])

    def drop(self, box: Box) -> None:
        """Delete the chunks of `box`."""
        files = filesystem(self.location)
        for position in self._grid.touching(box):
            with suppress(FileNotFoundError):
                if self._spares:
                    self._spares.keep(Path(self._file(position)))
                else:
                    files.rm_file(self._file(position))

    def _file(self, position: Position) -> str:
        return self._separator.join([f"{self.location}/c", *map(str, position)])

    def _read_part(self, position: Position, part: Box, out: Array) -> None:
        first, stop = flat_span(part, self.chunks)
        direct = stop - first == out.size and out.flags.c_contiguous
        span = out if direct else np.empty(stop - first, self.dtype)
        with open(self._file(position), "rb") as file:  # noqa: PTH123 (Path is slow in this loop)
            file.seek(first * out.itemsize)
            if file.readinto(span.data.cast("B")) != span.nbytes:
                raise OSError(f"{file.name} is cut short")
        if not direct:
            out[...] = from_span(span, out.shape, self.chunks)

    def _write_chunk(self, position: Position, values: Array) -> None:
        file = Path(self._file(position))
        if self._separator == "/":
            # Not `parents=True`: a task that outlives its job must not bring scratch back.
            for folder in reversed(file.parents[: len(position)]):
                folder.mkdir(exist_ok=True)
        samples = np.ascontiguousarray(padded(values, self.chunks), self.dtype)
        spare = self._spares.take() if self._spares else None
        with drafted(file, spare) as draft, draft.open("r+b" if spare else "wb") as opened:
            opened.write(samples.data.cast("B"))
            opened.truncate()


@contextmanager
def explaining_errors(location: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StreamlevError(
            f"cannot use scratch at {location}: {error.strerror or error};"
            " run the same command again, or choose another folder with --scratch"
        ) from error


def flat_span(box: Box, shape: Shape) -> tuple[int, int]:
    """Where `box` starts and stops in a flattened array of `shape`."""
    first = last = 0
    for side, size in zip(box, shape, strict=True):
        first, last = first * size + side.start, last * size + side.stop - 1
    return first, last + 1


def from_span(span: Array, sides: Shape, shape: Shape) -> Array:
    """A view of the box with these `sides`, given its `flat_span` of an array of `shape`."""
    strides = [math.prod(shape[axis + 1 :]) * span.itemsize for axis in range(len(shape))]
    return np.ndarray(sides, span.dtype, span, strides=strides)


class FrameRange:
    """A run of an array's first axis, as an array of its own."""

    def __init__(self, array: Readable, frames: range) -> None:
        self._array, self._start = array, frames.start
        self.shape = (len(frames), *array.shape[1:])
        self.dtype, self.chunks = array.dtype, array.chunks

    def __getitem__(self, box: Box) -> Array:
        return self._array[(slice(box[0].start + self._start, box[0].stop + self._start), *box[1:])]


def padded(values: Array, chunks: Shape) -> Array:
    """zarr stores a chunk at its full size, even at the end of an array."""
    if values.shape == chunks:
        return values
    full = np.zeros(chunks, values.dtype)
    full[whole(values.shape)] = values
    return full
