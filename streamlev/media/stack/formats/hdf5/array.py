"""The samples of an HDF5 dataset."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from streamlev.arrays import Array, Box, Shape
from streamlev.errors import InputError
from streamlev.media.stack.formats.planes import PlaneArray, PlaneIndex, Planes
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.views import native

# Importing it gives HDF5 the Blosc, LZ4, Zstandard and bitshuffle filters.
with suppress(ImportError):
    import hdf5plugin  # noqa: F401

# HDF5 reads this much at once from a dataset without chunks.
_SIEVE_BYTES = 1 << 16


@dataclass(frozen=True)
class Hdf5Array:
    """A dataset by its file and name. Each read opens the file, so the array can be pickled."""

    path: str
    dataset: str
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    is_sequential: bool
    """Whether it is compressed. h5py decodes in one thread at a time, and nothing is cached."""

    @classmethod
    def of(cls, dataset: Any) -> "Hdf5Array":
        shape, dtype = dataset.shape, native(dataset.dtype)
        chunks = tuple(map(min, dataset.chunks or _rows(shape, dtype), shape))
        is_filtered = dataset.id.get_create_plist().get_nfilters() > 0
        path = str(Path(dataset.file.filename).absolute())
        return cls(path, dataset.name, shape, dtype, chunks, is_filtered)

    def __getitem__(self, box: Box, /) -> Array:
        with decoding(self.path), h5py.File(self.path) as file:
            return np.asarray(file[self.dataset][box], self.dtype)


@dataclass(frozen=True)
class OpenDataset:
    """A dataset that cannot be opened again: its file is in memory, or open for writing."""

    dataset: Any
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    is_sequential: bool

    @classmethod
    def of(cls, dataset: Any) -> "OpenDataset":
        closed = Hdf5Array.of(dataset)
        return cls(dataset, closed.shape, closed.dtype, closed.chunks, closed.is_sequential)

    def __getitem__(self, box: Box, /) -> Array:
        if self.dataset is None:
            raise InputError(
                "other processes cannot read an h5py dataset that is in memory or open for"
                " writing; open its file from the disk with mode 'r'"
            )
        with decoding("the h5py dataset"):
            return np.asarray(self.dataset[box], self.dtype)

    def __getstate__(self) -> dict[str, Any]:
        """Without the dataset. Dask would hide an error that is raised here, so reading fails."""
        return {**vars(self), "dataset": None}


def _rows(shape: Shape, dtype: np.dtype[Any]) -> Shape:
    room = _SIEVE_BYTES // dtype.itemsize
    return tuple(max(room // max(math.prod(shape[a + 1 :]), 1), 1) for a in range(len(shape)))


@dataclass(frozen=True)
class Volumes(PlaneArray):
    """A dataset for each time point and channel. Only `plane_shape` of each is the image.

    Each "plane" is a whole volume, of which HDF5 reads just the chunks that are needed.
    """

    volumes: tuple[Hdf5Array, ...]

    @property
    def chunks(self) -> Shape:
        sides = map(min, self.volumes[0].chunks, self.plane_shape)
        return (*(1,) * len(self.outer_shape), *sides)

    @property
    def is_sequential(self) -> bool:
        return self.volumes[0].is_sequential

    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        for index in indices:
            yield self.volumes[self._plane_number(index)][window].view(self.dtype)
