"""Arrays that a Python caller passes as a source: zarr, Dask and xarray."""

from typing import Any

import zarr

from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.formats.dask_arrays import open_dask
from streamlev.media.stack.formats.xarrays import is_xarray, open_xarray
from streamlev.media.stack.formats.zarr.read import (
    open_plain,
    open_zarr,
    stored_location,
)
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import Stack


def open_array(source: Any, series: int | str | None) -> Stack:
    """Dask and xarray are recognized by their attributes, as importing them is slow."""
    if location := stored_location(source):
        return open_zarr(location, series)
    if hasattr(source, "data_vars"):
        names = [name for name, variable in source.data_vars.items() if variable.ndim > 1]
        if not names:
            raise InputError("the xarray dataset has no variable with two or more dimensions")
        index, notes = choose_series("the xarray dataset", list(map(str, names)), series)
        return open_xarray(source[names[index]]).warn(*notes)
    if isinstance(source, zarr.Array):
        with decoding("the zarr array"):
            stack = open_plain(source, "the zarr array")
    elif is_xarray(source):
        stack = open_xarray(source)
    elif hasattr(source, "chunksize"):
        stack = open_dask(source)
    elif callable(source):
        raise InputError("a function is no stack; as a marker, give Marker(function, reach=...)")
    else:
        raise InputError(
            "a stack is a path or a NumPy, zarr, Dask, xarray or h5py array,"
            f" not {type(source).__name__}"
        )
    choose_series(stack.name, [""], series)
    return stack
