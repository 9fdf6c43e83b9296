"""Working arrays in zarr's memory store, for a window that is small enough to skip the disk."""

from typing import Any

import numpy as np
import zarr
from zarr.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.engine.scratch.disk import padded
from streamlev.grid import Grid, Position, overlap, within
from streamlev.morphology.support.layout import read_only


class ResidentArray:
    """A `ScratchArray` for the threads of one process, which copies as little as it can."""

    def __init__(self, shape: Shape, chunks: Shape, dtype: np.dtype[Any]) -> None:
        self.shape, self.chunks, self.dtype = shape, chunks, dtype
        self._grid = Grid(shape, chunks)
        self._stored: dict[str, Any] = {}
        self.zarr = zarr.create_array(
            MemoryStore(self._stored), shape=shape, chunks=chunks, dtype=dtype, compressors=None
        )

    def __getitem__(self, box: Box) -> Array:
        """A box inside one chunk is a read-only view of it."""
        positions = list(self._grid.touching(box))
        if len(positions) == 1:
            return self._part(positions[0], box)
        out = np.empty(extent(box), self.dtype)
        for position in positions:
            part = overlap(box, self._grid.box_at(position))
            out[within(part, box)] = self._part(position, part)
        return out

    def __setitem__(self, box: Box, values: Array) -> None:
        """`box` must be made of whole chunks. `values` is kept, so the caller must let go of it."""
        for position in self._grid.touching(box):
            chunk = padded(values[within(self._grid.box_at(position), box)], self.chunks)
            stored = np.ascontiguousarray(chunk, self.dtype).reshape(-1).view(np.uint8)
            self._stored[self._key(position)] = Buffer.from_array_like(stored)

    def drop(self, box: Box) -> None:
        for position in self._grid.touching(box):
            self._stored.pop(self._key(position), None)

    def _part(self, position: Position, box: Box) -> Array:
        chunk = self._stored[self._key(position)].as_array_like().view(self.dtype)
        return read_only(chunk.reshape(self.chunks)[within(box, self._grid.box_at(position))])

    def _key(self, position: Position) -> str:
        return self.zarr.metadata.encode_chunk_key(position)
