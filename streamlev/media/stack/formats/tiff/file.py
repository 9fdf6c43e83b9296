"""Opening TIFF files and multi-file sets, and checking that they are complete.

tifffile only logs most damage, and then gives zeros or fewer planes. Here it is an error.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element

from tifffile import TiffFile

from streamlev.errors import InputError
from streamlev.media.stack.formats import ome_xml
from streamlev.media.stack.library_errors import decoding, muted

_DESCRIPTION_TAG = 270


@contextmanager
def opened(path: str, omexml: str | None = None) -> Iterator[TiffFile]:
    with muted("tifffile"), decoding(path), TiffFile(path, omexml=omexml) as tiff:
        _check_chain(tiff, path)
        _check_description(tiff, path)
        yield tiff


def has_several_planes(path: str) -> bool:
    """Whether this one file holds more than an image, its mask and its thumbnails."""
    with opened(path) as tiff:
        pages = (tiff.pages.get(index).aspage() for index in range(1, len(tiff.pages)))
        # ImageJ describes only the first plane of a large file.
        return int((tiff.imagej_metadata or {}).get("images", 0)) > 1 or any(
            not (page.is_reduced or page.is_mask) for page in pages
        )


def _check_chain(tiff: TiffFile, path: str) -> None:
    """Each page must point to the next, and the last must have a next offset of 0."""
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
def naming_damaged_file(main: str, xml: Element) -> Iterator[None]:
    """If reading a multi-file set fails, report which of its files is damaged."""
    try:
        yield
    except Exception:
        for name in ome_xml.other_files(xml, Path(main).name):
            if (member := Path(main).parent / name).is_file():
                with opened(str(member)):
                    pass
        raise


def find_metadata(path: str) -> tuple[str, str | None]:
    """The file to open and the OME-XML to open it with: one file of a set describes them all."""
    with opened(path) as tiff:
        name = ome_xml.metadata_file(ome_xml.parse(tiff.ome_metadata))
    if name is None:
        return path, None
    holder = Path(path).parent / name
    if not holder.is_file():
        raise incomplete_set(path, [name])
    if holder.suffix.lower() in (".ome", ".xml"):
        with decoding(str(holder)):
            return path, holder.read_text(encoding="utf-8-sig")
    return str(holder), None


def incomplete_set(path: str, names: Sequence[str]) -> InputError:
    more = f" and {len(names) - 1} more" if len(names) > 1 else ""
    return InputError(
        f"{path}: its multi-file set lacks {names[0]}{more}; put all its files in one folder"
    )
