"""A folder with one file a slice."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsorted, ns

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.errors import InputError
from streamlev.grid import cells
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.formats.numbering import Numbering, by_pattern, numbering
from streamlev.media.stack.formats.tiff.read import is_part_of_set
from streamlev.media.stack.formats.tiff.write import TiffWriter
from streamlev.media.stack.model import Stack
from streamlev.media.stack.reader import open_location
from streamlev.media.stack.registry import format_by_suffix
from streamlev.media.stack.replaceable import SLICES_MARK
from streamlev.media.stack.views import Arranged, Blank
from streamlev.media.stack.writer import Copier, Copy, StackWriter


@dataclass(frozen=True)
class SliceArray:
    """Files along the `outer` axes, in C order. Each is opened only while it is read."""

    folder: str
    names: tuple[str, ...]
    outer: Shape
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape

    def __getitem__(self, box: Box, /) -> Array:
        block = np.empty(extent(box), self.dtype)
        outer, inner = box[: len(self.outer)], box[len(self.outer) :]
        for index, _, place in cells(outer, (1,) * len(outer)):
            name = self.names[np.ravel_multi_index(index, self.outer)]
            block[place] = _open_slice(self.folder, name).array[inner]
        return block


def open_slices(folder: str, series: int | str | None) -> Stack:
    names, notes = _slice_names(folder)
    path = str(Path(folder, names[0]))
    if len(names) == 1 or (format_by_suffix(path) == "tiff" and is_part_of_set(path)):
        stack = replace(open_location(path, series), name=folder)
        used = {Path(file).name for file in stack.files}
        others = [name for name in names if name not in used]
        # Where there are several series, the other files are theirs.
        if others and series is None and not stack.warnings:
            notes.append(_left_out(others, f"not in the set of {names[0]}"))
        return stack.warn(*notes)
    choose_series(folder, [""], series)
    return _stacked(folder, names).warn(*notes)


def open_by_pattern(source: Any, series: int | str | None, pattern: Sequence[str]) -> Stack:
    """The files of a folder that match `pattern`, as `parse_pattern` gives it."""
    if not (isinstance(source, str | os.PathLike) and Path(source).is_dir()):
        raise InputError("--pattern describes the names of files, so the input must be a folder")
    folder = os.fspath(source)
    choose_series(folder, [""], series)
    outer = by_pattern(folder, natsorted(entry.name for entry in Path(folder).iterdir()), pattern)
    return _stacked(folder, outer.names, outer)


def _stacked(folder: str, names: Sequence[str], outer: Numbering | None = None) -> Stack:
    first = _open_slice(folder, names[0])
    chunks = first.array.chunks
    for name in names[1:]:
        other = _open_slice(folder, name)
        if (other.array.shape, other.array.dtype) != (first.array.shape, first.array.dtype):
            raise InputError(
                f"{other.name} is {other.array.shape} {other.array.dtype}, and {names[0]} is"
                f" {first.array.shape} {first.array.dtype}; the slices of a stack must be alike"
            )
        chunks = max(chunks, other.array.chunks, key=math.prod)
    outer = outer or numbering(folder, names, first.axes)
    array = SliceArray(
        str(Path(folder).absolute()),
        tuple(outer.names),
        outer.shape,
        outer.shape + first.array.shape,
        first.array.dtype,
        (1,) * len(outer.shape) + chunks,
    )
    stack = replace(
        first, array=array, axes=outer.axes + first.axes, name=folder, files=(array.folder,)
    )
    if "C" in outer.axes:
        stack = replace(stack, channel_names=outer.channel_names, channel_colors=())
    return stack.warn(*outer.warnings)


def _open_slice(folder: str, name: str) -> Stack:
    """Without leading axes of length 1, which would make a plane pass for a volume."""
    stack = open_location(str(Path(folder, name)))
    shape, skipped = stack.array.shape, 0
    while len(shape) - skipped > 2 and shape[skipped] == 1 and stack.axes[skipped] != "Y":
        skipped += 1
    if not skipped:
        return stack
    array = Arranged(stack.array, tuple(range(skipped, len(shape))))
    return replace(stack, array=array, axes=stack.axes[skipped:])


def _slice_names(folder: str) -> tuple[list[str], list[str]]:
    """The files of the commonest format, in natural order, and a warning about other images."""
    files = (entry.name for entry in Path(folder).iterdir() if not entry.is_dir())
    kinds = {name: format_by_suffix(name) for name in sorted(files) if not name.startswith(".")}
    counts = Counter(kind for kind in kinds.values() if kind not in (None, "zarr"))
    if not counts:
        raise InputError(f"{folder} is not a zarr store, and holds no TIFF, PNG, JPEG or MRC files")
    [(commonest, _)] = counts.most_common(1)
    names = natsorted((name for name in kinds if kinds[name] == commonest), alg=ns.IGNORECASE)
    others = [name for name, kind in kinds.items() if kind in counts and kind != commonest]
    return names, [_left_out(others, "of another format")] if others else []


def _left_out(names: Sequence[str], reason: str) -> str:
    more = f" and {len(names) - 1} more" if len(names) > 1 else ""
    return f"left out {names[0]}{more}, {reason}"


@dataclass(frozen=True)
class _SliceFiles:
    """Each box is a run of whole slices along the first axis."""

    folder: str
    letter: str
    count: int
    chunks: Shape
    target: TiffWriter

    def __setitem__(self, box: Box, block: Array, /) -> None:
        digits = max(len(str(self.count - 1)), 4)
        for number, plane in enumerate(block, box[0].start):
            name = f"{self.letter.lower()}{number:0{digits}}.tif"
            self.target.create(str(Path(self.folder, name)), plane)


class SlicesWriter(StackWriter):
    """One TIFF for each step along Z, or else along the first axis."""

    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name)
        outer = [a for a, size in stack.sizes.items() if a not in "YXS" and size > 1]
        if not outer:
            raise self._refuse("a folder of slices", "several planes")
        letter = "Z" if "Z" in outer else outer.pop(0)
        rest = "".join(a for a in outer if a != letter)
        self._arrange(letter + rest + ("YXS" if stack.sizes.get("S", 1) > 1 else "YX"))
        blank = Blank(self.stack.array.shape[1:], stack.array.dtype)
        one = replace(self.stack, array=blank, axes=self.stack.axes[1:])
        if letter == "C":
            one = replace(one, channel_names=(), channel_colors=())
        self._slice = TiffWriter(one, str(Path(name, "*.tif")))
        self.warnings += self._slice.warnings
        if letter == "C" and stack.channel_names:
            self._warn("not kept from the input: channel names")

    @property
    def unit(self) -> Shape:
        return (1, *self.stack.array.shape[1:])

    def write(self, stack: Stack, location: str, copier: Copier) -> None:
        source = stack.arranged(self.stack.axes).array
        Path(location).mkdir(exist_ok=True)
        Path(location, SLICES_MARK).write_text("1\n")
        sink = _SliceFiles(location, self.stack.axes[0], source.shape[0], self.unit, self._slice)
        copier("writing", Copy(source, sink, self.unit))
