"""Reading chunks with their halos from a compressed input, without decoding it many times over.

A halo is thin, but to read it in place, every input chunk that it touches must be decoded whole.
So one pass first stores each chunk's *margins*: the outer layers that its neighbours will read.
"""

import itertools
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.engine.scratch.packs import Packs
from streamlev.grid import Grid, overlap, within


class WithMargins:
    """`source`, read from scratch wherever a box meets only the margins of a chunk."""

    def __init__(self, source: Readable, grid: Grid, widths: Shape, folder: str) -> None:
        self._source, self._grid, self._widths = source, grid, widths
        self._packs = Packs(folder)
        self._packs.make_folders(len(grid))
        self.shape, self.chunks = source.shape, source.chunks
        self.dtype: np.dtype[Any] = source.dtype

    def store(self, number: int) -> int:
        """Store a chunk's margins, and return their `checksum`."""
        chunk = self._grid.box(number)
        values, (_, margins) = self._source[chunk], self._split(chunk)
        return self._packs.write(number, [values[within(margin, chunk)] for margin in margins])

    def checksum(self, number: int) -> int:
        return self._packs.checksum(number)

    def __getitem__(self, box: Box, /) -> Array:
        values = np.empty(extent(box), self.dtype)
        for number in map(self._grid.number, self._grid.touching(box)):
            chunk = self._grid.box(number)
            middle, margins = self._split(chunk)
            if _has_samples(overlap(middle, box)):
                part = overlap(chunk, box)
                values[within(part, box)] = self._source[part]
                continue
            wanted = {n: m for n, m in enumerate(margins) if _has_samples(overlap(m, box))}
            stored = {n: np.empty(extent(margin), self.dtype) for n, margin in wanted.items()}
            self._packs.read(number, stored)
            for n, margin in wanted.items():
                part = overlap(margin, box)
                values[within(part, box)] = stored[n][within(part, margin)]
        return values

    def _split(self, chunk: Box) -> tuple[Box, list[Box]]:
        """A chunk's middle, and the up to 26 boxes around that."""
        thirds = []
        for side, width, size in zip(chunk, self._widths, self.shape, strict=True):
            low = min(side.start + width * (side.start > 0), side.stop)
            high = max(side.stop - width * (side.stop < size), low)
            thirds.append((slice(side.start, low), slice(low, high), slice(high, side.stop)))
        middle = tuple(third[1] for third in thirds)
        boxes = itertools.product(*([s for s in third if s.start < s.stop] for third in thirds))
        return middle, [box for box in boxes if box != middle]


def _has_samples(box: Box) -> bool:
    return min(extent(box)) > 0
