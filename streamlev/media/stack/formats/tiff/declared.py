"""Refusing a TIFF whose metadata declare far more planes than it can hold.

tifffile makes a list with a place for each declared plane, before it looks for any of them.
"""

import math
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TiffFile, TiffPage

from streamlev.errors import InputError
from streamlev.media.stack.formats import ome_xml
from streamlev.settings.limits import MAX_MISSING_PLANES

# Less than the tags that a page must have.
_LEAST_PAGE_BYTES = 64
# The marks that begin the summary, index, display settings and comments, and the bytes of an entry.
_MICRO_MANAGER_BLOCKS = {2355492: 1, 3453623: 20, 347834724: 1, 84720485: 1}
_MICRO_MANAGER_AXES = ("Channels", "Slices", "Frames", "Positions")


def check_declared_planes(tiff: TiffFile, xml: Element, path: str) -> None:
    own = Path(tiff.filehandle.path)
    if tiff.is_micromanager:
        _check_micro_manager_blocks(tiff, path)
    if tiff.is_mmstack:
        prefix = own.name.partition("_MMStack")[0] + "_MMStack"
        others = [file for file in own.parent.iterdir() if file.name.startswith(prefix)]
        others = [file for file in others if file != own and file.suffix == ".tif"]
        _check(_micro_manager_planes(tiff, is_set=bool(others)), len(tiff.pages), others, path)
        return
    declared = sum(_ome_planes(tiff, pixels) for pixels in xml.iterfind("{*}Image/{*}Pixels"))
    steps = sum(map(_modulo_steps, xml.iterfind(".//{*}Modulo/*[@Start][@End]")))
    # The planes of files that were left behind may each be listed, and then cost little more.
    listed = len(tiff.pages) + len(xml.findall("{*}Image/{*}Pixels/{*}TiffData"))
    others = [own.parent / name for name in ome_xml.other_files(xml, own.name)]
    _check(max(declared, steps), listed, others, path)


def _check(declared: float, listed: int, others: Iterable[Path], path: str) -> None:
    if (missing := declared - listed) <= MAX_MISSING_PLANES:
        return
    room = sum(file.stat().st_size for file in others if file.is_file()) // _LEAST_PAGE_BYTES
    if missing - room > MAX_MISSING_PLANES:
        raise InputError(
            f"{path} declares {declared:.3g} planes, and more than {MAX_MISSING_PLANES:,} of them"
            " are missing; its metadata are damaged, or the acquisition was stopped early"
        )


def _ome_planes(tiff: TiffFile, pixels: Element) -> float:
    if not (blocks := pixels.findall("{*}TiffData")):
        return 0
    width, height, *outer = (_amount(pixels.get(f"Size{letter}")) for letter in "XYZCT")
    page = tiff.pages.first
    if (width, height) != (page.imagewidth, page.imagelength):
        page = _first_page(tiff, blocks[0])
    # A plane that is declared larger than its page counts as several.
    pages_each = max(width * height / max(page.imagewidth * page.imagelength, 1), 1)
    counts = (_amount(block.get(key)) for block in blocks for key in ("PlaneCount", "NumPlanes"))
    return max(math.prod(outer) * pages_each / max(page.samplesperpixel, 1), *counts)


def _first_page(tiff: TiffFile, block: Element) -> TiffPage:
    """The page at which a `TiffData` element begins, or else the file's first."""
    number, reference = int(_amount(block.get("IFD"))), block.find("{*}UUID[@FileName]")
    name = tiff.filename if reference is None else reference.attrib["FileName"]
    file = Path(tiff.filehandle.dirname, name)
    with suppress(IndexError, ValueError):
        if name == tiff.filename or not file.is_file():
            return tiff.pages.get(number).aspage()
        with TiffFile(file) as other:
            return other.pages.get(number).aspage()
    return tiff.pages.first


def _modulo_steps(along: Element) -> float:
    """The length of an axis, such as lifetime, that is folded into Z, C or T."""
    span = abs(float(along.attrib["End"]) - float(along.attrib["Start"]))
    return _amount(span / (_amount(along.get("Step")) or 1))


def _check_micro_manager_blocks(tiff: TiffFile, path: str) -> None:
    """tifffile makes room for each block of metadata, at whatever length the block states."""
    file, pair = tiff.filehandle, struct.Struct(f"{tiff.byteorder}2I")
    file.seek(8)
    offsets = [offset for _, offset in pair.iter_unpack(file.read(3 * pair.size))]
    for offset in (file.tell(), *offsets):
        if offset + pair.size <= file.size:
            file.seek(offset)
            mark, count = pair.unpack(file.read(pair.size))
            if count * _MICRO_MANAGER_BLOCKS.get(mark, 0) > file.size:
                raise InputError(f"{path} is damaged in Micro-Manager's metadata; copy it again")


def _micro_manager_planes(tiff: TiffFile, *, is_set: bool) -> float:
    """A lone file counts by its index, as its summary gives only what was planned."""
    settings = tiff.micromanager_metadata or {}
    if not len(index := settings.get("IndexMap", ())):
        return 0
    if not is_set:
        return math.prod(float(span) + 1 for span in np.ptp(index[:, :4], axis=0))
    planned = (_amount(settings.get("Summary", {}).get(key)) for key in _MICRO_MANAGER_AXES)
    return math.prod(map(max, planned, index[:, :4].max(axis=0) + 1.0))


def _amount(value: str | float | None) -> float:
    """What is no number is left for tifffile to refuse."""
    with suppress(ValueError):
        return min(abs(float(value or 0)), 1e30) if not math.isnan(float(value or 0)) else 0
    return 0
