"""Opening any source as a stack, and planning how one is written."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series, labelled
from streamlev.media.stack.model import UNLABELLED, Stack
from streamlev.media.stack.reader import open_location
from streamlev.media.stack.registry import (
    FORMATS,
    PathLike,
    target_format,
)
from streamlev.media.stack.views import InMemory
from streamlev.media.stack.writer import StackWriter, copy_at_once


def open_stack(source: Any, *, axes: str | None = None, series: int | str | None = None) -> Stack:
    """Open a path, a zarr URL, or a NumPy, zarr or Dask array, without reading its samples.

    `axes` has one letter an axis, such as "CZYX", and overrides what the file says. `series`
    chooses by number or name among several images.
    """
    return labelled(open_as_stored(source, series), axes)


def open_as_stored(source: Any, series: int | str | None = None) -> Stack:
    """The stack as its source describes it, with any unlabelled axes left so."""
    if isinstance(source, str | os.PathLike):
        return open_location(os.fspath(source), series)
    if isinstance(source, np.ndarray):
        stack = Stack(InMemory(source), UNLABELLED * source.ndim)
    else:
        from streamlev.media.stack.formats.zarr.read import local_path, open_lazy_array, open_zarr

        if path := local_path(source):
            return open_zarr(path, series)
        stack = open_lazy_array(source)
    choose_series(stack.name, [""], series)
    return stack


def plan_writer(
    stack: Stack, target: PathLike, *, ome_zarr_version: str | None = None
) -> StackWriter:
    """How `stack` will be written, in the format that the name asks for."""
    name = os.fspath(target)
    kind = target_format(name)
    if ome_zarr_version and kind != "zarr":
        raise InputError(f"{name}: --ome-zarr-version is for outputs named .ome.zarr")
    row = FORMATS[kind]
    plan: Callable[..., StackWriter] = row.load(str(row.writer), name)
    return plan(stack, name, ome_zarr_version) if kind == "zarr" else plan(stack, name)


def save_stack(stack: Stack, path: PathLike, *, name: PathLike | None = None) -> list[str]:
    """Write a stack that fits in memory, and return warnings about what the format left out.

    If `path` is a temporary place, `name` is the final one.
    """
    target = plan_writer(stack, name or path)
    target.write(stack, os.fspath(path), copy_at_once)
    return target.warnings
