"""A dataset of an HDF5 file, with what its attributes say under the common conventions."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series, letters_for
from streamlev.media.stack.formats.hdf5.array import Hdf5Array, OpenDataset
from streamlev.media.stack.formats.hdf5.bigdataviewer import is_project, open_project
from streamlev.media.stack.formats.hdf5.imaris import is_imaris, open_imaris
from streamlev.media.stack.formats.hdf5.sources import with_sources
from streamlev.media.stack.formats.netcdf_values import UNSIGNED, with_netcdf_values
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import SPACE, UNLABELLED, Extra, Scaling, Stack, is_spacing
from streamlev.settings.stack_options import ALL_SERIES

_DISK_DRIVERS = ("sec2", "stdio", "windows")
_UNDERSTOOD = {"DIMENSION_LABELS", "DIMENSION_LIST", "axes", "axistags", "element_size_um"}
_UNDERSTOOD |= {"_FillValue", "missing_value", "scale_factor", "add_offset", UNSIGNED}


def open_hdf5(path: str, series: int | str | None) -> Stack:
    if Path(path).suffix.lower() == ".xml":
        return open_project(path, Path(path), series)
    with decoding(path):
        if os.access(path, os.R_OK) and not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file; it may be damaged, or be HDF4")
        with h5py.File(path) as file:
            if _named(file, series) is None and is_project(file):
                return open_project(path, Path(path).with_suffix(".xml"), series)
            return _open_group(path, file, series)


def open_h5py(source: Any, series: int | str | None) -> Stack:
    """An `h5py.Dataset`, or one of the datasets in an `h5py.File` or `h5py.Group`."""
    if not source:
        raise InputError("the h5py object belongs to a closed file; keep the file open")
    name = f"{source.file.filename}:{source.name}"
    with decoding(name):
        if isinstance(source, h5py.Group):
            return _open_group(name, source, series)
        choose_series(name, [""], series)
        return _stack(name, source)


def _named(group: Any, series: int | str | None) -> Any:
    """The dataset at the path `series`, or None. A bare number counts series, and is no path."""
    found = group.get(series) if isinstance(series, str) and not series.isdecimal() else None
    return found if isinstance(found, h5py.Dataset) and series != ALL_SERIES else None


def _open_group(name: str, group: Any, series: int | str | None) -> Stack:
    dataset, notes = _named(group, series), list[str]()
    if dataset is None:
        if is_imaris(group):
            return open_imaris(name, group, series)
        images = _images(group)
        if not images:
            raise InputError(f"{name} has no dataset of numbers with two or more axes")
        sizes = [image.size for image in images.values()]
        index, notes = choose_series(name, list(images), series, sizes.index(max(sizes)))
        dataset = list(images.values())[index]
    stack = _stack(name, dataset).warn(*notes)
    if stack.files and (linking := str(Path(group.file.filename).absolute())) not in stack.files:
        return replace(stack, files=(linking, *stack.files))
    return stack


def _images(group: Any) -> dict[str, Any]:
    """The datasets that could be images, by path, with those in other files that are linked."""
    images = {}

    def visit(path: str, link: Any) -> None:
        item = None if isinstance(link, h5py.SoftLink) else group.get(path)
        if isinstance(item, h5py.Dataset) and item.ndim > 1 and item.dtype.kind in "biuf":
            images[path] = item

    group.visititems_links(visit)
    return images


def _stack(name: str, dataset: Any) -> Stack:
    if dataset.dtype.kind not in "biuf" or not dataset.shape:
        raise InputError(
            f"{name}: {dataset.name} holds {dataset.dtype} of shape {dataset.shape}, and only"
            " arrays of real numbers can be leveled"
        )
    file, attributes = dataset.file, dataset.attrs
    is_on_disk = file.driver in _DISK_DRIVERS
    can_reopen = is_on_disk and file.mode == "r" and dataset.name and not file.swmr_mode
    if is_on_disk and file.mode != "r":
        # A run is resumed by the file's fingerprint, which must take in every change so far.
        file.flush()
    names = _axis_names(dataset)
    stack = Stack(
        Hdf5Array.of(dataset) if can_reopen else OpenDataset.of(dataset),
        letters_for(names, [None] * len(names)),
        extras=_extras(attributes),
        name=name,
    )
    stack = with_sources(stack, dataset)
    fill_values = [*_numbers(attributes, "_FillValue"), *_numbers(attributes, "missing_value")]
    unsigned = "".join(map(_text, np.ravel(attributes.get(UNSIGNED, ()))))
    stack = with_netcdf_values(
        stack if is_on_disk else replace(stack, files=()), unsigned, fill_values
    )
    # Fiji's HDF5 plugin and ilastik give the spacing as Z, Y, X.
    steps = zip(SPACE[::-1], _numbers(attributes, "element_size_um")[::-1], strict=False)
    spacing = {letter: size for letter, size in steps if is_spacing(size)}
    if stack.axes == UNLABELLED * 3 and not spacing:
        stack = stack.doubt(
            f"{dataset.name} does not name its axes, and was taken for ZYX; if its planes are"
            " frames or separate images, give --axes TYX"
        )
    return replace(stack, spacing=spacing, units=dict.fromkeys(spacing, "micrometer"))


def _axis_names(dataset: Any) -> list[str]:
    """From ilastik's `axistags`, from `axes`, or from the labels or scales of the dimensions."""
    with suppress(KeyError, TypeError, ValueError):
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
        if len(names) == dataset.ndim:
            return names
    words = [_text(word) for word in np.ravel(dataset.attrs.get("axes", ()))]
    if len(words) == 1:
        words = words[0].split(":") if ":" in words[0] else list(words[0])
    if len(words) == dataset.ndim:
        return words
    scales = (Path(axis[0].name).name if len(axis) else "" for axis in dataset.dims)
    names = [axis.label or scale for axis, scale in zip(dataset.dims, scales, strict=True)]
    if not any(names) and _text(dataset.attrs.get("INTERLACE_MODE", "")) == "INTERLACE_PIXEL":
        return ["y", "x", "rgb"] if dataset.ndim == 3 else names
    return names


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(attributes: Mapping[str, Any], name: str) -> list[float]:
    values = np.ravel(attributes.get(name, ()))
    return list(values.tolist()) if values.dtype.kind in "iuf" else []


def _extras(attributes: Mapping[str, Any]) -> dict[Extra, Any]:
    """The packing, as netCDF states it."""
    extras: dict[Extra, Any] = {}
    slope, intercept = _numbers(attributes, "scale_factor"), _numbers(attributes, "add_offset")
    scaling = Scaling(slope[0] if slope else 1.0, intercept[0] if intercept else 0.0)
    if scaling.slope and scaling != Scaling():
        extras[Extra.SCALING] = scaling
    if set(attributes) - _UNDERSTOOD:
        extras[Extra.HDF5_ATTRIBUTES] = None
    return extras
