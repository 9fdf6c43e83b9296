"""Several images as one output: an OME-Zarr plate or collection, an OME-TIFF, or a folder."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streamlev.errors import InputError
from streamlev.media.stack.formats import ome_xml
from streamlev.media.stack.formats.record import RECORD_KEY
from streamlev.media.stack.formats.tiff.write import OME_AXES, OME_TYPES, join_ome_tiffs
from streamlev.media.stack.formats.zarr import ngff
from streamlev.media.stack.formats.zarr.array import write_group
from streamlev.media.stack.formats.zarr.read import ZarrLayout, plate_metadata
from streamlev.media.stack.model import SPACE, Stack
from streamlev.media.stack.open import list_series, open_as_stored
from streamlev.media.stack.parse_cache import ParseCache
from streamlev.media.stack.registry import format_by_suffix, source_format, target_format
from streamlev.media.stack.views import Selected
from streamlev.storage.locations import filesystem, is_url

# Stage positions: ours and Zeiss's, Zeiss's mosaic tiles, and Micro-Manager's.
POSITION_AXES = "PMR"

_FILE_NAME = re.compile(r"series\d{4,}(_.*)?\.tif")
_LONGEST_NAME = 60


def surplus_axes(stack: Stack, target: str, *, as_ome: bool) -> str:
    """The axes along which `stack` must be split, if `target` is OME and cannot hold them.

    With `as_ome`, any TIFF or zarr is taken to be OME, whatever its name.
    """
    kind, is_ome = format_by_suffix(target), as_ome or ".ome." in Path(target).name.lower()
    long = [letter for letter, size in stack.sizes.items() if size > 1]
    if kind == "tiff" and is_ome:
        return "".join(letter for letter in long if letter not in OME_AXES)
    others = [letter for letter in long if letter not in "T" + SPACE]
    if kind == "zarr" and is_ome and len(others) > 1:
        # OME-Zarr has one axis besides time and space.
        return "".join(letter for letter in others if letter != ("S" if "S" in others else "C"))
    return ""


def split(stack: Stack, letters: str) -> Iterator[tuple[str, Stack]]:
    """A name and a stack for each place along the axes `letters`."""
    if not letters:
        yield "", stack
        return
    rest = "".join(letter for letter in stack.axes if letter not in letters)
    for place in np.ndindex(*(stack.sizes[letter] for letter in letters)):
        fixed = dict(zip(letters, place, strict=True))
        indices = tuple(fixed.get(letter) for letter in stack.axes)
        mask = stack.mask and Selected(stack.mask, indices)
        part = replace(stack, array=Selected(stack.array, indices), mask=mask, axes=rest)
        known = {"P": stack.position_names, "C": stack.channel_names}
        names = (known[a][n] if known.get(a) else f"{a}{n}" for a, n in fixed.items())
        yield "_".join(names), part.without_channels() if "C" in letters else part


def open_members(location: Any) -> tuple[int, Iterator[Stack]]:
    """How many images an output holds, and each of them in the order in which it was written."""
    if isinstance(location, str | Path) and source_format(location) == "slices":
        files = [path for path in Path(location).iterdir() if _FILE_NAME.fullmatch(path.name)]
        if files:
            files.sort(key=lambda path: int(re.findall(r"\d+", path.name)[0]))
            return len(files), map(open_as_stored, files)
    cache = ParseCache()
    with cache.active():
        keys = series_keys(list_series(location))

    def open_member(key: int | str | None) -> Stack:
        with cache.active():
            return open_as_stored(location, key)

    return len(keys), map(open_member, keys)


def series_keys(names: Sequence[str]) -> list[int | str | None]:
    """What to open each series by. A plate's image opens by its path without a search of all."""
    if len(names) == 1 and not names[0]:
        return [None]
    are_paths = len(set(names)) == len(names) and all("/" in name for name in names)
    return [*names] if are_paths else [*range(len(names))]


class SeriesWriter(ABC):
    """Where each image of an output goes, and what ties the images together."""

    ome_zarr_version: str | None = None

    def __init__(self, target: str) -> None:
        self.target = target

    @abstractmethod
    def place(self, staged: str, number: int, name: str, stack: Stack) -> tuple[str, str]:
        """Where to write an image, and the name that sets its format and appears in messages."""

    @abstractmethod
    def finish(self, staged: str) -> None:
        """Complete the output, once every image that `place` was asked for is written."""


def plan_series(first: Stack, target: str, version: str | None) -> SeriesWriter:
    """How the images of one source, beginning with `first`, will be written as `target`."""
    kind = target_format(target)
    if kind == "zarr":
        layout = first.layout
        if not (isinstance(layout, ZarrLayout) and layout.levels):
            return _OmeZarrSeries(target, version or "0.5", {})
        version = version or ("0.4" if layout.zarr_format == 2 else "0.5")
        return _OmeZarrSeries(target, version, plate_metadata(first.files[0]))
    if version:
        raise InputError(f"{target}: --ome-zarr-version is for outputs named .ome.zarr")
    if kind == "tiff":
        return _OmeTiffSeries(target)
    if kind == "slices":
        return _FolderOfSeries(target)
    raise InputError(
        f"{target} can hold only one image; for --series all, end the name in .ome.zarr, .ome.tif,"
        " or / for a folder of files"
    )


class _OmeZarrSeries(SeriesWriter):
    """A plate stays one. Anything else takes the bioformats2raw layout: `0`, `1`, ... and `OME`."""

    ome_zarr_version: str

    def __init__(self, target: str, version: str, plate: dict[str, ngff.Json]) -> None:
        super().__init__(target)
        self.ome_zarr_version, self._plate = version, plate
        self._paths: list[str] = []
        self._xml = ome_xml.parse(None)

    def place(self, staged: str, number: int, name: str, stack: Stack) -> tuple[str, str]:
        path = name if self._plate else str(number)
        if not all(re.fullmatch(r"\w[\w.-]*", part) for part in path.split("/")):
            raise InputError(f"{stack.name}: {path!r} is not a valid path for an image of a plate")
        self._paths.append(path)
        ome_xml.add_image(self._xml, name, stack)
        if not is_url(staged):
            Path(staged, path).parent.mkdir(parents=True, exist_ok=True)
        return f"{staged}/{path}", self.target

    def finish(self, staged: str) -> None:
        version, zarr_format = self.ome_zarr_version, ngff.ZARR_FORMATS[self.ome_zarr_version]
        members = list(dict.fromkeys(path.partition("/")[0] for path in self._paths))
        groups = dict(self._plate)
        root = groups.pop("", {"bioformats2raw.layout": 3})
        if self._plate:
            for row in members:
                write_group(f"{staged}/{row}", zarr_format, {})
        else:
            groups["OME"] = {"series": self._paths}
        for path, ome in groups.items():
            write_group(f"{staged}/{path}", zarr_format, ngff.as_attributes(ome, version))
        if not self._plate:
            text = ome_xml.as_text(self._xml)
            filesystem(staged).pipe_file(f"{staged}/OME/METADATA.ome.xml", text)
        # The root comes last: in an object store, it is what makes the output appear.
        record = {RECORD_KEY: {"version": 1, "members": members}}
        write_group(staged, zarr_format, ngff.as_attributes(root, version) | record)


class _OmeTiffSeries(SeriesWriter):
    """Each image is written to a file of its own beside the output, and then copied into it."""

    def __init__(self, target: str) -> None:
        super().__init__(target)
        self._files: dict[str, str] = {}

    def place(self, staged: str, number: int, name: str, stack: Stack) -> tuple[str, str]:
        Path(staged).touch()  # A stopped run keeps its folder only if the output has begun.
        path = str(Path(staged).with_name(f".series{number}.ome.tif"))
        self._files[path] = name
        is_ome = ".ome." in Path(self.target).name.lower()
        return path, self.target if is_ome else str(Path(self.target).with_suffix(".ome.tif"))

    def finish(self, staged: str) -> None:
        images = [(name, open_as_stored(path)) for path, name in self._files.items()]
        join_ome_tiffs(images, staged)


class _FolderOfSeries(SeriesWriter):
    def place(self, staged: str, number: int, name: str, stack: Stack) -> tuple[str, str]:
        Path(staged).mkdir(exist_ok=True)
        label = re.sub(r"[^\w-]+", "_", f"_{name}")[:_LONGEST_NAME].rstrip("_")
        fits_ome = stack.array.dtype.name in OME_TYPES and set(stack.axes) <= set(OME_AXES)
        file = f"series{number:04}{label}{'.ome' * fits_ome}.tif"
        return str(Path(staged, file)), str(Path(self.target, file))

    def finish(self, staged: str) -> None:
        """The files stand alone."""
