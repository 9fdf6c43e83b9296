"""One zarr array, read and written by boxes."""

import math
import operator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import BloscCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.errors import InputError
from streamlev.grid import pieces
from streamlev.media.locations import filesystem, is_url
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.views import native

AnyZarr: TypeAlias = "zarr.Array[Any]"

_BLOSC_LENGTH = slice(12, 16)


def store_at(location: str, *, read_only: bool) -> Store:
    if not is_url(location):
        return LocalStore(location, read_only=read_only)
    filesystem(location)  # Names the extra, if one is missing.
    options = {"use_listings_cache": False}
    return FsspecStore.from_url(location, storage_options=options, read_only=read_only)


def write_group(location: str, zarr_format: int, attributes: dict[str, Any]) -> None:
    store = store_at(location, read_only=False)
    zarr.create_group(store, zarr_format=2 if zarr_format == 2 else 3, attributes=attributes)


class _WholeBloscChunks(WrapperStore[Store]):
    """Older numcodecs reads past the end of a truncated Blosc chunk, and returns garbage."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        chunk = await super().get(key, prototype, byte_range)
        if chunk is not None and byte_range is None:
            stated = int.from_bytes(chunk[_BLOSC_LENGTH].to_bytes(), "little")
            if not _BLOSC_LENGTH.stop <= stated <= len(chunk):
                raise ValueError("it is truncated or damaged")
        return chunk


def _rehomed(array: AnyZarr, path: StorePath, **config: Any) -> AnyZarr:
    return zarr.Array(zarr.AsyncArray(array.metadata, path, config=config))  # type: ignore[call-overload]


class ZarrArray:
    """A zarr array whose errors name the chunk."""

    def __init__(self, array: AnyZarr, name: str) -> None:
        self._name = name
        self.shape: Shape = array.shape
        self.dtype = native(array.dtype)
        self.chunks: Shape = tuple(map(min, array.chunks, array.shape))
        last = array.compressors[-1] if array.compressors else None
        is_blosc = isinstance(last, BloscCodec) or getattr(last, "codec_id", None) == "blosc"
        if is_blosc and array.shards is None:
            array = _rehomed(array, StorePath(_WholeBloscChunks(array.store), array.path))
        self._array = array

    def __getitem__(self, box: Box, /) -> Array:
        try:
            with decoding(self._name):
                return np.ascontiguousarray(self._array[box], self.dtype)
        except InputError:
            self._blame_chunk(box)
            raise

    def _blame_chunk(self, box: Box) -> None:
        array, unit = self._array, self._array.shards or self._array.chunks
        for piece, _ in pieces(box, unit):
            corner = tuple(side.start for side in piece)
            key = array.metadata.encode_chunk_key(tuple(map(operator.floordiv, corner, unit)))
            with decoding(f"{self._name}: chunk {key}, at {corner},"):
                array[piece]


@dataclass(frozen=True)
class Chunking:
    chunks: Shape
    shards: Shape | None = None

    @property
    def unit(self) -> Shape:
        """What one file holds."""
        return self.shards or self.chunks

    def within(self, shape: Shape) -> "Chunking":
        """No larger than an array of `shape` needs."""
        chunks = tuple(map(min, self.chunks, shape))
        if self.shards is None:
            return Chunking(chunks)
        sides = zip(self.shards, chunks, shape, strict=True)
        return Chunking(chunks, tuple(math.ceil(min(s, n) / c) * c for s, c, n in sides))


class NewArray:
    """An array at `location`. Its metadata come last, so it does not exist until it is whole."""

    def __init__(
        self,
        location: str,
        like: Readable,
        chunking: Chunking,
        zarr_format: int,
        dimension_names: list[str],
        attributes: dict[str, Any] | None = None,
        *,
        fill_value: float | None = 0,
    ) -> None:
        chunking = chunking.within(like.shape)
        self._options: dict[str, Any] = {
            "shape": like.shape,
            "dtype": like.dtype,
            "chunks": chunking.chunks,
            "fill_value": None if fill_value is None else like.dtype.type(fill_value),
            "zarr_format": zarr_format,
            "attributes": attributes,
        }
        # LZ4 is the one codec that every viewer reads and that keeps up with the leveling.
        if zarr_format == 2:
            self._options["compressors"] = {
                "id": "blosc",
                "cname": "lz4",
                "clevel": 5,
                "shuffle": 1,
            }
            self._options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        else:
            self._options["compressors"] = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
            self._options |= {"shards": chunking.shards, "dimension_names": dimension_names}
        self.location = location
        self._store = store_at(location, read_only=False)
        draft = zarr.create_array({}, **self._options)
        # Looking for empty chunks costs more than writing them.
        self._array = _rehomed(draft, StorePath(self._store), write_empty_chunks=True)
        self.chunks: Shape = self._array.shards or self._array.chunks

    def __setitem__(self, box: Box, block: Array, /) -> None:
        self._array[box] = block

    def finish(self) -> ZarrArray:
        return ZarrArray(zarr.create_array(self._store, **self._options), self.location)
