"""xarray's conventions: named dimensions, coordinates, packed values and fill values."""

import base64
import json
import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from streamlev.arrays import Array
from streamlev.media.stack.formats.netcdf_values import UNSIGNED, with_netcdf_values
from streamlev.media.stack.formats.zarr.array import AnyZarr, store_at
from streamlev.media.stack.geometry import flips
from streamlev.media.stack.model import SPACE, Extra, Scaling, Stack, is_spacing
from streamlev.media.stack.units import unit_named

DIMENSIONS_KEY = "_ARRAY_DIMENSIONS"
"""The attribute that names an array's dimensions in zarr v2."""

# Steps may differ by this share and still count as even: coordinates are often rounded.
_STEP_TOLERANCE = 0.01


@dataclass(frozen=True)
class Coordinate:
    """A scalar, or a value for each step along one dimension, with its attributes as stored."""

    dimensions: tuple[str, ...]
    values: Array
    attributes: Mapping[str, Any]
    fill_value: Any = None


@dataclass(frozen=True)
class Dataset:
    """What surrounds the variable `name`: its coordinates, and the attributes of their group."""

    name: str
    coordinates: Mapping[str, Coordinate]
    attributes: Mapping[str, Any]


def dimension_names(array: AnyZarr) -> tuple[str, ...]:
    """One for each axis; empty where the array gives none."""
    stored: Any = array.attrs.get(DIMENSIONS_KEY) or getattr(array.metadata, "dimension_names", ())
    is_sound = stored and len(stored) == array.ndim
    return tuple(str(name or "") for name in stored) if is_sound else ("",) * array.ndim


def dataset_around(array: AnyZarr, group: zarr.Group) -> Dataset | None:
    """None if `array`, which is in `group`, does not name its dimensions as xarray needs."""
    sizes = dict(zip(dimension_names(array), array.shape, strict=True))
    if "" in sizes:
        return None
    listed = f"{array.attrs.get('coordinates', '')} {array.attrs.get('grid_mapping', '')}".split()
    coordinates = {}
    for name in dict.fromkeys([*sizes, *listed]):
        member = group.get(name)
        if isinstance(member, zarr.Array) and member.ndim <= 1:
            names = dimension_names(member)
            if member.shape == tuple(map(sizes.get, names)):
                values = np.asarray(member[...])
                coordinates[name] = Coordinate(names, values, dict(member.attrs), member.fill_value)
    return Dataset(array.basename, coordinates, dict(group.attrs))


def open_coordinates(variable: Any) -> Dataset:
    """What surrounds an `xarray.DataArray`, encoded as xarray stores it."""
    coordinates = {}
    for name, coordinate in variable.coords.items():
        if coordinate.ndim > 1:
            continue
        values, attributes = np.asarray(coordinate.values), as_json(coordinate.attrs)
        if values.dtype.kind in "mM" and values.size:
            start = values.min() if values.dtype.kind == "M" else 0
            since = f" since {start}" if values.dtype.kind == "M" else ""
            values = (values - start) / np.timedelta64(1, "s")
            attributes["units"] = f"seconds{since}"
        elif values.dtype.kind == "O":
            values = values.astype(str)
        coordinates[str(name)] = Coordinate(tuple(map(str, coordinate.dims)), values, attributes)
    return Dataset(str(variable.name or "image").replace("/", "_"), coordinates, {})


def as_json(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return dict(json.loads(json.dumps(dict(attributes), default=plain, skipkeys=True)))


def with_attributes(stack: Stack, attributes: Mapping[str, Any], fill_value: Any = None) -> Stack:
    """`stack` with the packing and the no-data values of a variable, and its other attributes."""
    rest, extras = dict(attributes), dict(stack.extras)
    if rest.keys() & {"scale_factor", "add_offset"}:
        slope, intercept = float(rest.pop("scale_factor", 1)), float(rest.pop("add_offset", 0))
        extras[Extra.SCALING] = Scaling(slope, intercept, rest.pop("units", None))
    stated = [rest.pop("_FillValue", fill_value), *np.ravel(rest.pop("missing_value", [])).tolist()]
    numbers = (_fill_number(value) for value in stated if value is not None)
    values = [number for number in numbers if not math.isnan(number)]
    unsigned = str(rest.pop(UNSIGNED, ""))
    stack = replace(stack, extras=extras | ({Extra.ZARR_ATTRIBUTES: rest} if rest else {}))
    return with_netcdf_values(stack, unsigned, values)


def _fill_number(value: Any) -> float:
    """In zarr v3, xarray stores a float's fill value as the base64 of a double."""
    if isinstance(value, str) and value.endswith("="):
        return float(struct.unpack("<d", base64.b64decode(value))[0])
    return int(value) if isinstance(value, int | np.integer) else float(value)


def attributes_for(stack: Stack, zarr_format: int) -> dict[str, Any]:
    """The reverse of `with_attributes`. In zarr v2, the no-data value is also the `fill_value`."""
    attributes = dict(stack.extras.get(Extra.ZARR_ATTRIBUTES, {}))
    if scaling := stack.extras.get(Extra.SCALING):
        attributes |= {"scale_factor": scaling.slope, "add_offset": scaling.intercept}
        attributes |= {"units": scaling.unit} if scaling.unit else {}
    if (value := stack.no_data) is None:
        return attributes
    listed = [low for low, high in stack.extras.get(Extra.NO_DATA_RANGES, ()) if low == high]
    if zarr_format == 2 and not value:
        # A fill_value of 0 is most writers' default, so alone it would not be believed.
        listed.insert(0, value)
    if listed:
        attributes["missing_value"] = listed if len(listed) > 1 else listed[0]
    if zarr_format == 2:
        return attributes
    is_float = stack.array.dtype.kind == "f"
    encoded = base64.b64encode(struct.pack("<d", value)).decode() if is_float else value
    return attributes | {"_FillValue": encoded}


def with_coordinates(stack: Stack, names: Sequence[str], dataset: Dataset) -> Stack:
    """`stack`, whose dimensions are `names`, with the spacing, origin and channels they give."""
    spacing, units, origin, flipped = dict(stack.spacing), dict(stack.units), {}, ""
    unused = set(dataset.coordinates)
    for letter, name in zip(stack.axes, names, strict=True):
        if (coordinate := dataset.coordinates.get(name)) is None:
            continue
        if letter == "C":
            stack = replace(stack, channel_names=tuple(map(str, coordinate.values.tolist())))
            unused.remove(name)
        elif letter in "T" + SPACE and (even := _even_steps(coordinate)):
            first, step, unit = even
            spacing[letter], origin[letter] = abs(step), first
            units = {a: u for a, u in (units | {letter: unit}).items() if u}
            flipped += letter * (step < 0)
            unused -= set() if " since " in str(coordinate.attributes.get("units")) else {name}
        elif letter in SPACE and coordinate.values.size > 1:
            stack = stack.warn(
                f"its coordinate {name} is not evenly spaced, so it gives no spacing"
            )
    extras = {**stack.extras, **flips(flipped)}
    extras |= {Extra.ORIGIN: origin} if any(origin.values()) else {}
    extras |= {Extra.COORDINATES: None} if unused else {}
    return replace(stack, spacing=spacing, units=units, extras=extras)


def _even_steps(coordinate: Coordinate) -> tuple[float, float, str] | None:
    """The first value, the step and the unit, if the steps are equal numbers."""
    if coordinate.values.dtype.kind not in "iuf" or coordinate.values.size < 2:
        return None
    attributes = coordinate.attributes
    with np.errstate(all="ignore"):
        values = coordinate.values.astype(float) * attributes.get("scale_factor", 1)
        # Twelve digits drop the rounding error of the subtraction.
        step = float(f"{(values[-1] - values[0]) / (len(values) - 1):.12g}")
        if not is_spacing(abs(step)) or not np.allclose(np.diff(values), step, _STEP_TOLERANCE, 0):
            return None
    unit = str(attributes.get("units") or attributes.get("unit") or "").partition(" since ")[0]
    return float(values[0] + attributes.get("add_offset", 0)), step, unit_named(unit) or ""


def following(dataset: Dataset, stack: Stack, names: Sequence[str]) -> Dataset:
    """`dataset`, with new coordinates wherever `--spacing` has overridden the old ones."""
    coordinates = dict(dataset.coordinates)
    for (letter, size), name in zip(stack.sizes.items(), names, strict=True):
        even = _even_steps(coordinates[name]) if name in coordinates else None
        step, unit = stack.spacing.get(letter), stack.units.get(letter, "")
        if even and step and (abs(even[1]), even[2]) != (step, unit):
            first = stack.extras.get(Extra.ORIGIN, {}).get(letter, 0)
            values = first + np.arange(size) * math.copysign(step, even[1])
            coordinates[name] = Coordinate((name,), values, {"units": unit} if unit else {})
    return replace(dataset, coordinates=coordinates)


def write_coordinates(location: str, dataset: Dataset, zarr_format: int) -> None:
    for name, coordinate in dataset.coordinates.items():
        names, attributes = list(coordinate.dimensions), dict(coordinate.attributes)
        options: dict[str, Any] = {"zarr_format": zarr_format, "fill_value": coordinate.fill_value}
        if zarr_format == 2:
            attributes[DIMENSIONS_KEY] = names
        else:
            options["dimension_names"] = names
        store = store_at(f"{location}/{name}", read_only=False)
        values = coordinate.values
        zarr.create_array(store, data=values, attributes=attributes, overwrite=True, **options)
