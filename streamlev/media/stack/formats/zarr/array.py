"""One zarr array, read and written by boxes."""

import math
import operator
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import imagecodecs
import numpy as np
import zarr
from numcodecs import Blosc
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import BloscCodec, BytesCodec, ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.errors import InputError
from streamlev.grid import cells, pieces
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.views import native
from streamlev.storage.checksums import checksum_of, contents
from streamlev.storage.claims import discard
from streamlev.storage.drafts import flush, new_draft, publish
from streamlev.storage.locations import filesystem, for_each, is_url
from streamlev.storage.names import MARK

AnyZarr: TypeAlias = "zarr.Array[Any]"

# LZ4 is the one codec that every viewer reads and that keeps up with the leveling.
_BLOSC = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)
_BLOSC_LENGTH = slice(12, 16)


def store_at(location: str, *, read_only: bool) -> Store:
    if not is_url(location):
        return LocalStore(location, read_only=read_only)
    filesystem(location)  # Names the extra, if one is missing.
    options = {"use_listings_cache": False}
    return FsspecStore.from_url(location, storage_options=options, read_only=read_only)


def write_group(location: str, zarr_format: int, attributes: dict[str, Any]) -> None:
    files: dict[str, Buffer] = {}
    zarr.create_group(files, zarr_format=2 if zarr_format == 2 else 3, attributes=attributes)
    _write_metadata(location, files)


def _write_metadata(location: str, files: dict[str, Buffer]) -> None:
    """zarr itself would refuse a node that a stopped run has written, or delete its chunks."""
    if not is_url(location):
        Path(location).mkdir(parents=True, exist_ok=True)
    # In format 2, a node exists as soon as its other file does.
    for name in sorted(files, key=lambda name: name != ".zattrs"):
        filesystem(location).pipe_file(f"{location}/{name}", files[name].to_bytes())


class _WholeBloscChunks(WrapperStore[Store]):
    """Older numcodecs reads past the end of a truncated Blosc chunk, and returns garbage."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        chunk = await super().get(key, prototype, byte_range)
        if chunk is not None and byte_range is None:
            _check_blosc(chunk[: _BLOSC_LENGTH.stop].to_bytes(), len(chunk))
        return chunk


def _check_blosc(start: bytes, length: int) -> None:
    if not _BLOSC_LENGTH.stop <= int.from_bytes(start[_BLOSC_LENGTH], "little") <= length:
        raise ValueError("it is truncated or damaged")


def _plain_codec(array: AnyZarr) -> str | None:
    """The one codec of a local array whose files are its chunks in C order, compressed; or None."""
    if not isinstance(array.store, LocalStore) or array.shards or array.filters:
        return None
    if array.metadata.zarr_format == 2:
        is_plain = array.order == "C"
        names = [getattr(codec, "codec_id", None) for codec in array.compressors]
    else:
        is_plain = array.serializer in (BytesCodec(endian=sys.byteorder), BytesCodec(endian=None))
        names = [{BloscCodec: "blosc", ZstdCodec: "zstd"}.get(type(c)) for c in array.compressors]
    return (
        names[0] if is_plain and array.dtype.isnative and names in (["blosc"], ["zstd"]) else None
    )


def _decode(codec: str, data: bytes, chunk: Array) -> None:
    if codec == "blosc":
        _check_blosc(data, len(data))
    decode = imagecodecs.blosc_decode if codec == "blosc" else imagecodecs.zstd_decode
    if len(decode(data, out=chunk.data.cast("B"))) != chunk.nbytes:
        raise ValueError("it is truncated or damaged")


def _rehomed(array: AnyZarr, path: StorePath, **config: Any) -> AnyZarr:
    return zarr.Array(zarr.AsyncArray(array.metadata, path, config=config))  # type: ignore[call-overload]


class ZarrArray:
    """A zarr array whose errors name the chunk."""

    def __init__(self, array: AnyZarr, name: str) -> None:
        self._name = name
        self.shape: Shape = array.shape
        self.dtype = native(array.dtype)
        self.chunks: Shape = tuple(map(min, array.chunks, array.shape))
        self._codec = _plain_codec(array)
        self._folder = (
            Path(array.store.root, array.path) if isinstance(array.store, LocalStore) else None
        )
        last = array.compressors[-1] if array.compressors else None
        is_blosc = isinstance(last, BloscCodec) or getattr(last, "codec_id", None) == "blosc"
        if is_blosc and array.shards is None:
            array = _rehomed(array, StorePath(_WholeBloscChunks(array.store), array.path))
        self._array = array

    def __getitem__(self, box: Box, /) -> Array:
        if self._codec is not None:
            return self._read_files(box, self._codec)
        try:
            with decoding(self._name):
                return np.ascontiguousarray(self._array[box], self.dtype)
        except InputError:
            self._blame_chunk(box)
            raise

    def _read_files(self, box: Box, codec: str) -> Array:
        """Decode the chunks here: zarr takes 1.2 to 2 times the CPU time, and zarrs 1.1 to 1.5."""
        array, block = self._array, np.empty(extent(box), self.dtype)
        chunk = np.empty(array.chunks, self.dtype)
        for index, in_chunk, in_box in cells(box, array.chunks):
            key, corner = (
                array.metadata.encode_chunk_key(index),
                tuple(map(operator.mul, index, array.chunks)),
            )
            with decoding(f"{self._name}: chunk {key}, at {corner},"):
                try:
                    data = Path(str(self._folder), key).read_bytes()
                except (FileNotFoundError, NotADirectoryError):
                    block[in_box] = 0 if array.fill_value is None else array.fill_value
                    continue
                _decode(codec, data, chunk)
            block[in_box] = chunk[in_chunk]
        return block

    def _blame_chunk(self, box: Box) -> None:
        array, unit = self._array, self._array.shards or self._array.chunks
        for piece, _ in pieces(box, unit):
            corner = tuple(side.start for side in piece)
            with decoding(f"{self._name}: chunk {_key_of(array, piece)}, at {corner},"):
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
        if zarr_format == 2:
            self._options["compressors"] = _BLOSC.get_config()
            self._options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        else:
            self._options["compressors"] = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
            self._options |= {"shards": chunking.shards, "dimension_names": dimension_names}
        self.location, self.shape = location, like.shape
        self._drafts = None if is_url(location) else Path(location, f"{MARK}-drafts")
        if self._drafts:
            self._drafts.mkdir(parents=True, exist_ok=True)
        blank = zarr.create_array({}, **self._options)
        # Looking for empty chunks costs more than writing them.
        store = StorePath(store_at(location, read_only=False))
        self._array = _rehomed(blank, store, write_empty_chunks=True)
        self.chunks: Shape = blank.shards or blank.chunks

    def write(self, box: Box, block: Array, /) -> int:
        """`box` is made of whole files. Each appears only once it is whole and on the disk."""
        checksum, objects, drafts = 0, {}, {}
        for piece, in_box in pieces(box, self.chunks):
            data, key = self._encode(piece, block[in_box]), self._key(piece)
            checksum = checksum_of([data], checksum)
            if self._drafts is None:
                objects[f"{self.location}/{key}"] = data
            else:
                drafts[key] = draft = new_draft(self._drafts)
                draft.write_bytes(data)
        if objects:
            filesystem(self.location).pipe(objects)
        # A disk commits many waiting files at once.
        for_each(flush, drafts.values())
        for key, draft in drafts.items():
            # Not `parents=True`: a task that outlives its job must not bring the array back.
            for folder in reversed(Path(key).parents[:-1]):
                Path(self.location, folder).mkdir(exist_ok=True)
            publish(draft, Path(self.location, key))
        return checksum

    def checksum(self, box: Box, /) -> int:
        keys = (self._key(piece) for piece, _ in pieces(box, self.chunks))
        return checksum_of(contents(f"{self.location}/{key}" for key in keys))

    def holds(self, piece: Box) -> bool:
        """Whether the file with this box has been written."""
        return bool(filesystem(self.location).isfile(f"{self.location}/{self._key(piece)}"))

    def finish(self) -> ZarrArray:
        if self._drafts:
            discard(self._drafts)
        files: dict[str, Buffer] = {}
        zarr.create_array(files, **self._options)
        _write_metadata(self.location, files)
        return ZarrArray(self._array, self.location)

    def _key(self, piece: Box) -> str:
        return _key_of(self._array, piece)

    def _encode(self, piece: Box, values: Array) -> bytes:
        """The bytes of one file."""
        if self._array.shards is None and values.shape == self.chunks and sys.byteorder == "little":
            return bytes(_BLOSC.encode(np.ascontiguousarray(values, self._array.dtype)))
        files: dict[str, Buffer] = {}
        _rehomed(self._array, StorePath(MemoryStore(files)), write_empty_chunks=True)[piece] = (
            values
        )
        return files[self._key(piece)].to_bytes()


def _key_of(array: AnyZarr, piece: Box) -> str:
    sides = zip(piece, array.shards or array.chunks, strict=True)
    return array.metadata.encode_chunk_key(tuple(side.start // size for side, size in sides))
