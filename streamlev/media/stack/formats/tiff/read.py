"""Opening a TIFF: which of its pages make the stack."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series, distinct, listing
from streamlev.media.stack.formats import ome_xml
from streamlev.media.stack.formats.tiff.declared import check_declared_planes
from streamlev.media.stack.formats.tiff.file import incomplete_set, naming_damaged_file, opened
from streamlev.media.stack.formats.tiff.index import TiffIndex
from streamlev.media.stack.formats.tiff.pages import Page, PageArray, key_of
from streamlev.media.stack.formats.tiff.scanimage import with_scanimage_axes
from streamlev.media.stack.formats.tiff.tags import described
from streamlev.media.stack.formats.tiff.vendors import with_vendor_tags
from streamlev.media.stack.model import UNLABELLED, Stack
from streamlev.media.stack.parse_cache import cached_parse
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.views import reshaped
from streamlev.settings.stack_options import ALL_SERIES

_UNLABELLED_CODES = str.maketrans("IQ", UNLABELLED * 2)


def open_tiff(path: str, series: int | str | None = None) -> Stack:
    file = _parsed(path)
    stack = file.open(series)
    array = _Reopenable(stack.array, str(Path(path).absolute()), series, file.index.token)
    return replace(stack, array=array)


@cached_parse
def is_part_of_set(path: str) -> bool:
    """Whether the file's own metadata tie it to others."""
    with opened(path) as tiff:
        if tiff.is_ome:
            xml = ome_xml.parse(tiff.ome_metadata)
            return bool(ome_xml.metadata_file(xml) or ome_xml.other_files(xml, Path(path).name))
        check_declared_planes(tiff, ome_xml.parse(None), path)
        return any(series.is_multifile for series in tiff.series)


@dataclass(frozen=True)
class _Reopenable:
    """Pickled as its path, since an index of pages is large. A worker parses the file once.

    `opening` is unique to each parse in the driver, so a worker never reuses a stale index.
    """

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
    return _Reopenable(_parsed_by_worker(path, opening).open(series).array, path, series, opening)


@lru_cache(maxsize=4)
def _parsed_by_worker(path: str, opening: str) -> "_ParsedTiff":
    return _ParsedTiff(path)


@cached_parse
def _parsed(path: str) -> "_ParsedTiff":
    return _ParsedTiff(path)


class _ParsedTiff:
    """Opens any series of a file, in a time that does not grow with the number of the others."""

    def __init__(self, path: str) -> None:
        self.index = TiffIndex(path)
        self._listings: dict[int | str | None, tuple[list[TiffPageSeries], list[str]]] = {}

    def open(self, wanted: int | str | None) -> Stack:
        index = self.index
        path, tiff, missing = index.path, index.tiff, index.missing
        with index.reading():
            if missing and (wanted is None or index.is_renumbered(wanted)):
                raise incomplete_set(path, missing)
            with naming_damaged_file(index.main, index.xml):
                found, names = self._listing(wanted)
                holders = (n for n, series in enumerate(found) if _holds(series, path))
                default = next(holders, 0) if wanted is None else 0
                number, notes = choose_series(path, names, wanted, default)
                series = found[number]
                pages = _pages(series, path, missing)
            files = [*dict.fromkeys(p.parent.filehandle.path for p in [*pages, tiff.pages.first])]
            index.check_unchanged(files)
            axes = distinct(series.axes.upper().translate(_UNLABELLED_CODES))
            stack = Stack(_array(series, pages, path), axes, name=path, files=tuple(files))
            # Micro-Manager's positions are an axis of one series, and alike in calibration.
            images = index.images if series.kind in ("ome", "mmstack") else []
            image = images[number] if len(images) >= len(found) else None
            stack = described(stack.warn(*notes), tiff, series, index.records, image)
            if tiff.is_scanimage and not (tiff.is_ome or tiff.is_imagej) and axes[0] == UNLABELLED:
                stack = with_scanimage_axes(stack, tiff)
            elif wanted is None and _are_blocks(tiff.series) and len(pages) > len(tiff.series):
                stack = stack.doubt(
                    f"joined its {len(tiff.series)} blocks of planes into one run; if they are"
                    " separate images, give --series all, or --shape"
                )
            return with_vendor_tags(stack, tiff, is_first_series=number == 0)

    def _listing(self, wanted: int | str | None) -> tuple[list[TiffPageSeries], list[str]]:
        """The series to choose from, and their names. They are the same for any number or name."""
        choice = wanted if wanted in (None, ALL_SERIES) else 0
        if choice not in self._listings:
            found = _series(self.index.tiff, self.index.path, choice)
            self._listings[choice] = found, [series.name for series in found]
        return self._listings[choice]


def _holds(series: TiffPageSeries, path: str) -> bool:
    """Whether some planes of an OME series are in the file `path`."""
    if series.kind != "ome":
        return False
    return any(page and page.parent.filehandle.name == Path(path).name for page in series)


def _series(tiff: TiffFile, path: str, wanted: int | str | None) -> list[TiffPageSeries]:
    """tifffile's series, except that unlabelled pages and appended blocks make one run."""
    found = list(tiff.series)
    kind = found[0].kind
    if kind == "scanimage":
        # tifffile splits these by the planned counts, and cannot tell volumes from slices.
        frames, key = list(found[0]), found[0].keyframe
        return [TiffPageSeries(frames, (len(frames), *key.shape), key.dtype, "I" + key.axes)]
    if kind == "shaped":
        found = [series for series in found if not series.keyframe.is_reduced] or found
    if kind in ("generic", "uniform") and (stated := _stated_planes(tiff)) > len(tiff.pages):
        raise InputError(
            f"{path} is truncated: it lacks some of the {stated} planes that it describes;"
            " copy it again"
        )
    one_by_one = kind == "shaped" and len(found) > 1 and all(len(s) == 1 for s in found)
    is_run = kind in ("generic", "uniform") or one_by_one
    if not (is_run or _are_blocks(found)) or found[0].is_pyramidal:
        return found
    is_alike = len({(series.keyframe.shaped, series.dtype) for series in found}) == 1
    # A chosen series is one of tifffile's. "all" does not take a run apart page by page.
    if wanted is not None and len(found) > 1 and not (wanted == ALL_SERIES and is_run and is_alike):
        return found
    pages = list(_full_size_pages(tiff)) or [tiff.pages.first]
    first = key_of(pages[0])
    for page in pages:
        if ((key := key_of(page)).shaped, key.dtype) != (first.shaped, first.dtype):
            raise InputError(
                f"{path}: page {page.index} is {key.shape} {key.dtype}, and page {first.index}"
                f" is {first.shape} {first.dtype}; choose pages of one size with --series:"
                f" {listing([str(series.shape) for series in found])}"
            )
    if len(pages) == 1:
        return [TiffPageSeries(pages, first.shape, first.dtype, first.axes)]
    return [TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, "I" + first.axes)]


def _are_blocks(found: Sequence[TiffPageSeries]) -> bool:
    """Whether the series are unnamed runs of like pages, as `imwrite(append=True)` leaves."""
    first = found[0].keyframe
    return len(found) > 1 and all(
        series.kind == "shaped"
        and not (series.name or series.is_truncated)
        and series.axes.removesuffix(first.axes) in ("", "Q", "I")
        and (series.keyframe.shaped, series.dtype) == (first.shaped, first.dtype)
        for series in found
    )


def _full_size_pages(tiff: TiffFile) -> Iterator[Page]:
    """Each page, read in full, but kept as a light frame if its tags repeat an earlier one's."""
    keys: dict[int, TiffPage] = {}
    for index in range(len(tiff.pages)):
        page = tiff.pages.get(index).aspage()
        if page.is_reduced or page.is_mask:
            continue
        key = keys.setdefault(page.hash, page)
        if key is page or page.jpegtables:
            yield page
        else:
            offsets, counts = page.dataoffsets, page.databytecounts
            yield TiffFrame(tiff, index, keyframe=key, dataoffsets=offsets, databytecounts=counts)


def _stated_planes(tiff: TiffFile) -> int:
    return int((tiff.imagej_metadata or {}).get("images", 0))


def _pages(series: TiffPageSeries, path: str, missing: Sequence[str]) -> list[Page]:
    """The series' pages, or only the first if the rest follow it without a gap."""
    if _is_one_block(series):
        return [series.keyframe]
    pages = list(series)
    if None in pages:
        if missing:
            raise incomplete_set(path, missing)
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
