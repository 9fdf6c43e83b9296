"""A copy of an input in scratch, for one that is too slow to read chunk by chunk."""

from streamlev.arrays import Readable, Shape, bytes_of
from streamlev.engine.scratch.disk import ScratchArray
from streamlev.grid import Grid
from streamlev.storage.checksums import checksum_of


class InputCopy:
    """`array` holds `source` uncompressed, in `tiles`, once each box of `grid` is stored."""

    def __init__(self, source: Readable, grid: Grid, tiles: Shape, folder: str) -> None:
        self._source, self._grid = source, grid
        self.array = ScratchArray(folder, source.shape, tiles, source.dtype, nested=True)

    def store(self, number: int) -> int:
        """Copy one box, and return its `checksum`."""
        box = self._grid.box(number)
        self.array[box] = values = self._source[box]
        return checksum_of([bytes_of(values)])

    def checksum(self, number: int) -> int:
        return checksum_of([bytes_of(self.array[self._grid.box(number)])])
