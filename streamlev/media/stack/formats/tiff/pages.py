"""The samples of a TIFF series, read a strip or tile at a time."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from tifffile import TIFF, TiffFrame, TiffPage

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.errors import InputError
from streamlev.grid import cells
from streamlev.media.stack.library_errors import decoding, muted
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.views import native
from streamlev.settings.limits import MAX_TILE_PADDING_BYTES

Page: TypeAlias = TiffPage | TiffFrame


def key_of(page: Page) -> TiffPage:
    """The page whose tags describe `page`."""
    assert page.keyframe is not None
    return page.keyframe


class PageArray:
    """Pages along the `outer` axes, each shaped as tifffile has it: planes, depth, Y, X, samples.

    It reads through its own file handles, so threads do not wait for each other.
    """

    def __init__(self, pages: Sequence[Page], outer: Shape) -> None:
        key = key_of(pages[0])
        self._pages, self._outer = pages, outer
        self.shape = (*outer, *key.shaped)
        self.dtype: np.dtype[Any] = native(key.dtype)
        self.chunks = (
            (1,) * len(outer) + _raw(pages[0]).chunks if key.is_final else self._segment_chunks()
        )
        for page in pages:
            _check(page, key)
            _prepare_decoder(key_of(page))

    def _segment_chunks(self) -> Shape:
        largest = max((_segment(key_of(page)) for page in self._pages), key=math.prod)
        return (1,) * len(self._outer) + tuple(map(min, largest, self.shape[-5:]))

    def __getitem__(self, box: Box, /) -> Array:
        block = np.empty(extent(box), self.dtype)
        outer, inner = box[: len(self._outer)], box[len(self._outer) :]
        for index, _, place in cells(outer, (1,) * len(outer)):
            page = self._pages[int(np.ravel_multi_index(index, self._outer)) if index else 0]
            plane = block[tuple(side.start for side in place)]
            if key_of(page).is_final and _is_unbroken(page):
                plane[...] = _raw(page)[inner]
            else:
                _decode(page, inner, plane)
        return block


def _path(page: Page) -> str:
    return page.parent.filehandle.path


def _raw(page: Page) -> RawArray:
    key = key_of(page)
    stored = np.dtype(key.dtype).newbyteorder(page.parent.byteorder)
    return RawArray(_path(page), page.dataoffsets[0], key.shaped, stored)


def _is_unbroken(page: Page) -> bool:
    offsets, counts = page.dataoffsets, page.databytecounts
    return offsets[-1] - offsets[0] == sum(counts[:-1]) and offsets[0] > 0


def _segment(key: TiffPage) -> Shape:
    _, _, length, width, samples = key.shaped
    if key.is_tiled:
        return (1, key.tiledepth, key.tilelength, key.tilewidth, samples)
    return (1, 1, min(key.rowsperstrip, length) or length, width, samples)


def _check(page: Page, first: TiffPage) -> None:
    key, place = key_of(page), f"{_path(page)}: page {page.index}"
    if (key.shaped, key.dtype) != (first.shaped, first.dtype):
        raise InputError(
            f"{place} is {key.shape} {key.dtype}, and the first is {first.shape} {first.dtype};"
            " the planes of a stack must be alike"
        )
    tile = _segment(key)
    padding = math.prod(tile) - math.prod(map(min, tile, key.shaped))
    if padding * np.dtype(key.dtype).itemsize > MAX_TILE_PADDING_BYTES:
        raise InputError(f"{place} is {key.shape}, with tiles of {key.tile}; its tags are damaged")
    segments = math.prod(_counts(key))
    if min(len(page.dataoffsets), len(page.databytecounts)) < segments:
        raise InputError(f"{place} lacks some of its {segments} strips or tiles; copy it again")
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
    if end > (size := page.parent.filehandle.size):
        raise InputError(
            f"{place} is truncated: the file ends at byte {size}, and the page at {end};"
            " copy it again"
        )


def _prepare_decoder(key: TiffPage) -> None:
    """Build the JPEG decoder now: it reads the file when first used, and that is closed by then."""
    if key.compression in TIFF.IMAGE_COMPRESSIONS:
        handle = key.parent.filehandle
        was_closed = handle.closed
        handle.open()
        _ = key.decode
        if was_closed:
            handle.close()


def _counts(key: TiffPage) -> Shape:
    return tuple(-(-size // step) for size, step in zip(key.shaped, _segment(key), strict=True))


def _decode(page: Page, box: Box, out: Array) -> None:
    key = key_of(page)
    counts, kind = _counts(key), "tile" if key.is_tiled else "strip"
    with decoding(_path(page)), Path(_path(page)).open("rb") as file:
        for index, in_segment, in_box in cells(box, _segment(key)):
            number = int(np.ravel_multi_index(index, counts))
            offset, count = page.dataoffsets[number], page.databytecounts[number]
            if not offset and not count:
                # A sparse file leaves out segments that hold no data.
                out[in_box] = key.nodata
                continue
            with decoding(f"{_path(page)}: page {page.index}, {kind} {number}"):
                file.seek(offset)
                out[in_box] = _decoded(page, file.read(count), number)[in_segment[1:]]


def _decoded(page: Page, data: bytes, number: int) -> Array:
    key = key_of(page)
    with muted("tifffile") as remarks:
        segment, *_ = key.decode(
            data, number, jpegtables=page.jpegtables, jpegheader=key.jpegheader
        )
    # Newer tifffile pads a segment that decodes short, and only logs it.
    if segment is None or any(remark.levelno >= logging.ERROR for remark in remarks):
        raise ValueError("it is truncated or damaged")
    return segment
