"""Arrays that a Python caller passes as a source: NumPy, zarr, Dask and xarray."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series, letters_for
from streamlev.media.stack.formats.zarr import dataset
from streamlev.media.stack.formats.zarr.read import (
    ZarrLayout,
    open_plain,
    open_zarr,
    stored_location,
)
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import UNLABELLED, Stack
from streamlev.media.stack.views import InMemory, native


@dataclass(frozen=True)
class _LazyArray:
    """A Dask array, or an xarray variable that reads its file on demand."""

    array: Any
    chunks: Shape

    @property
    def shape(self) -> Shape:
        return tuple(map(int, self.array.shape))

    @property
    def dtype(self) -> np.dtype[Any]:
        return native(self.array.dtype)

    def __getitem__(self, box: Box, /) -> Array:
        # This runs inside a task, whose thread and memory are all that it may use.
        block = np.asarray(self.array[box].compute(scheduler="synchronous"))
        if not np.can_cast(block.dtype, self.dtype):
            raise InputError(
                f"the Dask array declares {self.dtype} and computes {block.dtype};"
                " give it the right dtype"
            )
        return np.array(block, self.dtype, order="C")


def open_array(source: Any, series: int | str | None) -> Stack:
    """Dask and xarray are recognized by their attributes, so that neither need be imported."""
    if location := stored_location(source):
        return open_zarr(location, series)
    if hasattr(source, "data_vars"):
        names = [name for name, variable in source.data_vars.items() if variable.ndim > 1]
        if not names:
            raise InputError("the xarray dataset has no variable with two or more dimensions")
        index, notes = choose_series("the xarray dataset", list(map(str, names)), series)
        return _open_xarray(source[names[index]]).warn(*notes)
    if isinstance(source, zarr.Array):
        with decoding("the zarr array"):
            stack = open_plain(source, "the zarr array")
    elif hasattr(source, "coords") and hasattr(source, "dims"):
        stack = _open_xarray(source)
    elif hasattr(source, "chunksize"):
        stack = Stack(_dask_array(source), UNLABELLED * source.ndim, name="the Dask array")
    else:
        raise InputError(
            "a stack is a path or a NumPy, zarr, Dask, xarray or h5py array,"
            f" not {type(source).__name__}"
        )
    choose_series(stack.name, [""], series)
    return stack


def _dask_array(source: Any) -> Readable:
    if np.isnan(source.shape).any():
        raise InputError("the Dask array's shape is unknown; call compute_chunk_sizes() first")
    return _LazyArray(source, tuple(map(int, source.chunksize)))


def _open_xarray(source: Any) -> Stack:
    name = "the xarray array"
    if source.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {source.dtype}, and only real numbers can be leveled")
    stored = source.encoding.get("preferred_chunks", {})
    if source.chunks:
        array = _dask_array(source.data)
    elif stored or source.encoding.get("source"):
        chunks = tuple(min(stored.get(dim, 1), size) for dim, size in source.sizes.items())
        array = _LazyArray(source.variable, chunks)
    else:
        array = InMemory(source.values)
    names = tuple(map(str, source.dims))
    axes = letters_for(names, [None] * len(names))
    with decoding(name):
        around = dataset.open_coordinates(source)
        layout = ZarrLayout(axes, names, None, 3, dataset=around)
        stack = Stack(array, axes, layout=layout, name=name)
        stack = dataset.with_attributes(stack, dataset.as_json(source.attrs))
        return dataset.with_coordinates(stack, names, around)
