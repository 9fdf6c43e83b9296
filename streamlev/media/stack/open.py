"""Opening any source as a stack, and planning how one is written."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.arrays import whole
from streamlev.errors import InputError
from streamlev.media.stack.axes import NoSuchSeriesError, choose_series, labelled
from streamlev.media.stack.model import UNLABELLED, Extra, Stack
from streamlev.media.stack.overrides import with_shape, with_spacing
from streamlev.media.stack.reader import open_location
from streamlev.media.stack.registry import (
    FORMATS,
    PathLike,
    target_format,
)
from streamlev.media.stack.views import InMemory
from streamlev.media.stack.writer import StackWriter
from streamlev.settings.limits import check_setting, check_shape, check_values
from streamlev.settings.options import checked
from streamlev.settings.stack_options import (
    ALL_SERIES,
    ShapeLike,
    SpacingLike,
    parse_pattern,
    parse_shape,
    parse_spacing,
)


def open_labelled(
    source: Any,
    *,
    axes: str | None = None,
    series: int | str | None = None,
    pattern: str | None = None,
    shape: ShapeLike | None = None,
    spacing: SpacingLike | None = None,
) -> Stack:
    """Open a path, a zarr URL or an array, without reading its samples.

    The keywords are those of `StackOptions`. `shape` is applied first, then `axes`, then `spacing`.
    """
    stack = open_as_stored(source, series, pattern)
    if shape is not None:
        stack = with_shape(stack, checked("shape", shape, parse_shape))
        axes = axes or stack.axes
    stack = _within_limits(labelled(stack, axes))
    if spacing is not None:
        stack = with_spacing(stack, checked("spacing", spacing, parse_spacing))
    return stack


def list_series(source: Any, *, pattern: str | None = None) -> list[str]:
    """The name of each image that `source` holds, by series number. A name may be empty."""
    # Every reader hands its list to `choose_series`, which refuses "all" before any is opened.
    try:
        open_as_stored(source, ALL_SERIES, pattern)
    except NoSuchSeriesError as error:
        return list(error.names)
    return [""]


def open_as_stored(
    source: Any, series: int | str | None = None, pattern: str | None = None
) -> Stack:
    """The stack as its source describes it, with any unlabelled axes left so."""
    check_setting("series", series)
    stack = _open_any(source, series, pattern)
    check_values(stack.name, [stack.provenance, stack.spacing, *stack.extras.values()])
    return _within_limits(stack)


def _within_limits(stack: Stack) -> Stack:
    check_shape(stack.name, stack.array.shape, stack.array.dtype.itemsize, stack.axes)
    return stack


def _open_any(source: Any, series: int | str | None, pattern: str | None) -> Stack:
    if isinstance(source, Stack):
        choose_series(source.name, [""], series)
        return source
    if pattern is not None:
        from streamlev.media.stack.formats.slices import open_by_pattern

        return open_by_pattern(source, series, checked("pattern", pattern, parse_pattern))
    if isinstance(source, str | os.PathLike):
        return open_location(os.fspath(source), series)
    if type(source).__module__.startswith("h5py."):
        from streamlev.media.stack.formats.hdf5.read import open_h5py

        return open_h5py(source, series)
    if not isinstance(source, np.ndarray):
        from streamlev.media.stack.formats.arrays import open_array

        return open_array(source, series)
    stack = Stack(InMemory(np.ma.getdata(source)), UNLABELLED * source.ndim)
    choose_series(stack.name, [""], series)
    if np.ma.is_masked(source):
        mask = InMemory(np.ma.getmaskarray(source))
        return replace(stack, mask=mask, extras={Extra.MASK: None})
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


def write_stack(stack: Stack, path: PathLike, *, name: PathLike | None = None) -> list[str]:
    """Write a stack that fits in memory, and return warnings about what the format left out.

    If `path` is a temporary place, `name` is the final one.
    """
    writer, location = plan_writer(stack, name or path), os.fspath(path)
    written = writer.create(location)(whole(stack.array.shape), stack.read())
    for copy in writer.later_copies(location):
        copy.copy_box(whole(copy.source.shape))
    writer.finish(location, [written.measured])
    return writer.warnings
