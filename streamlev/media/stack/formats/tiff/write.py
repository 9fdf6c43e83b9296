"""Writing TIFF: tifffile lays out an empty, uncompressed file, and workers fill it in."""

import io
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from streamlev.arrays import Array, Box, Shape, whole
from streamlev.errors import InputError
from streamlev.grid import pieces
from streamlev.media.stack.formats.ome_xml import SPACING_ATTRIBUTES, printable
from streamlev.media.stack.formats.record import RECORD_KEY, record_of, recorded_only, unheld
from streamlev.media.stack.formats.tiff.tags import (
    NO_DATA_TAG,
    ORIENTATION_TAG,
    RESOLUTION_UNITS,
    TiffLayout,
)
from streamlev.media.stack.geometry import flipped_axes
from streamlev.media.stack.model import SPACE, Extra, Stack
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.units import METRES, SYMBOLS
from streamlev.media.stack.views import flip_sign_bit
from streamlev.media.stack.writer import StackWriter, WholeFile, Writable
from streamlev.storage.checksums import Bytes
from streamlev.storage.drafts import new_draft

OME_AXES = "TCZYXS"

_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
OME_TYPES = (*_IMAGEJ_TYPES, "int8", "uint32", "int32", "float64")
_IMAGEJ_UNITS = {"micrometer": "micron", "second": "sec"}
_IMAGEJ_UNICODE_KEYS = ("Info", "Labels")
_KEPT = (Extra.GEOTIFF, Extra.ICC_PROFILE, Extra.ORIENTATION, Extra.INVERTED, Extra.COLOR_MODEL)
_STRIP_BYTES = 1 << 20
_CLASSIC_LIMIT = (1 << 32) - (1 << 25)
_PAGE_OVERHEAD = 1 << 10


class TiffWriter(StackWriter):
    """An ImageJ file stays one. The rest become OME-TIFF, or plain TIFF if OME cannot hold them."""

    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name)
        if Path(name).suffix.lower() not in _SUFFIXES:
            raise InputError(f"{name}: that format is only read; write .tif or .ome.tif")
        self._arrange(_planes_last(stack))
        self._flavor = self._choose_flavor()
        layout = stack.layout if isinstance(stack.layout, TiffLayout) else None
        self._is_offset = self._flavor == "imagej" and layout is not None and layout.is_offset
        kept = [*_KEPT, Extra.NO_DATA]
        if self._flavor == "imagej":
            kept += [Extra.IMAGEJ, Extra.SCALING, Extra.VALUE_CURVE]
            has_origin = any(key.endswith("origin") for key in stack.extras.get(Extra.IMAGEJ, ()))
            kept += [Extra.ORIGIN] * has_origin
        elif self._flavor == "ome" and _plane_positions(self.stack):
            kept.append(Extra.ORIGIN)
        self._recorded = unheld(stack, kept)
        self._color = _color(self.stack)
        if self._holds_color_table():
            kept.append(Extra.COLOR_TABLE)
            self._color["colormap"] = stack.extras[Extra.COLOR_TABLE]
            # For ImageJ, tifffile knows which sample types take which interpretation.
            self._color["photometric"] = None if self._flavor == "imagej" else PHOTOMETRIC.PALETTE
        self._keep_only(kept + self._recorded, lost=self._lost_calibration())
        for note in recorded_only(self._recorded):
            self._warn(note)

    def _holds_color_table(self) -> bool:
        table, dtype = self.stack.extras.get(Extra.COLOR_TABLE), self.stack.array.dtype
        entries = 256 if self._flavor == "imagej" else 1 << 8 * dtype.itemsize
        return table is not None and dtype.kind == "u" and table.shape == (3, entries)

    def _lost_calibration(self) -> list[str]:
        spacing, units = self.stack.spacing, self.stack.units
        if self._flavor == "shaped":
            in_tags = spacing.keys() <= set("YX")
            return [name for name in self._calibration() if name != "spacing" or not in_tags]
        if self._flavor == "imagej":
            return []
        lost = [f"the unit {unit!r}" for unit in sorted(set(units.values()) - SYMBOLS.keys())]
        return (
            [*lost, "the time step"] if "T" in spacing and units.get("T") not in SYMBOLS else lost
        )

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
        fits_ome = dtype in OME_TYPES and set(axes) <= set(OME_AXES)
        if asks_ome and not fits_ome:
            raise self._refuse("OME-TIFF", f"the axes {OME_AXES} and {', '.join(OME_TYPES)}")
        return "ome" if fits_ome else "shaped"

    @property
    def file_bytes(self) -> int:
        """A little more than the size of the file."""
        planes = math.prod(n for letter, n in self.stack.sizes.items() if letter not in "YXS")
        overhead = planes * _PAGE_OVERHEAD + self.stack.nbytes // _STRIP_BYTES * 8
        return self.stack.nbytes + overhead

    def _is_big(self) -> bool:
        return self.file_bytes > _CLASSIC_LIMIT

    @property
    def unit(self) -> Shape:
        """tifffile cannot lay out an empty file of single bits, so one task writes all of it."""
        return self.stack.array.shape if self.stack.array.dtype.kind == "b" else super().unit

    def _sink(self, location: str) -> Writable:
        shape, dtype = self.stack.array.shape, self.stack.array.dtype
        if dtype.kind == "b":
            return WholeFile(location, self.encode)
        draft = new_draft(Path(location).parent)
        with self._opened(draft) as tiff:
            offset = self.add_series(tiff, None)
        stored = np.dtype(np.uint16) if self._is_offset else dtype
        sink = self._place(draft, RawArray(location, offset, shape, stored))
        return _OffsetSink(sink) if self._is_offset else sink

    def encode(self, samples: Array) -> list[Bytes]:
        """The whole file. On a full disk, tifffile's own write would fail without saying why."""
        with self._opened(buffer := io.BytesIO()) as tiff:
            self.add_series(tiff, flip_sign_bit(samples) if self._is_offset else samples)
        return [buffer.getbuffer()]

    def _opened(self, file: Path | io.BytesIO) -> tifffile.TiffWriter:
        is_imagej, is_ome = self._flavor == "imagej", self._flavor == "ome"
        return tifffile.TiffWriter(file, bigtiff=self._is_big(), imagej=is_imagej, ome=is_ome)

    def add_series(self, tiff: tifffile.TiffWriter, samples: Array | None, **metadata: str) -> int:
        """Write the image, or without `samples` only leave room for them. Returns their offset."""
        stack, is_imagej = self.stack, self._flavor == "imagej"
        shape, dtype = stack.array.shape, stack.array.dtype
        row_bytes = math.prod(shape[stack.axes.index("X") :]) * dtype.itemsize
        place = tiff.write(
            samples,
            shape=shape,
            dtype=np.uint16 if self._is_offset else dtype,
            metadata={"axes": stack.axes, **self._metadata(), **metadata},
            rowsperstrip=None if is_imagej else max(_STRIP_BYTES // row_bytes, 1),
            software="streamlev",
            extratags=_extra_tags(stack),
            returnoffset=True,
            **self._color,
            **_resolution(stack, is_imagej=is_imagej),
        )
        return place[0] if place else 0

    def _metadata(self) -> dict[str, Any]:
        record = record_of(self.stack, self._recorded)
        if self._flavor == "shaped":
            return record
        # ImageJ splits a line at each "=", and tifffile leaves "&amp;" in XML unescaped.
        text = json.dumps(record.get(RECORD_KEY)).replace("=", r"\u003d").replace("&", r"\u0026")
        if self._flavor == "imagej":
            return _imagej_metadata(self.stack) | dict.fromkeys(record, text)
        comment = {"CommentAnnotation": {"Namespace": RECORD_KEY, "Value": text}}
        return _ome_metadata(self.stack) | (comment if record else {})


@dataclass(frozen=True)
class _OffsetSink:
    """Stores int16 samples as ImageJ does: as uint16, 32768 higher."""

    base: Writable

    def write(self, box: Box, block: Array, /) -> int:
        return self.base.write(box, flip_sign_bit(block))

    def checksum(self, box: Box, /) -> int:
        return self.base.checksum(box)


def join_ome_tiffs(images: Sequence[tuple[str, Stack]], path: str) -> None:
    """Write named stacks, each of which OME-TIFF can hold, as the series of one file."""
    writers = [TiffWriter(stack, "joined.ome.tif") for _, stack in images]
    is_big = sum(writer.file_bytes for writer in writers) > _CLASSIC_LIMIT
    with tifffile.TiffWriter(path, bigtiff=is_big, ome=True) as tiff:
        offsets = [
            writer.add_series(tiff, None, **({"Name": printable(name)} if name else {}))
            for writer, (name, _) in zip(writers, images, strict=True)
        ]
    for writer, (_, stack), offset in zip(writers, images, offsets, strict=True):
        source = stack.arranged(writer.stack.axes).array
        sink = RawArray(path, offset, source.shape, source.dtype)
        y = writer.stack.axes.index("Y")
        rows = max(_STRIP_BYTES // (math.prod(source.shape[y + 1 :]) * source.dtype.itemsize), 1)
        for box, _ in pieces(whole(source.shape), (*[1] * y, rows, *source.shape[y + 1 :])):
            sink.write(box, source[box])


def _planes_last(stack: Stack) -> str:
    """The nearest order of axes that TIFF pages can hold."""
    sizes = stack.sizes.items()
    outer = "".join(a for a, size in sizes if a in "TCZ" or (size > 1 and a not in "YXS"))
    if stack.sizes.get("S", 1) == 1:
        return outer + "YX"
    return outer + ("SYX" if stack.axes.endswith("SYX") else "YXS")


def _color(stack: Stack) -> dict[str, Any]:
    """The colour tags. Left to itself, tifffile would take 3 or 4 slices for RGB."""
    samples, extras = stack.sizes.get("S", 1), stack.extras
    was = stack.layout if isinstance(stack.layout, TiffLayout) else None
    grey = PHOTOMETRIC.MINISWHITE if Extra.INVERTED in extras else PHOTOMETRIC.MINISBLACK
    options = {"iccprofile": extras.get(Extra.ICC_PROFILE), "photometric": grey}
    if samples == 1:
        return options
    options["planarconfig"] = "contig" if stack.axes.endswith("S") else "separate"
    if samples >= 3 and (samples <= 4 if was is None else was.photometric != grey):
        options["photometric"] = extras.get(Extra.COLOR_MODEL, PHOTOMETRIC.RGB)
    return options | {"extrasamples": (was and was.extra_samples) or None}


def _extra_tags(stack: Stack) -> list[Any]:
    tags = [(*tag, True) for tag in stack.extras.get(Extra.GEOTIFF, ())]
    if stack.no_data is not None:
        tags.append((NO_DATA_TAG, tifffile.DATATYPE.ASCII, 0, str(stack.no_data), False))
    if orientation := stack.extras.get(Extra.ORIENTATION):
        tags.append((ORIENTATION_TAG, tifffile.DATATYPE.SHORT, 1, orientation, False))
    return tags


def _resolution(stack: Stack, *, is_imagej: bool) -> dict[str, Any]:
    """The pixel size in the standard resolution tags. ImageJ names the unit in its description."""
    if not {"X", "Y"} <= stack.spacing.keys():
        return {}
    sizes, units = [stack.spacing[a] for a in "XY"], [stack.units.get(a, "") for a in "XY"]
    code = tifffile.RESUNIT.NONE
    if not is_imagej and set(units) <= METRES.keys():
        code = tifffile.RESUNIT.INCH if units[0] == "inch" else tifffile.RESUNIT.CENTIMETER
        base = METRES[RESOLUTION_UNITS[code]]
        sizes = [size * (METRES[unit] / base) for size, unit in zip(sizes, units, strict=True)]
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
            key = "unit" if letter == "X" else f"{letter.lower()}unit"
            metadata[key] = _IMAGEJ_UNITS.get(unit, SYMBOLS.get(unit, unit))
    return {
        _escaped(key): value if key in _IMAGEJ_UNICODE_KEYS else _escaped(value)
        for key, value in metadata.items()
    }


def _escaped(value: Any) -> Any:
    """Text in an ImageJ description is ASCII, with Java's escapes."""
    if not isinstance(value, str):
        return value
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)


def _ome_metadata(stack: Stack) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for letter, attribute in SPACING_ATTRIBUTES.items():
        symbol = SYMBOLS.get(stack.units.get(letter, ""))
        # Without a unit, OME would read micrometres and seconds.
        if letter in stack.spacing and (symbol or letter in SPACE):
            metadata[attribute] = stack.spacing[letter]
            metadata[f"{attribute}Unit"] = symbol or "pixel"
    if planes := _plane_positions(stack):
        metadata["Plane"] = planes
    channels: dict[str, list[Any]] = {}
    if stack.channel_names:
        channels["Name"] = [printable(str(name)) for name in stack.channel_names]
    if stack.channel_colors:
        rgba = (bytes.fromhex(f"{color}FF") for color in stack.channel_colors)
        channels["Color"] = [int.from_bytes(color, signed=True) for color in rgba]
    return metadata | {"Channel": channels} if channels else metadata


def _plane_positions(stack: Stack) -> list[dict[str, Any]]:
    """The stage position of each page, if the origin can be given that way."""
    given = stack.extras.get(Extra.ORIGIN, {}).items()
    origin = {a: start for a, start in given if start or stack.units.get(a) in METRES}
    flipped = flipped_axes(stack)
    if flipped is None or any(stack.units.get(a) not in METRES for a in origin):
        return []
    outer = {letter: size for letter, size in stack.sizes.items() if letter not in "YXS"}
    planes, step = [], stack.spacing.get("Z", 0) * (-1 if "Z" in flipped else 1)
    for index in np.ndindex(*outer.values()) if origin else ():
        depth = dict(zip(outer, index, strict=True)).get("Z", 0) * step
        plane: dict[str, Any] = {}
        for letter, start in origin.items():
            plane[f"Position{letter}"] = start + depth if letter == "Z" else start
            plane[f"Position{letter}Unit"] = SYMBOLS[stack.units[letter]]
        planes.append(plane)
    return planes
