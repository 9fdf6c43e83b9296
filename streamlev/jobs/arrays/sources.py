"""From an array that a caller passes to a stack."""

import os
from typing import Any

from streamlev.errors import InputError
from streamlev.jobs.stack.inputs import working_type
from streamlev.media.stack import Stack
from streamlev.media.stack.axes import labelled
from streamlev.media.stack.model import SPACE
from streamlev.media.stack.open import open_as_stored


def stack_of(array: Any) -> Stack:
    if isinstance(array, str | os.PathLike):
        raise InputError(f"{array} is a path, not an array; open it with streamlev.open_stack")
    if hasattr(array, "data_vars"):
        raise InputError("this is an xarray Dataset; give one of its variables")
    if not hasattr(array, "shape"):
        raise InputError(
            f"cannot take a {type(array).__name__}; give a NumPy, Dask, xarray, zarr or h5py array"
        )
    stack = open_as_stored(array)
    working_type(stack)  # Refuses a dtype that holds no real numbers.
    return stack


def with_named_axes(array: Any, axes: str | None) -> Stack:
    stack = stack_of(array)
    # Dims such as t and c are the caller's word, and get no warning that they might mean z.
    is_stated = bool(stack.axes) and set(stack.axes) <= set("TCS" + SPACE)
    return labelled(stack, stack.axes if axes is None and is_stated else axes)
