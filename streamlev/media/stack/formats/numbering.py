"""What the names in a folder of slices say about their order and their axes."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from streamlev.arrays import Shape
from streamlev.errors import InputError
from streamlev.media.stack.model import UNLABELLED

# A point is a decimal point only in a length: `1.10` follows `1.9`, and `1.10um` does not.
_NUMBER = re.compile(r"(-?\d+(?:\.\d+(?=[uµnm]m))?)")
# The letters that precede a number in a file name, for each axis.
_PREFIXES = {"C": r"c|ch|chan|channel|w", "T": r"t|tp|time|frame", "Z": r"z|slice|plane"}


@dataclass(frozen=True)
class Numbering:
    """`names` in C order along `axes`."""

    names: Sequence[str]
    shape: Shape
    axes: str
    channel_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Counter:
    """A part of the names that varies, with its value in each."""

    letter: str
    values: Sequence[float]

    @property
    def steps(self) -> list[float]:
        return sorted(set(self.values))


def numbering(folder: str, names: Sequence[str], taken: str) -> Numbering:
    """Arrange `names`, given in natural order, whose files have the axes `taken`."""
    default = "T" if "Z" in taken or UNLABELLED in taken[:-2] else "Z"
    in_a_row = Numbering(names, (len(names),), UNLABELLED if default in taken else default)
    stems = [Path(name).stem for name in names]
    if not _are_alike(stems):
        note = f"its names follow no one pattern; stacked {names[0]} to {names[-1]} as one axis"
        return _by_channel(names, stems, taken) or replace(in_a_row, warnings=(note,))
    counters = _counters(stems, taken)
    sizes = [len(counter.steps) for counter in counters]
    if (grid := _grid(names, counters)) is None:
        if any(counter.letter in "CT" for counter in counters) and max(sizes) < len(names):
            raise InputError(
                f"{folder}: the numbers from {names[0]} to {names[-1]} call for"
                f" {math.prod(sizes)} files, and there are {len(names)}; restore the missing ones"
            )
        return in_a_row
    return replace(grid, axes=in_a_row.axes) if grid.axes == UNLABELLED else grid


def _are_alike(texts: Sequence[str]) -> bool:
    """Whether they differ only in their numbers."""
    return len({tuple(_NUMBER.split(text.lower())[::2]) for text in texts}) == 1


def _counters(stems: Sequence[str], taken: str) -> list[_Counter]:
    parts = [_NUMBER.split(stem) for stem in stems]
    counters = []
    for index in range(1, len(parts[0]), 2):
        numbers = [part[index] for part in parts]
        if all(number.startswith("-") for number in numbers):
            numbers = [number[1:] for number in numbers]  # A hyphen, not a sign.
        if len(set(values := list(map(float, numbers)))) > 1:
            counters.append(_Counter(_letter(parts[0][index - 1], taken), values))
    return counters


def _letter(text_before: str, taken: str) -> str:
    for letter, prefix in _PREFIXES.items():
        if letter not in taken and re.search(f"(^|[^a-z])({prefix})_?$", text_before.lower()):
            return letter
    return UNLABELLED


def _grid(names: Sequence[str], counters: Sequence[_Counter]) -> Numbering | None:
    """An axis for each counter, if every combination of their values has one file."""
    shape = tuple(len(counter.steps) for counter in counters)
    files = dict(zip(zip(*(c.values for c in counters), strict=True), names, strict=False))
    if not math.prod(shape) == len(files) == len(names):
        return None
    letters = "".join(counter.letter for counter in counters)
    if len(set(letters)) < len(letters):
        letters = UNLABELLED * len(letters)
    gaps = tuple(gap for counter in counters for gap in _gap(counter.steps))
    return Numbering([files[place] for place in sorted(files)], shape, letters, warnings=gaps)


def _gap(steps: Sequence[float]) -> list[str]:
    pairs = list(itertools.pairwise(steps))
    least = min(after - before for before, after in pairs)
    jumps = [(before, after) for before, after in pairs if after - before > 1.5 * least]
    return [f"its numbering jumps from {a:g} to {b:g}; is a slice missing?" for a, b in jumps[:1]]


def _by_channel(names: Sequence[str], stems: Sequence[str], taken: str) -> Numbering | None:
    """Names in which one word varies beside the numbers, as `DAPI_z1` and `GFP_z1`."""
    words = [re.split(r"[-_\s]+", stem) for stem in stems]
    if "C" in taken or len(set(map(len, words))) > 1:
        return None
    columns = list(zip(*words, strict=True))
    varying = [column for column in columns if not _are_alike(column)]
    if len(varying) != 1:
        return None
    [labels] = varying
    columns.remove(labels)
    counters = _counters(["_".join(row) for row in zip(*columns, strict=True)] or [""], taken + "C")
    channels = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    grid = _grid(names, [_Counter("C", [channels[label] for label in labels]), *counters])
    if grid is None or not counters:
        return None
    note = f"took {', '.join(channels)} in its names for channels"
    return replace(grid, channel_names=tuple(channels), warnings=(*grid.warnings, note))


def by_pattern(folder: str, names: Sequence[str], pattern: Sequence[str]) -> Numbering:
    """Arrange those of `names` that match `pattern`, as `parse_pattern` gives it."""
    texts = [".*".join(map(re.escape, text.split("*"))) for text in pattern[::2]]
    matches = list(filter(None, map(re.compile("(.+?)".join(texts)).fullmatch, names)))
    counters = []
    for group, letter in enumerate(pattern[1::2], 1):
        labels = list(dict.fromkeys(match[group] for match in matches))
        counters.append(_Counter(letter, [labels.index(match[group]) for match in matches]))
    counters = [counter for counter in counters if len(counter.steps) > 1]
    grid = _grid([match.string for match in matches], counters) if counters else None
    if grid is None:
        raise InputError(f"{folder}: --pattern does not give each file a place of its own")
    return grid
