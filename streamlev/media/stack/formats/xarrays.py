"""A stack as an `xarray.DataArray`, and a `DataArray` as a stack.

Dims name the axes, and coordinates give the voxel size, the origin and the channel names. The rest
of a file's metadata has no place in xarray, so it travels in the array's `encoding`.
"""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.errors import InputError
from streamlev.media.stack.axes import letters_for
from streamlev.media.stack.formats.dask_arrays import OnDemand, open_dask, stacks_under
from streamlev.media.stack.formats.zarr import dataset
from streamlev.media.stack.formats.zarr.read import ZarrLayout
from streamlev.media.stack.geometry import flipped_axes
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import SPACE, Directions, Extra, Stack
from streamlev.media.stack.views import Blank, InMemory

# What a result carries in its attrs. Each is text, so that xarray can write it to netCDF.
RECIPE_ATTRIBUTE = "streamlev_recipe"
AXES_ATTRIBUTE = "streamlev_leveled_axes"
NOISE_ATTRIBUTE = "streamlev_noise"
RESULT_ATTRIBUTES = (RECIPE_ATTRIBUTE, AXES_ATTRIBUTE, NOISE_ATTRIBUTE)
FILE_METADATA = "streamlev_file"


def is_xarray(value: object) -> bool:
    return hasattr(value, "coords") and hasattr(value, "dims")


def as_xarray(stack: Stack, data: Any) -> Any:
    """`data`, which holds the samples of `stack`, with its metadata."""
    import xarray

    array = xarray.DataArray(data, _coordinates(stack), _dims(stack), attrs=_attributes(stack))
    array.name = None  # xarray would take the name of the Dask graph.
    blank = Blank(stack.array.shape, stack.array.dtype)
    array.encoding[FILE_METADATA] = replace(stack, array=blank, warnings=(), doubts=())
    return array


def open_xarray(source: Any) -> Stack:
    name = "the xarray array"
    if source.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {source.dtype}, and only real numbers can be leveled")
    samples = _samples(source)
    attributes = {k: v for k, v in source.attrs.items() if k not in RESULT_ATTRIBUTES}
    # Arithmetic drops the encoding, but keeps the Dask graph.
    under = stacks_under(source.data) if source.chunks else iter(())
    opened: Stack | None = source.encoding.get(FILE_METADATA) or next(
        (stack for stack in under if stack.files), None
    )
    is_as_opened = opened is not None and _has_metadata_of(opened, source, attributes)
    if opened and is_as_opened:
        stack = replace(opened, array=samples.array, warnings=())
    else:
        names = tuple(map(str, source.dims))
        axes = letters_for(names, [None] * len(names))
        with decoding(name):
            around = dataset.open_coordinates(source)
            layout = ZarrLayout(axes, names, None, 3, dataset=around)
            stack = Stack(samples.array, axes, layout=layout, name=name)
            stack = dataset.with_attributes(stack, dataset.as_json(attributes))
            stack = dataset.with_coordinates(stack, names, around)
        stack = _with_what_still_applies(stack, opened, source) if opened else stack
    return replace(
        stack,
        mask=samples.mask or stack.mask,
        files=tuple(dict.fromkeys((*samples.files, *(opened.files if opened else ())))),
        opened_with=samples.opened_with if is_as_opened else None,
        provenance=samples.provenance or _provenance(source.attrs),
    )


def _samples(source: Any) -> Stack:
    if source.chunks:
        return open_dask(source.data)
    stored = source.encoding.get("preferred_chunks", {})
    if stored or source.encoding.get("source"):
        chunks = tuple(min(stored.get(dim, 1), size) for dim, size in source.sizes.items())
        return Stack(OnDemand(source.variable, chunks), "", opened_with=None)
    return Stack(InMemory(source.values), "", opened_with=None)


def _dims(stack: Stack) -> list[str]:
    """The samples of a colour pixel count as channels, unless there are other channels."""
    return list((stack.axes if "C" in stack.axes else stack.axes.replace("S", "C")).lower())


def _coordinates(stack: Stack) -> dict[str, Any]:
    # Axes that are turned in space have no place along x, y or z, so they count from 0.
    flipped = flipped_axes(stack)
    origin = {} if flipped is None else stack.extras.get(Extra.ORIGIN, {})
    coordinates: dict[str, Any] = {}
    for (letter, size), dim in zip(stack.sizes.items(), _dims(stack), strict=True):
        names = {"C": stack.channel_names, "P": stack.position_names}.get(letter, ())
        if len(names) == size:
            coordinates[dim] = (dim, list(names), {})
        elif step := stack.spacing.get(letter):
            steps = np.arange(size) * float(-step if letter in (flipped or "") else step)
            units = {"units": stack.units[letter]} if letter in stack.units else {}
            coordinates[dim] = (dim, origin.get(letter, 0) + steps, units)
    return coordinates


def _attributes(stack: Stack) -> dict[str, Any]:
    """The samples are as stored, so the CF conventions say what they mean."""
    attributes = dataset.attributes_for(stack, zarr_format=3)
    if stack.no_data is not None:
        attributes["_FillValue"] = stack.no_data
    return attributes


def _has_metadata_of(opened: Stack, source: Any, attributes: dict[str, Any]) -> bool:
    coordinates = _coordinates(opened)
    return (
        (list(source.dims), source.shape) == (_dims(opened), opened.array.shape)
        and source.dtype == opened.array.dtype
        and json.dumps(dataset.as_json(attributes)) == json.dumps(_attributes(opened))
        and source.coords.keys() == coordinates.keys()
        and all(
            np.array_equal(source[dim], values) and source[dim].attrs == units
            for dim, values, units in coordinates.values()
        )
    )


def _with_what_still_applies(stack: Stack, opened: Stack, source: Any) -> Stack:
    """`stack` was cropped, converted or relabelled since it was `opened`."""
    if "S" in opened.axes and "C" not in opened.axes:
        stack = replace(stack, axes=stack.axes.replace("C", "S"))
    # One coordinate value gives no step.
    single = [letter for letter in opened.spacing if stack.sizes.get(letter, 1) == 1]
    colors = dict(zip(opened.channel_names, opened.channel_colors, strict=False))
    kept_colors = tuple(colors[name] for name in stack.channel_names if name in colors)
    extras = {**stack.extras, **_placement(stack, opened, source)}
    if {str(name).upper() for name in source.coords} <= {*single, *stack.spacing, "C"}:
        extras.pop(Extra.COORDINATES, None)  # None of them is lost.
    stack = replace(
        stack,
        spacing={letter: opened.spacing[letter] for letter in single} | dict(stack.spacing),
        units={a: opened.units[a] for a in single if a in opened.units} | dict(stack.units),
        channel_colors=kept_colors if len(kept_colors) == len(stack.channel_names) else (),
        extras=extras,
        name=opened.name,
    )
    if (stack.array.dtype, stack.no_data) == (opened.array.dtype, opened.no_data):
        stack = stack.with_no_data_ranges(opened.extras.get(Extra.NO_DATA_RANGES, ()))
    lost = [extra for extra in opened.extras if extra not in stack.extras]
    if lost := [extra for extra in lost if extra not in (Extra.ORIGIN, Extra.ZARR_ATTRIBUTES)]:
        return stack.warn(f"not kept, as the array's layout has changed: {'; '.join(lost)}")
    return stack


def _placement(stack: Stack, opened: Stack, source: Any) -> dict[Extra, Any]:
    """Where a part of `opened` lies in space."""
    first = {
        letter: float(source[letter.lower()].values.flat[0])
        for letter in SPACE
        if letter.lower() in source.coords and letter in opened.spacing
    }
    if flipped_axes(opened) is not None:
        origin = {**stack.extras.get(Extra.ORIGIN, {}), **first}
        return {Extra.ORIGIN: origin} if any(origin.values()) else {}
    directions, flipped = opened.extras[Extra.DIRECTIONS], flipped_axes(stack) or ""
    place = np.array([opened.extras.get(Extra.ORIGIN, {}).get(letter, 0.0) for letter in "XYZ"])
    vectors = {}
    for letter, vector in directions.vectors.items():
        place += first.get(letter, 0) * np.array(vector)
        vectors[letter] = tuple(-part if letter in flipped else part for part in vector)
    return {
        Extra.DIRECTIONS: Directions(vectors, directions.anatomical),
        Extra.ORIGIN: dict(zip("XYZ", place.tolist(), strict=True)),
    }


def _provenance(attributes: dict[Any, Any]) -> dict[str, Any] | None:
    """For a result that was since computed or cropped."""
    with suppress(KeyError, TypeError, ValueError):
        recipe = json.loads(attributes[RECIPE_ATTRIBUTE])
        models = json.loads(attributes.get(NOISE_ATTRIBUTE, '{"models": []}'))["models"]
        noise = [{"slope": model["slope"], **model.get("faults", {})} for model in models]
        made = {"recipe": recipe, "leveled_axes": attributes[AXES_ATTRIBUTE]}
        return made | {"noise": noise} if noise else made
    return None
