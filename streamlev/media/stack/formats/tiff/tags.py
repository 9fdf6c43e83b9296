"""What a TIFF says about its samples: calibration, channels and colour."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import PHOTOMETRIC, RESUNIT, TIFF, TiffFile, TiffPage, TiffPageSeries, TiffTag

from streamlev.media.stack.formats import ome_xml
from streamlev.media.stack.formats.record import RECORD_KEY, with_record
from streamlev.media.stack.model import SPACE, UNLABELLED, Extra, Scaling, Stack, is_spacing
from streamlev.media.stack.units import PLACEHOLDER_RESOLUTIONS, unit_named
from streamlev.media.stack.views import Colored, Signed

RESOLUTION_UNITS: dict[int, str] = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "centimeter"}
ORIENTATION_TAG = 274
NO_DATA_TAG = 42113
# How ImageJ says that uint16 samples are signed: a straight line, with this offset and slope.
IMAGEJ_SIGNED = {"cf": 0, "c0": -32768.0, "c1": 1.0}

_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 50844)
# The keys of an ImageJ description that follow from a stack's shape and calibration.
_IMAGEJ_GEOMETRY = re.compile(
    r"ImageJ|images|channels|slices|frames|hyperstack|order|loop|spacing|finterval|[yzt]?unit"
    rf"|{RECORD_KEY}"
)


@dataclass(frozen=True)
class TiffLayout:
    is_imagej: bool
    photometric: int
    extra_samples: tuple[int, ...]
    is_offset: bool = False
    """Whether signed samples were stored as uint16, 32768 higher, as ImageJ does."""


def described(
    stack: Stack,
    tiff: TiffFile,
    series: TiffPageSeries,
    records: Mapping[str, str],
    image: Element | None,
) -> Stack:
    """`stack` with the metadata of its series, whose element in the OME-XML is `image`."""
    key = series.keyframe
    layout = TiffLayout(series.kind == "imagej", key.photometric, key.extrasamples)
    stack = replace(stack, layout=layout, extras=_extras(key))
    if image is not None:
        stack = ome_xml.described(stack, image, records)
    elif notes := tiff.imagej_metadata:
        stack = _with_imagej_values(_from_imagej(stack, key, notes), notes)
        stack = with_record(stack, json.loads(notes.get(RECORD_KEY, "{}")))
    else:
        stack = _from_resolution(stack, key)
        if key.software == "streamlev" and key.shaped_description:
            stack = with_record(stack, json.loads(key.shaped_description).get(RECORD_KEY, {}))
    if tag := key.tags.get(NO_DATA_TAG):
        stack = _with_gdal_no_data(stack, tag)
    if tiff.is_ome and image is None:
        stack = stack.warn("its OME-XML does not describe its pages, and was ignored; see --axes")
    if series.kind == "shaped" and stack.axes == "SYX":
        stack = stack.warn("its tags say colour planes; if they are slices, give --axes ZYX")
    return _with_color(stack, key, is_measurement=series.kind in ("imagej", "ome", "lsm"))


def _with_gdal_no_data(stack: Stack, tag: TiffTag) -> Stack:
    """A value that no sample can have marks nothing, and is only passed on to a TIFF output."""
    with suppress(ValueError):
        stack = stack.with_no_data(tag.value)
    if stack.no_data is not None:
        return stack
    tags = [*stack.extras.get(Extra.GEOTIFF, ()), _copied(tag)]
    return replace(stack, extras={**stack.extras, Extra.GEOTIFF: tags})


def _copied(tag: TiffTag) -> tuple[Any, ...]:
    """GDAL's text is UTF-8, which tifffile writes only if it is given as bytes."""
    is_unicode = isinstance(tag.value, str) and not tag.value.isascii()
    return tag.code, tag.dtype, tag.count, tag.value.encode() if is_unicode else tag.value


def _extras(key: TiffPage) -> dict[Extra, Any]:
    tags = (key.tags.get(code) for code in _GEOTIFF_TAGS)
    found: dict[Extra, Any] = {
        Extra.GEOTIFF: [_copied(tag) for tag in tags if tag],
        Extra.ICC_PROFILE: key.iccprofile,
        Extra.INVERTED: key.photometric == PHOTOMETRIC.MINISWHITE,
    }
    is_ycbcr = (
        key.photometric == PHOTOMETRIC.YCBCR and key.compression not in TIFF.IMAGE_COMPRESSIONS
    )
    if is_ycbcr or key.photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB):
        found[Extra.COLOR_MODEL] = key.photometric
    if (orientation := key.tags.valueof(ORIENTATION_TAG, 1)) in range(2, 9):
        found[Extra.ORIENTATION] = int(orientation)
    return {name: value for name, value in found.items() if value}


def _pixel_sizes(key: TiffPage) -> dict[str, float]:
    fractions = {letter: key.tags.valueof(f"{letter}Resolution") for letter in "YX"}
    return {
        letter: value[1] / value[0]
        for letter, value in fractions.items()
        if isinstance(value, tuple) and len(value) == 2 and all(value)
    }


def _from_resolution(stack: Stack, key: TiffPage) -> Stack:
    spacing = _pixel_sizes(key)
    sizes = set(spacing.values())
    if len(sizes) == 1 and round(1 / min(sizes), 3) in PLACEHOLDER_RESOLUTIONS:
        return stack
    unit = RESOLUTION_UNITS.get(key.resolutionunit)
    return replace(stack, spacing=spacing, units=dict.fromkeys(spacing, unit) if unit else {})


def _from_imagej(stack: Stack, key: TiffPage, notes: dict[str, Any]) -> Stack:
    unit = unit_named(notes.get("unit"))
    spacing: dict[str, Any] = _pixel_sizes(key)
    if unit or "spacing" in notes:
        # ImageJ leaves out a spacing of 1.
        spacing["Z"] = notes.get("spacing", 1 if {"Z", UNLABELLED} & set(stack.axes) else None)
    elif set(spacing.values()) == {1}:
        spacing = {}
    spacing["T"] = notes.get("finterval", 0)
    spacing = {a: abs(v) for a, v in spacing.items() if isinstance(v, int | float)}
    spacing = {letter: float(size) for letter, size in spacing.items() if is_spacing(size)}
    own = {a: unit_named(notes.get(f"{a.lower()}unit")) for a in spacing}
    units = {a: own[a] or ("second" if a == "T" else unit) for a in spacing}
    rest = {name: value for name, value in notes.items() if not _IMAGEJ_GEOMETRY.fullmatch(name)}
    extras = dict(stack.extras)
    if rest.keys() - {"mode"}:
        extras[Extra.IMAGEJ] = rest
    # ImageJ gives the pixel at which each coordinate is 0.
    zeros = {a: notes.get(f"{a.lower()}origin") for a in SPACE if a in spacing}
    if origin := {a: -n * spacing[a] for a, n in zeros.items() if isinstance(n, int | float) and n}:
        extras[Extra.ORIGIN] = origin
    return replace(
        stack,
        spacing=spacing,
        units={letter: name for letter, name in units.items() if name},
        channel_names=_imagej_channel_names(stack, notes.get("Labels")),
        channel_colors=_imagej_channel_colors(stack, notes.get("LUTs")),
        extras=extras,
    )


def _with_imagej_values(stack: Stack, notes: dict[str, Any]) -> Stack:
    """Follow ImageJ's calibration of the values, whose function 0 is a straight line."""
    if "cf" not in notes:
        return stack
    if notes["cf"] != 0:
        return replace(stack, extras={**stack.extras, Extra.VALUE_CURVE: None})
    if stack.array.dtype == np.uint16 and IMAGEJ_SIGNED.items() <= notes.items():
        assert isinstance(stack.layout, TiffLayout)
        return replace(
            stack, array=Signed(stack.array), layout=replace(stack.layout, is_offset=True)
        )
    scaling = Scaling(float(notes.get("c1", 1)), float(notes.get("c0", 0)), notes.get("vunit"))
    return replace(stack, extras={**stack.extras, Extra.SCALING: scaling})


def _imagej_channel_names(stack: Stack, labels: object) -> tuple[str, ...]:
    """ImageJ labels each plane, so a channel has a name if all its planes share one."""
    count = stack.sizes.get("C", 0)
    if not count or not isinstance(labels, list) or len(labels) < count:
        return ()
    names = labels[:count]
    return tuple(names) if labels == names * (len(labels) // count) and any(names) else ()


def _imagej_channel_colors(stack: Stack, tables: object) -> tuple[str, ...]:
    if not isinstance(tables, list) or len(tables) != stack.sizes.get("C"):
        return ()
    return tuple(bytes(table[:, -1].tolist()).hex().upper() for table in tables)


def _with_color(stack: Stack, key: TiffPage, *, is_measurement: bool) -> Stack:
    """Keep a lookup table over measured values, but expand a palette of arbitrary colours."""
    table = key.colormap
    if table is None or not (is_measurement or key.photometric == PHOTOMETRIC.PALETTE):
        return stack
    steps = np.diff(table.astype(np.int32))
    is_ramp = ((steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)).all()
    if is_measurement or is_ramp or stack.array.dtype == bool or "S" in stack.axes:
        return replace(stack, extras={**stack.extras, Extra.COLOR_TABLE: table})
    palette = (table >> 8 if table.max() > 255 else table).astype(np.uint8).T
    colored = replace(stack, array=Colored(stack.array, palette), axes=stack.axes + "S")
    return colored.warn("its palette colours were converted to RGB")
