"""Writing TIFF: tifffile lays out an empty, uncompressed file, and workers fill it in."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from streamlev.arrays import Array, Box, Shape
from streamlev.errors import InputError
from streamlev.media.stack.model import SPACE, Extra, Stack
from streamlev.media.stack.ome_xml import SPACING_ATTRIBUTES
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.target import Copier, Copy, Target
from streamlev.media.stack.tiff_tags import ORIENTATION_TAG, RESOLUTION_UNITS, TiffLayout
from streamlev.media.stack.units import METRES, SYMBOLS

_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_OME_TYPES = (*_IMAGEJ_TYPES, "int8", "uint32", "int32", "float64")
_IMAGEJ_UNITS = {"micrometer": "micron", "second": "sec", "angstrom": "\\u00C5"}
_KEPT = (Extra.GEOTIFF, Extra.ICC_PROFILE, Extra.ORIENTATION, Extra.INVERTED, Extra.COLOR_TABLE)
_STRIP_BYTES = 1 << 20
_CLASSIC_LIMIT = (1 << 32) - (1 << 25)
_PAGE_OVERHEAD = 1 << 10


class TiffTarget(Target):
    """An ImageJ file stays one. The rest become OME-TIFF, or plain TIFF if OME cannot hold them."""

    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name)
        if Path(name).suffix.lower() not in _SUFFIXES:
            raise InputError(f"{name}: that format is only read; write .tif or .ome.tif")
        self._arrange(_planes_last(stack))
        self._flavor = self._choose_flavor()
        if self._flavor == "imagej":
            self._keep_only((*_KEPT, Extra.IMAGEJ))
        elif self._flavor == "ome":
            odd = sorted(set(stack.units.values()) - SYMBOLS.keys())
            self._keep_only(_KEPT, lost=[f"the unit {unit!r}" for unit in odd])
        else:
            in_tags = stack.spacing.keys() <= set("YX")
            lost = [name for name in self._calibration() if name != "spacing" or not in_tags]
            self._keep_only(_KEPT, lost=lost)

    def _choose_flavor(self) -> str:
        stack, asks_ome = self.stack, ".ome" in map(str.lower, Path(self.name).suffixes)
        dtype, axes = stack.array.dtype.name, stack.axes
        was_imagej = isinstance(stack.layout, TiffLayout) and stack.layout.is_imagej
        is_rgb = stack.sizes.get("S") == 3 and dtype == "uint8"
        if (
            was_imagej
            and not (asks_ome or self._is_big())
            and dtype in _IMAGEJ_TYPES
            and re.fullmatch("T?Z?C?YXS" if is_rgb else "T?Z?C?YX", axes)
        ):
            return "imagej"
        fits_ome = dtype in _OME_TYPES and set(axes) <= set("TCZYXS")
        if asks_ome and not fits_ome:
            raise self._refuse("OME-TIFF", f"the axes TCZYXS and {', '.join(_OME_TYPES)}")
        return "ome" if fits_ome else "shaped"

    def _is_big(self) -> bool:
        planes = math.prod(n for letter, n in self.stack.sizes.items() if letter not in "YXS")
        overhead = planes * _PAGE_OVERHEAD + self.stack.nbytes // _STRIP_BYTES * 8
        return self.stack.nbytes + overhead > _CLASSIC_LIMIT

    @property
    def unit(self) -> Shape:
        """Bits are packed along rows, so those are written whole."""
        packed = self.stack.array.dtype == bool
        return tuple(n if packed and a in "XS" else 1 for a, n in self.stack.sizes.items())

    def write(self, stack: Stack, location: str, copier: Copier) -> None:
        source = stack.arranged(self.stack.axes).array
        copier("writing", Copy(source, self.create(location), self.unit))

    def create(self, path: str) -> "RawArray | _PackedRows":
        """Write all but the samples, and return the place for those."""
        stack = self.stack
        shape, dtype = stack.array.shape, stack.array.dtype
        metadata = {"imagej": _imagej_metadata, "ome": _ome_metadata, "shaped": lambda _: {}}
        row_bytes = math.prod(shape[stack.axes.index("X") :]) * dtype.itemsize
        flavor = {"imagej": self._flavor == "imagej", "ome": self._flavor == "ome"}
        with tifffile.TiffWriter(path, bigtiff=self._is_big(), **flavor) as writer:
            place = writer.write(
                shape=shape,
                dtype=dtype,
                metadata={"axes": stack.axes, **metadata[self._flavor](stack)},
                rowsperstrip=None if flavor["imagej"] else max(_STRIP_BYTES // row_bytes, 1),
                software="streamlev",
                extratags=_extra_tags(stack),
                returnoffset=True,
                **_color(stack),
                **_resolution(stack, is_imagej=flavor["imagej"]),
            )
        assert place is not None
        if dtype.kind == "b":
            return _PackedRows(place[0], path, shape, stack.axes.index("X"))
        return RawArray(path, place[0], shape, dtype)


@dataclass(frozen=True)
class _PackedRows:
    """One bit a sample. A row takes in the axes from `row_axis` on."""

    offset: int
    path: str
    shape: Shape
    row_axis: int

    @property
    def chunks(self) -> Shape:
        return (1,) * self.row_axis + self.shape[self.row_axis :]

    def __setitem__(self, box: Box, block: Array, /) -> None:
        packed = np.packbits(block.reshape(*block.shape[: self.row_axis], -1), axis=-1)
        shape = (*self.shape[: self.row_axis], packed.shape[-1])
        rows = RawArray(self.path, self.offset, shape, packed.dtype)
        rows[*box[: self.row_axis], slice(0, shape[-1])] = packed


def _planes_last(stack: Stack) -> str:
    """The nearest order of axes that TIFF pages can hold."""
    outer = "".join(letter for letter in stack.axes if letter not in "YXS")
    if stack.sizes.get("S", 1) == 1:
        return outer + "YX"
    return outer + ("SYX" if stack.axes.endswith("SYX") else "YXS")


def _color(stack: Stack) -> dict[str, Any]:
    """Always explicit, or 3 and 4 slices or columns would be taken for colour."""
    samples = stack.sizes.get("S", 1)
    options: dict[str, Any] = {"iccprofile": stack.extras.get(Extra.ICC_PROFILE)}
    was = stack.layout.photometric if isinstance(stack.layout, TiffLayout) else None
    if samples > 1:
        options["planarconfig"] = "contig" if stack.axes.endswith("S") else "separate"
    if was == PHOTOMETRIC.SEPARATED and samples == 4:
        return options | {"photometric": was}
    if samples in (3, 4) and was != PHOTOMETRIC.MINISBLACK:
        return options | {"photometric": "rgb"}
    table = stack.extras.get(Extra.COLOR_TABLE)
    if table is not None and table.shape == (3, 1 << 8 * stack.array.dtype.itemsize):
        return options | {"photometric": "palette", "colormap": table}
    inverted = Extra.INVERTED in stack.extras
    return options | {"photometric": "miniswhite" if inverted else "minisblack"}


def _extra_tags(stack: Stack) -> list[tuple[int, int, int, Any, bool]]:
    tags = [(*tag, True) for tag in stack.extras.get(Extra.GEOTIFF, ())]
    if orientation := stack.extras.get(Extra.ORIENTATION):
        tags.append((ORIENTATION_TAG, tifffile.DATATYPE.SHORT, 1, orientation, False))
    return tags


def _resolution(stack: Stack, *, is_imagej: bool) -> dict[str, Any]:
    """The pixel size as every TIFF reader knows it. ImageJ names the unit in its description."""
    if not {"X", "Y"} <= stack.spacing.keys():
        return {}
    sizes, units = ([values.get(a) for a in "XY"] for values in (stack.spacing, stack.units))
    code = tifffile.RESUNIT.NONE
    if not is_imagej and set(units) <= METRES.keys():
        code = tifffile.RESUNIT.INCH if units[0] == "inch" else tifffile.RESUNIT.CENTIMETER
        base = METRES[RESOLUTION_UNITS[code]]
        sizes = [stack.spacing[a] * (METRES[stack.units[a]] / base) for a in "XY"]
    if not all(2**-32 < size < 2**32 for size in sizes):
        return {}
    return {"resolution": tuple(1 / size for size in sizes), "resolutionunit": code}


def _imagej_metadata(stack: Stack) -> dict[str, Any]:
    metadata = dict(stack.extras.get(Extra.IMAGEJ, {}))
    for letter, key in (("Z", "spacing"), ("T", "finterval")):
        if letter in stack.spacing:
            metadata[key] = stack.spacing[letter]
    for letter, unit in stack.units.items():
        if letter == "X" or unit != stack.units.get("X"):
            spelled = _IMAGEJ_UNITS.get(unit, SYMBOLS.get(unit, unit))
            escaped = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in spelled)
            metadata["unit" if letter == "X" else f"{letter.lower()}unit"] = escaped
    return metadata


def _ome_metadata(stack: Stack) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for letter, attribute in SPACING_ATTRIBUTES.items():
        symbol = SYMBOLS.get(stack.units.get(letter, ""))
        # Without a unit, OME would read micrometres and seconds.
        if letter in stack.spacing and (symbol or letter in SPACE):
            metadata[attribute] = stack.spacing[letter]
            metadata[f"{attribute}Unit"] = symbol or "pixel"
    channels: dict[str, list[Any]] = {}
    if stack.channel_names:
        channels["Name"] = list(stack.channel_names)
    if stack.channel_colors:
        rgba = (bytes.fromhex(f"{color}FF") for color in stack.channel_colors)
        channels["Color"] = [int.from_bytes(color, signed=True) for color in rgba]
    return metadata | {"Channel": channels} if channels else metadata
