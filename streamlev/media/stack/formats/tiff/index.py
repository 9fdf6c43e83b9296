"""What is parsed once for all the series of a TIFF file or multi-file set."""

import secrets
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element

from streamlev.errors import InputError
from streamlev.media.stack.formats import ome_xml
from streamlev.media.stack.formats.tiff.declared import check_declared_planes
from streamlev.media.stack.formats.tiff.file import find_metadata, opened
from streamlev.media.stack.library_errors import decoding, muted
from streamlev.media.stack.parse_cache import change_stamp


class TiffIndex:
    """tifffile's list of pages, and the OME-XML. The file is open only inside `reading`."""

    def __init__(self, path: str) -> None:
        self.path, self.token = path, secrets.token_hex(8)
        self.main, text = find_metadata(path)
        self._lock = threading.Lock()
        with opened(self.main, omexml=text) as self.tiff:
            self.xml = ome_xml.parse(self.tiff.ome_metadata)
            self.records = ome_xml.records(self.xml)
            folder, name = Path(self.main).parent, Path(self.main).name
            others = {other: folder / other for other in ome_xml.other_files(self.xml, name)}
            self.missing = [other for other, file in others.items() if not file.is_file()]
            files = (str(file.resolve()) for file in (folder / name, *others.values()))
            self._stamps = {file: change_stamp(file) for file in files}
            check_declared_planes(self.tiff, self.xml, path)

    @contextmanager
    def reading(self) -> Iterator[None]:
        with self._lock, muted("tifffile"), decoding(self.main), closing(self.tiff):
            self.tiff.filehandle.open()
            yield

    @cached_property
    def images(self) -> list[Element]:
        """The OME images that have some planes on disk."""
        return ome_xml.stored_images(self.xml, set(self.missing))

    @cached_property
    def _described_images(self) -> list[Element]:
        return ome_xml.stored_images(self.xml, set())

    def is_renumbered(self, series: int | str) -> bool:
        """Whether `series` would mean another image, as tifffile skips images with no files."""
        count = int(series) + 1 if str(series).isdecimal() else 0
        return self.images[:count] != self._described_images[:count]

    def check_unchanged(self, files: Sequence[str]) -> None:
        for file in files:
            if file in self._stamps and self._stamps[file] != change_stamp(file):
                raise InputError(f"{file} changed while it was being read; run the command again")
