"""An array stored uncompressed in a file, as in npy, MRC and most TIFF."""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Shape, bytes_of, extent
from streamlev.errors import InputError
from streamlev.grid import contiguous_run
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.views import native
from streamlev.storage.checksums import checksum_of

# Less than this is not worth a system call of its own.
_LEAST_RUN_BYTES = 1 << 14


def run_shape(shape: Shape, dtype: np.dtype[Any]) -> Shape:
    """The smallest box of an uncompressed array that is worth reading or writing by itself."""
    return contiguous_run(shape, _LEAST_RUN_BYTES // dtype.itemsize)


@dataclass(frozen=True)
class RawArray:
    """Samples in C order from `offset` on.

    The file is read and written, never mapped: mapped pages count as resident memory, and a full
    disk or a shortened file then kills the process rather than raising an error.
    """

    path: str
    offset: int
    shape: Shape
    stored: np.dtype[Any]

    @property
    def dtype(self) -> np.dtype[Any]:
        return native(self.stored)

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.stored.itemsize

    @property
    def chunks(self) -> Shape:
        return run_shape(self.shape, self.stored)

    def checked(self) -> "RawArray":
        """This array, if its file is long enough."""
        size = Path(self.path).stat().st_size
        if size < self.end:
            raise self._truncated(size)
        return self

    def __getitem__(self, box: Box, /) -> Array:
        block = np.empty(extent(box), self.stored)
        with decoding(self.path), Path(self.path).open("rb") as file:
            for position, run in self._runs(box, block):
                file.seek(position)
                if (count := file.readinto(run)) < len(run):
                    raise self._truncated(position + count)
        return block if self.stored.isnative else block.byteswap(inplace=True).view(self.dtype)

    def write(self, box: Box, block: Array, /) -> int:
        block = np.ascontiguousarray(block, self.stored)
        with Path(self.path).open("r+b") as file:
            for position, run in self._runs(box, block):
                file.seek(position)
                file.write(run)
            # A disk that is full may say so only now.
            file.flush()
            os.fsync(file.fileno())
        return checksum_of([bytes_of(block)])

    def checksum(self, box: Box, /) -> int:
        return checksum_of([bytes_of(self[box].astype(self.stored, copy=False))])

    def _runs(self, box: Box, block: Array) -> Iterator[tuple[int, memoryview]]:
        """The stretches of `block` that are unbroken in the file, each with its position."""
        if not block.size:
            return
        cut = [axis for axis, size in enumerate(self.shape) if block.shape[axis] != size]
        outer = cut[-1] if cut else 0
        strides = [
            math.prod(self.shape[axis + 1 :]) * self.stored.itemsize for axis in range(block.ndim)
        ]
        first = self.offset + sum(s.start * stride for s, stride in zip(box, strides, strict=True))
        steps = [range(0, block.shape[a] * strides[a], strides[a]) for a in range(outer)]
        data = bytes_of(block)
        length = len(data) // math.prod(block.shape[:outer])
        for number, offsets in enumerate(itertools.product(*steps)):
            yield first + sum(offsets), data[number * length : (number + 1) * length]

    def _truncated(self, size: int) -> InputError:
        first_lost = max(size - self.offset, 0) // self.stored.itemsize
        index = tuple(map(int, np.unravel_index(first_lost, self.shape)))
        return InputError(
            f"{self.path} is truncated: it ends at byte {size} of {self.end}, in sample {index};"
            " copy it again"
        )
