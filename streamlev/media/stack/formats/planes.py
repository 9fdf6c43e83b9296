"""An array that a library decodes one plane at a time."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.media.stack.library_errors import decoding

PlaneIndex: TypeAlias = tuple[int, ...]
Planes: TypeAlias = Generator[Array, None, None]


@dataclass(frozen=True)
class PlaneArray(ABC):
    """The last `plane_ndim` axes make a plane.

    Each read opens the file anew. With no open file to share, the array can be pickled, and read
    from several threads.
    """

    path: str
    shape: Shape
    dtype: np.dtype[Any]
    plane_ndim: int

    @property
    def outer_shape(self) -> Shape:
        return self.shape[: -self.plane_ndim]

    @property
    def plane_shape(self) -> Shape:
        return self.shape[-self.plane_ndim :]

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.outer_shape) + self.plane_shape

    def __getitem__(self, box: Box, /) -> Array:
        outer, window = box[: -self.plane_ndim], box[-self.plane_ndim :]
        indices = list(itertools.product(*(range(side.start, side.stop) for side in outer)))
        block = np.empty((len(indices), *extent(window)), self.dtype)
        if block.size:
            with decoding(self.path), closing(self._read(indices, window)) as planes:
                for slot, plane in zip(block, planes, strict=True):
                    slot[...] = plane.reshape(slot.shape)
        return block.reshape(extent(box))

    def _plane_number(self, index: PlaneIndex) -> int:
        return int(np.ravel_multi_index(index, self.outer_shape)) if index else 0

    @abstractmethod
    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        """The part `window` of each of these planes, in order."""
