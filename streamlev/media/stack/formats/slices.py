"""A folder of numbered files: one for each slice, or each a part of one recording."""

import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsorted, ns

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.errors import InputError
from streamlev.grid import cells
from streamlev.media.stack.axes import NOT_A_VOLUME, choose_series
from streamlev.media.stack.formats.numbering import Numbering, by_pattern, numbering, split_strays
from streamlev.media.stack.formats.tiff.read import is_part_of_set
from streamlev.media.stack.formats.tiff.write import TiffWriter
from streamlev.media.stack.model import UNLABELLED, Extra, Stack
from streamlev.media.stack.parse_cache import cached_parse
from streamlev.media.stack.reader import open_location
from streamlev.media.stack.registry import SLICE_FORMATS, format_by_suffix
from streamlev.media.stack.views import Arranged, Blank
from streamlev.media.stack.writer import StackWriter, Writable
from streamlev.storage.checksums import checksum_of, contents
from streamlev.storage.drafts import new_draft, write_durably
from streamlev.storage.replaceable import SLICES_MARK

# Words in the names of files of many pages: each file is a volume, or a part of something longer.
_VOLUME = re.compile(r"stack|(?<![a-z])(vol|volume|z|3d)(?![a-z])", re.IGNORECASE)
_PART = re.compile(r"(?<![a-z])(part|chunk|block)", re.IGNORECASE)


@dataclass(frozen=True)
class _StackedFiles:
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


@dataclass(frozen=True)
class _JoinedFiles:
    """Files that continue each other along their first axis. File `n` begins at `starts[n]`."""

    folder: str
    names: tuple[str, ...]
    starts: Shape
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape

    def __getitem__(self, box: Box, /) -> Array:
        block, (wanted, *inner) = np.empty(extent(box), self.dtype), box
        ends = (*self.starts[1:], self.shape[0])
        for name, start, end in zip(self.names, self.starts, ends, strict=True):
            first, last = max(start, wanted.start), min(end, wanted.stop)
            if first < last:
                part = _open_part(self.folder, name, len(self.shape)).array
                planes = part[(slice(first - start, last - start), *inner)]
                block[first - wanted.start : last - wanted.start] = planes
        return block


@dataclass(frozen=True)
class _Survey:
    """What is kept of each file's header. A folder may hold too many to keep them whole."""

    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    channel_names: tuple[str, ...]
    stage: tuple[float, ...]


def open_slices(folder: str, series: int | str | None) -> Stack:
    names, notes = _slice_names(folder)
    path = str(Path(folder, names[0]))
    if len(names) == 1 or (format_by_suffix(path) == "tiff" and is_part_of_set(path)):
        stack = replace(open_location(path, series), name=folder)
        # Where there are several series, the other files are theirs.
        if series is None and not stack.warnings:
            used = {Path(file).name for file in stack.files}
            if others := [name for name in names if name not in used]:
                notes = [*notes, _left_out(others, f"not in the set of {names[0]}")]
        return stack.warn(*notes)
    choose_series(folder, [""], series)
    names, strays = split_strays(names)
    first = _open_slice(folder, names[0])
    outer = numbering(folder, names, first.axes)
    # Cameras leave the first part of a recording unnumbered: `movie.tif`, `movie_1.tif`.
    leading = [name for name in strays if names[0].startswith(Path(name).stem)][:1]
    if _may_continue(first, outer, has_leading_part=bool(leading)):
        strays = [name for name in strays if name not in leading]
        stack = _joined(folder, [*leading, *outer.names], first).warn(*outer.warnings)
    else:
        stack = _stacked(folder, outer, first)
    if strays:
        notes = [*notes, _left_out(strays, f"not numbered like {names[0]}")]
    return stack.warn(*notes)


def open_by_pattern(source: Any, series: int | str | None, pattern: Sequence[str]) -> Stack:
    """The files of a folder that match `pattern`, as `parse_pattern` gives it."""
    if not (isinstance(source, str | os.PathLike) and Path(source).is_dir()):
        raise InputError("--pattern describes the names of files, so the input must be a folder")
    folder = os.fspath(source)
    choose_series(folder, [""], series)
    outer = by_pattern(folder, list(_images_in(folder)), pattern)
    first = _open_slice(folder, outer.names[0])
    if outer.axes in ("T", "Z") and first.axes[0] in (outer.axes, UNLABELLED) and _is_run(first):
        first = replace(first, axes=outer.axes + first.axes[1:])
        # Volumes numbered by time stay volumes; a last part that is short shows a cut recording.
        last = _open_slice(folder, outer.names[-1])
        if outer.axes == "Z" or last.array.shape != first.array.shape or "T" in last.axes:
            return _joined(folder, outer.names, first).warn(*outer.warnings)
        first = replace(first, axes=last.axes)
    if clash := set(outer.axes) & set(first.axes):
        raise InputError(
            f"{first.name} has an axis {min(clash)} of its own; use another letter in --pattern"
        )
    return _stacked(folder, outer, first)


def _is_run(stack: Stack) -> bool:
    return len(stack.axes.replace("S", "")) > 2


def _may_continue(first: Stack, outer: Numbering, *, has_leading_part: bool) -> bool:
    """Whether the files are parts of one run of planes, and not one volume each."""
    if not _is_run(first) or first.axes[0] not in ("T", UNLABELLED):
        return False
    name = outer.names[0]
    if has_leading_part:
        return len(outer.axes) == 1
    if outer.axes == "T":
        return bool(NOT_A_VOLUME.search(name)) and not _VOLUME.search(name)
    return outer.axes == UNLABELLED and bool(_PART.search(name) or not _VOLUME.search(name))


def _survey(folder: str, names: Sequence[str]) -> Iterator[_Survey]:
    for name in names:
        stack = _open_slice(folder, name)
        array, origin = stack.array, stack.extras.get(Extra.ORIGIN, {})
        steps = (origin.get(a, 0) / stack.spacing.get(a, 1) for a in "YX")
        yield _Survey(array.shape, array.dtype, array.chunks, stack.channel_names, tuple(steps))


def _unlike(folder: str, name: str, other: _Survey, first: Stack) -> InputError:
    return InputError(
        f"{Path(folder, name)} is {other.shape} {other.dtype}, and {Path(first.name).name} is"
        f" {first.array.shape} {first.array.dtype}; the slices of a stack must be alike, so move"
        " the odd file away, or choose the files with --pattern"
    )


def _stacked(folder: str, outer: Numbering, first: Stack) -> Stack:
    """One file for each place along the axes of `outer`."""
    surveys = list(_survey(folder, outer.names))
    for name, other in zip(outer.names, surveys, strict=True):
        if (other.shape, other.dtype) != (first.array.shape, first.array.dtype):
            raise _unlike(folder, name, other, first)
    axes = outer.axes
    if axes.count(UNLABELLED) == 1:
        letters = _likely_letters(folder, surveys, first, "Z" in axes)
        letter = next(a for a in letters if a not in axes + first.axes)
        if "Z" in axes:
            first = first.doubt(f"took the plain number in its names for {letter}; see --pattern")
        axes = axes.replace(UNLABELLED, letter)
    elif UNLABELLED in axes:
        spare = (letter for letter in "ABDEFGHIJKLMN" if letter not in axes + first.axes)
        axes = "".join(next(spare) if letter == UNLABELLED else letter for letter in axes)
    array = _StackedFiles(
        str(Path(folder).absolute()),
        tuple(outer.names),
        outer.shape,
        outer.shape + first.array.shape,
        first.array.dtype,
        (1,) * len(outer.shape) + max((each.chunks for each in surveys), key=math.prod),
    )
    stack = _as_folder(first, folder, array, axes + first.axes)
    if "C" in axes:
        stack = replace(stack.without_channels(), channel_names=outer.channel_names)
    return replace(stack, position_names=outer.position_names).warn(*outer.warnings)


def _likely_letters(folder: str, surveys: Sequence[_Survey], first: Stack, has_z: bool) -> str:
    """What a plain counter may be, likeliest first: Z, unless the tags or the folder say no."""
    moves = np.ptp([each.stage for each in surveys], axis=0)
    if max(moves) > min(first.sizes.get(letter, 1) for letter in "YX") / 2:
        return "PABD"
    if len({each.channel_names for each in surveys}) == len(surveys):
        return "CABD"
    is_volume = has_z or "Z" in first.axes or UNLABELLED in first.axes[:-2]
    return "TABD" if is_volume or NOT_A_VOLUME.search(Path(folder).name) else "ZTABD"


def _joined(folder: str, names: Sequence[str], first: Stack) -> Stack:
    """The planes of all the files, one after the other."""
    surveys, plane = list(_survey(folder, names)), first.array.shape[1:]
    for name, other in zip(names, surveys, strict=True):
        if plane not in (other.shape, other.shape[1:]) or other.dtype != first.array.dtype:
            raise _unlike(folder, name, other, first)
    lengths = [1 if each.shape == plane else each.shape[0] for each in surveys]
    array = _JoinedFiles(
        str(Path(folder).absolute()),
        tuple(names),
        tuple(itertools.accumulate(lengths[:-1], initial=0)),
        (sum(lengths), *plane),
        first.array.dtype,
        first.array.chunks,
    )
    stack = _as_folder(first, folder, array, first.axes)
    if first.axes[0] == UNLABELLED and not _VOLUME.search(names[0]):
        stack = stack.with_frames()
    if len(set(lengths)) > 1 or not stack.axes.startswith("TY"):
        return stack
    split = f"T={len(names)},Z={lengths[0]}"
    note = f"joined its files into one movie; if each is a volume, give --shape {split}"
    return replace(stack, other_split=(len(names), lengths[0])).doubt(note)


def _as_folder(first: Stack, folder: str, array: _StackedFiles | _JoinedFiles, axes: str) -> Stack:
    """The metadata of the first file, with the samples of all."""
    return replace(
        first, array=array, axes=axes, name=folder, files=(array.folder,), other_split=None
    )


def _open_part(folder: str, name: str, ndim: int) -> Stack:
    """The last part of a recording may be a single plane, which lacks the first axis."""
    stack = _open_slice(folder, name)
    if len(stack.axes) == ndim:
        return stack
    return replace(stack, array=Arranged(stack.array, (None, *range(ndim - 1))))


def _open_slice(folder: str, name: str) -> Stack:
    """The file without leading axes of length 1, which would make a plane look like a volume."""
    stack = open_location(str(Path(folder, name)))
    shape, skipped = stack.array.shape, 0
    while len(shape) - skipped > 2 and shape[skipped] == 1 and stack.axes[skipped] != "Y":
        skipped += 1
    if not skipped:
        return stack
    array = Arranged(stack.array, tuple(range(skipped, len(shape))))
    return replace(stack, array=array, axes=stack.axes[skipped:])


def _images_in(folder: str) -> dict[str, str]:
    """The format of each file that could be a slice, by name, in natural order."""
    files = (entry.name for entry in Path(folder).iterdir() if not entry.is_dir())
    names = natsorted(sorted(n for n in files if not n.startswith(".")), alg=ns.IGNORECASE)
    kinds = {name: kind for name in names if (kind := format_by_suffix(name)) in SLICE_FORMATS}
    if not kinds:
        raise InputError(
            f"{folder} is not a zarr store, and holds no TIFF, PNG, JPEG, BMP, MRC or npy files"
        )
    return kinds


@cached_parse
def _slice_names(folder: str) -> tuple[list[str], list[str]]:
    """The files of the commonest format, and a warning about other images."""
    kinds = _images_in(folder)
    [(commonest, _)] = Counter(kinds.values()).most_common(1)
    others = [name for name, kind in kinds.items() if kind != commonest]
    names = [name for name, kind in kinds.items() if kind == commonest]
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
    writer: TiffWriter

    def write(self, box: Box, block: Array, /) -> int:
        checksum = 0
        for path, plane in zip(self._paths(box), block, strict=True):
            parts = self.writer.encode(plane)
            # The draft lies outside the folder, so that a killed task leaves nothing in it.
            write_durably(Path(path), parts, new_draft(Path(self.folder).parent))
            checksum = checksum_of(parts, checksum)
        return checksum

    def checksum(self, box: Box, /) -> int:
        return checksum_of(contents(self._paths(box)))

    def _paths(self, box: Box) -> list[str]:
        digits, numbers = max(len(str(self.count - 1)), 4), range(box[0].start, box[0].stop)
        return [f"{self.folder}/{self.letter.lower()}{number:0{digits}}.tif" for number in numbers]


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

    def _sink(self, location: str) -> Writable:
        Path(location).mkdir(exist_ok=True)
        Path(location, SLICES_MARK).write_text("1\n")
        return _SliceFiles(location, self.stack.axes[0], self.stack.array.shape[0], self._slice)
