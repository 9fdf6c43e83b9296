"""From a name to its reader or writer. A format's libraries load only when it is used."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from streamlev.errors import InputError
from streamlev.media.locations import is_url
from streamlev.media.stack.axes import labelled
from streamlev.media.stack.model import UNLABELLED, Stack
from streamlev.media.stack.names import PathLike, format_by_suffix, source_format, target_format
from streamlev.media.stack.series import choose_series
from streamlev.media.stack.target import Target, copy_at_once
from streamlev.media.stack.views import InMemory

_FORMATS = "TIFF, OME-Zarr, zarr, MRC, npy, PNG, JPEG or a folder of slices"


def open_stack(source: Any, *, axes: str | None = None, series: int | str | None = None) -> Stack:
    """Open a path, a zarr URL, or a NumPy, zarr or Dask array, without reading its samples.

    `axes` has one letter an axis, such as "CZYX", and overrides what the file says. `series`
    chooses by number or name among several images.
    """
    return labelled(open_as_stored(source, series), axes)


def open_as_stored(source: Any, series: int | str | None = None) -> Stack:
    """The stack as its source describes it, with any unlabelled axes left so."""
    if isinstance(source, str | os.PathLike):
        return _open_location(os.fspath(source), series)
    if isinstance(source, np.ndarray):
        stack = Stack(InMemory(source), UNLABELLED * source.ndim)
    else:
        from streamlev.media.stack.zarr_read import local_path, open_lazy_array, open_zarr

        if path := local_path(source):
            return open_zarr(path, series)
        stack = open_lazy_array(source)
    choose_series(stack.name, [""], series)
    return stack


def _open_location(location: str, series: int | str | None) -> Stack:
    kind = source_format(location)
    if kind == "zarr" or (kind is None and is_url(location)):
        from streamlev.media.stack.zarr_read import open_zarr

        return open_zarr(location, series)
    if is_url(location):
        raise InputError(f"{location}: only zarr is read from a URL; download the file first")
    if not Path(location).exists():
        raise InputError(f"{location}: no such file or folder")
    match kind:
        case "tiff":
            from streamlev.media.stack.tiff_read import open_tiff

            return open_tiff(location, series)
        case "slices":
            from streamlev.media.stack.slices import open_slices

            return open_slices(location, series, open_as_stored)
        case "picture":
            from streamlev.media.stack.picture import open_picture as open_single
        case "mrc":
            from streamlev.media.stack.mrc import open_mrc as open_single
        case "npy":
            from streamlev.media.stack.npy import open_npy as open_single
        case _ if location.endswith((".gz", ".bz2", ".zip")) and _may_hold_stack(location):
            raise InputError(f"{location} cannot be read in parts; unpack it first")
        case _:
            raise InputError(
                f"{location} is not named like a stack: {_FORMATS};"
                " convert it to one, or for a video use streamlev video"
            )
    choose_series(location, [""], series)
    return open_single(location)


def _may_hold_stack(archive: str) -> bool:
    """Unpacking `scan.nii.gz` would not help."""
    inner = Path(Path(archive).stem)
    return inner.suffix in ("", ".tar") or format_by_suffix(inner) is not None


def plan_target(stack: Stack, target: PathLike, *, ome_zarr_version: str | None = None) -> Target:
    """How `stack` will be written, in the format that the name asks for."""
    name = os.fspath(target)
    kind = target_format(name)
    if kind == "zarr":
        from streamlev.media.stack.zarr_write import plan_zarr

        return plan_zarr(stack, name, ome_zarr_version)
    if ome_zarr_version:
        raise InputError(f"{name}: --ome-zarr-version is for outputs named .ome.zarr")
    match kind:
        case "tiff":
            from streamlev.media.stack.tiff_write import TiffTarget

            return TiffTarget(stack, name)
        case "picture":
            from streamlev.media.stack.picture import PngTarget

            return PngTarget(stack, name)
        case "mrc":
            from streamlev.media.stack.mrc import MrcTarget

            return MrcTarget(stack, name)
        case "npy":
            from streamlev.media.stack.npy import NpyTarget

            return NpyTarget(stack, name)
    from streamlev.media.stack.slices import SlicesTarget

    return SlicesTarget(stack, name)


def save_stack(stack: Stack, path: PathLike, *, name: PathLike | None = None) -> list[str]:
    """Write a stack that fits in memory, and return warnings about what the format left out.

    If `path` is a temporary place, `name` is the final one.
    """
    target = plan_target(stack, name or path)
    target.write(stack, os.fspath(path), copy_at_once)
    return target.warnings
