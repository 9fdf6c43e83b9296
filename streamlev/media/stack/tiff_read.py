"""Opening a TIFF: which pages make the stack, and whether they are all there.

tifffile only logs most damage, and then gives zeros or fewer planes. Here it is an error.
"""

import logging
import math
import secrets
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TiffFile, TiffPage, TiffPageSeries

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.errors import InputError
from streamlev.media.stack import ome_xml
from streamlev.media.stack.axes import distinct
from streamlev.media.stack.model import UNLABELLED, Stack
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.series import choose_series, listing
from streamlev.media.stack.tiff_pages import Page, PageArray, key_of
from streamlev.media.stack.tiff_tags import described
from streamlev.media.stack.views import decoding, reshaped

_DESCRIPTION_TAG = 270
_UNLABELLED_CODES = str.maketrans("IQ", UNLABELLED * 2)


def open_tiff(path: str, series: int | str | None = None) -> Stack:
    stack = _parse(path, series)
    array = _Reopenable(stack.array, str(Path(path).absolute()), series, secrets.token_hex(8))
    return replace(stack, array=array)


def is_part_of_set(path: str) -> bool:
    """Whether the file's own metadata tie it to others."""
    with _opened(path) as tiff:
        if tiff.is_ome:
            xml = ome_xml.parse(tiff.ome_metadata)
            return bool(ome_xml.metadata_file(xml) or ome_xml.other_files(xml, Path(path).name))
        return any(series.is_multifile for series in tiff.series)


@dataclass(frozen=True)
class _Reopenable:
    """Pickled as its path, since an index of pages is large; a worker parses it once."""

    base: Readable
    path: str
    series: int | str | None
    opening: str

    @property
    def shape(self) -> Shape:
        return self.base.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.base.dtype

    @property
    def chunks(self) -> Shape:
        return self.base.chunks

    def __getitem__(self, box: Box, /) -> Array:
        return self.base[box]

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.path, self.series, self.opening)


@lru_cache(maxsize=4)
def _reopen(path: str, series: int | str | None, opening: str) -> _Reopenable:
    return _Reopenable(_parse(path, series).array, path, series, opening)


@contextmanager
def _opened(path: str, **options: Any) -> Iterator[TiffFile]:
    """The open file, with tifffile's remarks from this thread silenced."""
    thread, logger = threading.get_ident(), logging.getLogger("tifffile")

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_elsewhere)
    try:
        with decoding(path), TiffFile(path, **options) as tiff:
            _check_chain(tiff, path)
            _check_description(tiff, path)
            yield tiff
    finally:
        logger.removeFilter(from_elsewhere)


def _check_chain(tiff: TiffFile, path: str) -> None:
    """Each page points to the next, and the last to nothing."""
    count, form = len(tiff.pages), tiff.tiff
    if count and (tiff.is_scanimage or tiff.is_ndpi or tiff.is_lsm):
        return  # Their pointers overflow by design.
    if count and tiff.pages.next_page_offset is not None:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        if tiff.filehandle.read(form.offsetsize) == struct.pack(form.offsetformat, 0):
            return
    raise InputError(f"{path} is truncated or damaged at page {count}; copy it again")


def _check_description(tiff: TiffFile, path: str) -> None:
    """OME-XML often comes last, and tifffile skips a tag whose value is cut short."""
    page, form, file = tiff.pages.first, tiff.tiff, tiff.filehandle
    file.seek(page.offset)
    [count] = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    codes = [struct.unpack_from(form.tagformat1, file.read(form.tagsize))[0] for _ in range(count)]
    if _DESCRIPTION_TAG in codes and _DESCRIPTION_TAG not in page.tags:
        raise InputError(f"{path} is truncated or damaged in its description; copy it again")


@contextmanager
def _blaming_members(main: str, xml: Element) -> Iterator[None]:
    """When a multi-file set fails, name the file of it that is damaged."""
    try:
        yield
    except Exception:
        for name in ome_xml.other_files(xml, Path(main).name):
            if (member := Path(main).parent / name).is_file():
                with _opened(str(member)):
                    pass
        raise


def _parse(path: str, wanted: int | str | None) -> Stack:
    main, text = _find_metadata(path)
    with _opened(main, omexml=text) as tiff:
        xml = ome_xml.parse(tiff.ome_metadata)
        missing = ome_xml.missing_files(xml, Path(main))
        if missing and wanted is None:
            raise _missing(path, missing)
        with _blaming_members(main, xml):
            found = _series(tiff, path, wanted)
            holder = next((i for i, series in enumerate(found) if _holds(series, path)), 0)
            index, notes = choose_series(path, [series.name for series in found], wanted, holder)
            series = found[index]
            pages = _pages(series, path, missing)
        files = dict.fromkeys([path, main, *(page.parent.filehandle.path for page in pages)])
        axes = distinct(series.axes.translate(_UNLABELLED_CODES))
        stack = Stack(_array(series, pages, path), axes, name=path, files=tuple(files))
        images = ome_xml.stored_images(xml, missing) if series.kind == "ome" else []
        image = images[index] if len(images) == len(found) else None
        return described(stack.warn(*notes), tiff, series, image)


def _find_metadata(path: str) -> tuple[str, str | None]:
    """The file to open and the OME-XML to open it with: one file of a set describes them all."""
    with _opened(path) as tiff:
        name = ome_xml.metadata_file(ome_xml.parse(tiff.ome_metadata))
    if name is None:
        return path, None
    holder = Path(path).parent / name
    if not holder.is_file():
        raise _missing(path, [name])
    if holder.suffix.lower() in (".ome", ".xml"):
        with decoding(str(holder)):
            return path, holder.read_text(encoding="utf-8-sig")
    return str(holder), None


def _missing(path: str, names: Sequence[str]) -> InputError:
    more = f" and {len(names) - 1} more" if len(names) > 1 else ""
    return InputError(
        f"{path}: its multi-file set lacks {names[0]}{more}; put all its files in one folder"
    )


def _holds(series: TiffPageSeries, path: str) -> bool:
    if series.kind != "ome":
        return False
    return any(page and page.parent.filehandle.name == Path(path).name for page in series)


def _series(tiff: TiffFile, path: str, wanted: int | str | None) -> list[TiffPageSeries]:
    """tifffile's series, except that pages with nothing to say of each other make one stack."""
    found = list(tiff.series)
    kind = found[0].kind
    if kind == "shaped":
        found = [series for series in found if not series.keyframe.is_reduced] or found
    if kind in ("generic", "uniform") and (promised := _promised_planes(tiff)) > len(tiff.pages):
        raise InputError(
            f"{path} is truncated: it lacks some of the {promised} planes that it describes;"
            " copy it again"
        )
    one_by_one = kind == "shaped" and len(found) > 1 and all(len(s) == 1 for s in found)
    if not (kind in ("generic", "uniform") or one_by_one) or found[0].is_pyramidal:
        return found
    if wanted is not None and len(found) > 1:
        return found
    pages = [tiff.pages.get(index).aspage() for index in range(len(tiff.pages))]
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages[:1]
    first = pages[0]
    for page in pages:
        if (page.shaped, page.dtype) != (first.shaped, first.dtype):
            raise InputError(
                f"{path}: page {page.index} is {page.shape} {page.dtype}, and page {first.index}"
                f" is {first.shape} {first.dtype}; choose pages of one size with --series:"
                f" {listing([str(series.shape) for series in found])}"
            )
    if len(pages) == 1:
        return [TiffPageSeries(pages, first.shape, first.dtype, first.axes)]
    return [TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, "I" + first.axes)]


def _promised_planes(tiff: TiffFile) -> int:
    return int((tiff.imagej_metadata or {}).get("images", 0))


def _pages(series: TiffPageSeries, path: str, missing: Sequence[str]) -> list[Page]:
    """The series' pages, or only the first if the rest follow it without a gap."""
    if _is_one_block(series):
        return [series.keyframe]
    pages = list(series)
    if None in pages:
        if missing:
            raise _missing(path, missing)
        raise InputError(
            f"{path}: plane {pages.index(None)} of {len(pages)} is missing;"
            " a file is damaged, or the acquisition was stopped early"
        )
    return [page for page in pages if page is not None]


def _is_one_block(series: TiffPageSeries) -> bool:
    return series.kind in ("imagej", "shaped", "stk") and series.dataoffset is not None


def _array(series: TiffPageSeries, pages: list[Page], path: str) -> Readable:
    key: TiffPage = key_of(pages[0])
    shape = tuple(map(int, series.shape))
    if key.dtype is None or key.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {key.dtype} samples, and only real numbers can be leveled")
    if _is_one_block(series):
        stored = key.dtype.newbyteorder(key.parent.byteorder)
        return RawArray(key.parent.filehandle.path, series.dataoffset or 0, shape, stored).checked()
    if len(pages) * key.size != math.prod(shape):
        raise InputError(
            f"{path} is truncated: it has {len(pages)} of its {math.prod(shape) // key.size}"
            " planes; copy it again"
        )
    outer = next(
        (shape[:count] for count in range(len(shape)) if math.prod(shape[:count]) == len(pages)),
        (len(pages),),
    )
    array = reshaped(PageArray(pages, outer), shape)
    if array is None:
        raise InputError(f"{path}: its pages of {key.shape} do not fit its shape {shape}")
    return array
