"""Calibration and other facts that instrument makers put in tags of their own."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

from tifffile import TiffFile

from streamlev.media.stack.model import UNLABELLED, Extra, Stack, is_spacing
from streamlev.media.stack.units import METRES, SECONDS, unit_named

_Steps: TypeAlias = Iterator[tuple[str, Any, Any]]
"""Each is an axis, the step along it, and the unit as the file spells it."""

# Cameras and detectors whose pages are frames in time, by tifffile's names for them.
_CAMERAS = frozenset({"andor", "eer", "epics", "nuvu", "pilatus", "streak", "tvips"})
_CAMERA_TEXT = re.compile(r"serialem|hamamatsu|frame.?(rate|interval|time)|\bfps\b", re.IGNORECASE)
# What tifffile recognizes that is no maker's, or that other modules read.
_STANDARD = frozenset({"gdal", "geotiff", "imagej", "multipage", "ome", "shaped", "volumetric"})
_CALIBRATION_TEXT = re.compile(
    r"(pixel|voxel).?(size|width|length)|spacing|resolution|calibrat|\bmpp\b|z.?step", re.IGNORECASE
)
_FIRST_UNREGISTERED_TAG = 65000


def _aperio(tiff: TiffFile) -> _Steps:
    found = re.findall(r"\|\s*MPP\s*=\s*([\d.]+)", tiff.pages.first.description)
    yield from ((letter, found[0], "um") for letter in "YX")


def _fei(tiff: TiffFile) -> _Steps:
    scan = (tiff.fei_metadata or {})["Scan"]
    yield "X", scan["PixelWidth"] * 1e9, "nm"
    yield "Y", scan["PixelHeight"] * 1e9, "nm"


def _fluoview(tiff: TiffFile) -> _Steps:
    for name, _, _, step, unit in (tiff.fluoview_metadata or {})["Dimensions"]:
        yield name[:1].upper(), abs(step), unit


def _lsm(tiff: TiffFile) -> _Steps:
    info = tiff.lsm_metadata or {}
    yield from ((letter, info[f"VoxelSize{letter}"] * 1e6, "um") for letter in "ZYX")
    yield "T", info["TimeIntervall"], "s"


def _metaseries(tiff: TiffFile) -> _Steps:
    plane = (tiff.metaseries_metadata or {})["PlaneInfo"]
    for letter in "YX" if plane.get("spatial-calibration-state", True) else "":
        size = plane[f"spatial-calibration-{letter.lower()}"]
        yield letter, size, plane["spatial-calibration-units"]


def _olympus_sis(tiff: TiffFile) -> _Steps:
    info = tiff.sis_metadata or {}
    yield from ((letter, info[f"pixelsize{letter.lower()}"] * 1e6, "um") for letter in "YX")


def _stk(tiff: TiffFile) -> _Steps:
    info = tiff.stk_metadata or {}
    if info.get("SpatialCalibration", True):
        yield from ((a, info[f"{a}Calibration"], info["CalibrationUnits"]) for a in "YX")
    yield "Z", abs(info["ZDistance"][0]), "um"


def _zeiss_sem(tiff: TiffFile) -> _Steps:
    info = tiff.sem_metadata or {}
    _, size, unit = info.get("ap_image_pixel_size") or info["ap_pixel_size"]
    yield from ((letter, size, unit) for letter in "YX")


_READERS: dict[str, Callable[[TiffFile], _Steps]] = {
    "fei": _fei,
    "fluoview": _fluoview,
    "lsm": _lsm,
    "metaseries": _metaseries,
    "sem": _zeiss_sem,
    "sis": _olympus_sis,
    "stk": _stk,
    "svs": _aperio,
}


def with_vendor_tags(stack: Stack, tiff: TiffFile, *, is_first_series: bool) -> Stack:
    """`stack` with the maker's calibration, and marked if the tags hold more than outputs keep.

    The tags describe the first series only: the others are a slide's label and thumbnails.
    """
    first = tiff.pages.first
    makers = first.flags - _STANDARD
    spacing, units = dict(stack.spacing), dict(stack.units)
    for maker in sorted(makers & _READERS.keys()) if is_first_series and not tiff.is_ome else ():
        # Each version of a maker's software writes other fields. What is not found is named below.
        with suppress(LookupError, TypeError, ValueError):
            for letter, size, spelling in _READERS[maker](tiff):
                unit, known = unit_named(spelling), SECONDS if letter == "T" else METRES
                if letter in "TZYX" and unit in known and is_spacing(step := float(size)):
                    spacing[letter], units[letter] = step, unit
    stack = replace(stack, spacing=spacing, units=units)
    text = "" if tiff.is_ome or tiff.is_imagej else first.description
    if stack.axes[0] == UNLABELLED and (makers & _CAMERAS or _CAMERA_TEXT.search(text)):
        stack = stack.with_frames()
    has_own_tags = any(tag.code >= _FIRST_UNREGISTERED_TAG for tag in first.tags)
    if makers or has_own_tags or (first.software != "streamlev" and _CALIBRATION_TEXT.search(text)):
        return replace(stack, extras={**stack.extras, Extra.VENDOR_TAGS: None})
    return stack
