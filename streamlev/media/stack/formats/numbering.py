"""What the names in a folder of slices say about their order and their axes.

Each part of the names that varies is a counter. The word before it, or the unit after it, gives its
axis. A counter with neither is taken for Z only if nothing else in the names suggests otherwise.
"""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

from streamlev.arrays import Shape
from streamlev.errors import InputError
from streamlev.media.stack.axes import NOT_A_VOLUME
from streamlev.media.stack.model import UNLABELLED

# A point is a decimal point only in a depth such as `1.10um` or `z1.10`: `1.10` follows `1.9`.
_NUMBER = re.compile(r"((?:(?<=[zZ])|(?<=[zZ]_))-?\d+\.\d+|-?\d+(?:\.\d+(?=[uµnm]m))?)")
# The words that precede a number, for each axis. P is a stage position, field or well, and A is
# any other axis that is not leveled across.
_WORDS = {
    "Z": "z zs zpos zslice zplane slice plane pln section layer depth focus",
    "C": "c ch chn chan channel w wl wave wavelength lambda laser band dye filter color colour led",
    "T": "t tp tm time timepoint frame fr sk day hour cycle",
    "P": "p pos position xy x y m tile field fld fov f site s series scene well point region roi"
    " stage loc location mosaic r row col column area view",
    "A": "angle ang tilt rot rotation illum illu illumination phase cam camera cm detector round"
    " rep replicate repeat trial run dsc dscn",
}
_BY_WORD = {word: letter for letter, words in _WORDS.items() for word in words.split()}
# Words that count even at the end of a longer one, as in `seqxy01`.
_JOINED_WORD = re.compile(r"(xy|pos|position|tile|channel|time|frame)$")
_UNITS = {"Z": "um µm mm", "T": "ms s sec min h hr hrs hpf dpf d day days", "A": "deg"}
_BY_UNIT = {unit: letter for letter, units in _UNITS.items() for unit in units.split()}
# `mouse2` counts mice, but a scanner numbers the slices of one as `mouse0002`.
_SPECIMEN = re.compile(
    r"sample|specimen|cell|mouse|rat|fish|embryo|animal|patient|subject|sub|exp|dish|slide|plate"
)
_WELL = re.compile(r"[A-P]\d{1,2}")
_TIMESTAMP = re.compile(r"(19|20)\d\d[-_]?[01]\d[-_]?[0-3]\d[-_T ]?[0-2]\d[-_h.]?[0-5]\d")
# Harmony's row, column, field and plane, whose letters mean other things elsewhere.
_OPERA = re.compile(r"r\d+c\d+f\d+p\d+")
_OPERA_LETTERS = {"c": "P", "p": "Z"}
_WAVELENGTHS_NM = (340, 1100)
_MOST_CHANNELS = 7
# Where counters run in step, the axis that comes first here is kept.
_PRIORITY = "ZCTPA" + UNLABELLED


@dataclass(frozen=True)
class Numbering:
    """`names` in C order along `axes`."""

    names: Sequence[str]
    shape: Shape
    axes: str
    channel_names: tuple[str, ...] = ()
    position_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Counter:
    """A part of the names that varies: its sort key in each, and any text to call it by."""

    letter: str
    values: Sequence[tuple[float, ...]]
    labels: Sequence[str] = ()

    @property
    def steps(self) -> list[tuple[float, ...]]:
        return sorted(set(self.values))

    @property
    def step_names(self) -> tuple[str, ...]:
        names = dict(zip(self.values, self.labels, strict=False))
        return tuple(names[step] for step in self.steps) if names else ()


def split_strays(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The numbered files, and the few beside them with names of their own, such as a preview."""
    skeletons = [_skeleton(Path(name).stem) for name in names]
    counts = Counter(skeletons)
    strays = [name for name, own in zip(names, skeletons, strict=True) if counts[own] == 1]
    # With as many names as numbers, the words vary: `DAPI_1`, `GFP_1`.
    if len(strays) >= max(counts.values()):
        return list(names), []
    return [name for name, own in zip(names, skeletons, strict=True) if counts[own] > 1], strays


def numbering(folder: str, names: Sequence[str], taken: str) -> Numbering:
    """Arrange `names`, given in natural order, whose files have the axes `taken`.

    The axis of a plain counter is left unlabelled.
    """
    stems = [Path(name).stem for name in names]
    counters = _counters(stems, taken)
    if grid := counters and _grid(names, _independent(counters)):
        return grid
    named = [counter for counter in counters if counter.letter not in ("Z", UNLABELLED)]
    if named:
        count = math.prod(len(counter.steps) for counter in _independent(counters))
        raise InputError(
            f"{folder}: the numbers from {names[0]} to {names[-1]} call for {count} files, and"
            f" there are {len(names)}; restore the missing ones, or give --pattern"
        )
    note = (
        f"its names follow no one pattern, so {names[0]} to {names[-1]} are leveled one by one;"
        " --pattern says how they are numbered"
    )
    return Numbering(names, (len(names),), _free("A", taken), warnings=(note,))


def by_pattern(folder: str, names: Sequence[str], pattern: Sequence[str]) -> Numbering:
    """Arrange those of `names` that match `pattern`, as `parse_pattern` gives it."""
    texts = [".*?".join(map(re.escape, re.split(r"\*+", text))) for text in pattern[::2]]
    # A number is taken whole, so that `*{Z}` does not split it. The suffix may be left out.
    value = r"((?<!\d)-?\d+(?:\.\d+)?(?!\d)|(?<![^\W\d_])[^\W_].*?)"
    strict = re.compile(value.join(texts) + r"(?:\.\w+)*")
    loose = re.compile("(.+?)".join(texts) + r"(?:\.\w+)*")
    matches = [m for name in names if (m := strict.fullmatch(name) or loose.fullmatch(name))]
    if not matches:
        raise InputError(f"{folder}: --pattern matches none of its images, such as {names[0]}")
    counters = [
        _from_labels(letter, [match[group] for match in matches])
        for group, letter in enumerate(pattern[1::2], 1)
    ]
    merged = _merged([counter for counter in counters if len(counter.steps) > 1])
    if grid := _grid([match.string for match in matches], merged):
        return grid
    count = math.prod(len(counter.steps) for counter in merged)
    raise InputError(
        f"{folder}: --pattern matches {len(matches)} files, and its parts call for {count}; give"
        " each part that varies a letter, and restore any missing files"
    )


def _skeleton(text: str) -> tuple[str, ...]:
    """What is left of a name without its numbers."""
    return tuple(_NUMBER.split(text.lower())[::2])


def _are_alike(texts: Sequence[str]) -> bool:
    return len(set(map(_skeleton, texts))) == 1


def _counters(stems: Sequence[str], taken: str) -> list[_Counter]:
    """The numbers and the words that vary; none if the names have no common form."""
    if _are_alike(stems):
        return _merged(_numbers(stems, taken))
    rows = [re.split(r"[-_\s]+", stem) for stem in stems]
    if len(set(map(len, rows))) > 1:
        return []
    columns = list(zip(*rows, strict=True))
    words = [_word(column, taken) for column in columns if not _are_alike(column)]
    rest = ["_".join(row) for row in zip(*filter(_are_alike, columns), strict=True)]
    numbers = _numbers(rest, taken) if rest else []
    return _merged([*words, *numbers])


def _word(labels: Sequence[str], taken: str) -> _Counter:
    """Words such as `DAPI` and `GFP` name channels, unless they are wells or too many."""
    if all(map(_WELL.fullmatch, labels)):
        return _from_labels(_free("P", taken), labels)
    if all(len(label) == 1 for label in labels) and len(set(labels)) > _MOST_CHANNELS:
        return _from_labels(UNLABELLED, labels)
    is_channel = len(set(labels)) <= _MOST_CHANNELS or len(set(labels)) < len(labels)
    return _from_labels(_free("C" if is_channel else "A", taken), labels)


def _from_labels(letter: str, labels: Sequence[str]) -> _Counter:
    """Numbers go by their value, and words by the order in which they first appear."""
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in labels):
        return _Counter(letter, _values(labels), labels if letter == "P" else ())
    order = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return _Counter(letter, [(order[label],) for label in labels], labels)


def _values(numbers: Sequence[str]) -> list[tuple[float, ...]]:
    is_hyphen = all(number.startswith("-") for number in numbers)
    return [(float(number[is_hyphen:]),) for number in numbers]


def _numbers(stems: Sequence[str], taken: str) -> list[_Counter]:
    parts = [_NUMBER.split(stem) for stem in stems]
    stamps = {found[0] if (found := _TIMESTAMP.search(stem)) else "" for stem in stems}
    counters = []
    for index in range(1, len(parts[0]), 2):
        numbers = [part[index] for part in parts]
        counter = _Counter(UNLABELLED, _values(numbers))
        if len(counter.steps) == 1:
            continue
        before, after = "".join(parts[0][:index]), parts[0][index + 1]
        word = re.findall(r"([A-Z]?[a-z]*|[A-Z]+)[-_=. (]?$", before)[0]
        unit = re.findall(r"^[_ ]?([^\W\d_]*)", after)[0].lower()
        # A word with a number of its own after it, as `_s` in `1_s2`, is no unit.
        unit = "" if index + 2 < len(parts[0]) and after.lower().endswith(unit) else unit
        letter = _letter(word, unit, stems[0], numbers)
        if letter == UNLABELLED and len(stamps) > 1 and _is_in_timestamp(stems[0], len(before)):
            letter = "T"
        texts = [f"{word}{number.lstrip('-')}" for number in numbers] if letter == "P" else []
        if letter == "C" and unit == "nm":
            texts = [f"{number.lstrip('-')}nm" for number in numbers]
        counters.append(_Counter(_free(letter, taken), counter.values, texts))
    return counters


def _is_in_timestamp(stem: str, place: int) -> bool:
    found = _TIMESTAMP.search(stem)
    return found is not None and found.start() - 1 <= place <= found.end() + 1


def _letter(word: str, unit: str, stem: str, numbers: Sequence[str]) -> str:
    """The axis of a counter between `word` and `unit`, in names like `stem`."""
    steps = sorted({abs(float(number)) for number in numbers})
    is_light = _WAVELENGTHS_NM[0] <= steps[0] and steps[-1] <= _WAVELENGTHS_NM[1]
    is_lasers = len(steps) <= _MOST_CHANNELS and min(_jumps(steps), default=0) > 10
    joined = _JOINED_WORD.search(word.lower())
    letter = _BY_WORD.get(joined[0] if joined else word.lower(), UNLABELLED)
    if _OPERA.match(stem):
        return _OPERA_LETTERS.get(word, letter)
    if word.lower() == "s" and re.fullmatch(r"s[-_]?\d+[\W\d_]*", stem.lower()):
        return UNLABELLED  # Serial sections. After other words, `s` is MetaMorph's stage position.
    if letter != UNLABELLED:
        return letter
    if is_light and (unit == "nm" or (is_lasers and not unit)):
        return "C"
    if unit in _BY_UNIT:
        return _BY_UNIT[unit]
    is_short = max(len(number.lstrip("-")) for number in numbers) <= 2
    if is_short and _WELL.fullmatch(f"{word}0"):
        return "P"
    if is_short and _SPECIMEN.fullmatch(word.lower()):
        return "A"
    return UNLABELLED


def _free(letter: str, taken: str) -> str:
    """`letter`, or if each file has that axis already, one that is not leveled across."""
    if letter == "Z" and letter in taken:
        return UNLABELLED
    return next(each for each in letter + "PABDEFGH" if each == UNLABELLED or each not in taken)


def _merged(counters: Sequence[_Counter]) -> list[_Counter]:
    """One counter for each letter: a well's row and column, and its field, make one position."""
    groups = defaultdict(list)
    for number, counter in enumerate(counters):
        groups[number if counter.letter == UNLABELLED else counter.letter].append(counter)
    return [
        _Counter(
            group[0].letter,
            [sum(each, ()) for each in zip(*(c.values for c in group), strict=True)],
            ["_".join(each) for each in zip(*(c.labels for c in group if c.labels), strict=True)],
        )
        for group in groups.values()
    ]


def _independent(counters: Sequence[_Counter]) -> list[_Counter]:
    """`counters` without those that only repeat the others, such as a serial number or a clock."""
    count = len(counters[0].values)
    named = [counter for counter in counters if counter.letter != UNLABELLED]
    if len(named) == 1 and len(named[0].steps) == count:
        return named

    def priority(counter: _Counter) -> tuple[bool, int]:
        return len(counter.steps) == count, _PRIORITY.find(counter.letter) % len(_PRIORITY)

    kept: dict[int, _Counter] = {}
    for counter in sorted(counters, key=priority):
        places = list(zip(*(each.values for each in kept.values()), strict=True)) or [()] * count
        if len(set(zip(places, counter.values, strict=True))) == len(set(places)):
            continue
        # The axis goes where the names first count it: Yokogawa's `A02` is its `C02`.
        position = next(n for n, each in enumerate(counters) if _are_in_step(each, counter))
        is_serial = kept and len(counter.steps) == count
        ranked = _Counter(counter.letter, _ranks(counter.values, places))
        kept[position] = ranked if is_serial else counter
    return [kept[position] for position in sorted(kept)]


def _are_in_step(one: _Counter, other: _Counter) -> bool:
    pairs = set(zip(one.values, other.values, strict=True))
    return len(pairs) == len(one.steps) == len(other.steps)


def _ranks(
    values: Sequence[tuple[float, ...]], groups: Sequence[Hashable]
) -> list[tuple[float, ...]]:
    """Renumber a counter that runs on through all the files, so that it restarts in each group."""
    ranks: dict[Hashable, itertools.count[int]] = defaultdict(itertools.count)
    ordered = sorted(zip(values, groups, strict=True), key=lambda pair: pair[0])
    rank_of = {value: next(ranks[group]) for value, group in ordered}
    return [(rank_of[value],) for value in values]


def _grid(names: Sequence[str], counters: Sequence[_Counter]) -> Numbering | None:
    """An axis for each counter, if every combination of their values has one file."""
    shape = tuple(len(counter.steps) for counter in counters)
    places = list(zip(*(counter.values for counter in counters), strict=True)) or [()]
    files = dict(zip(places, names, strict=False))
    if not math.prod(shape) == len(files) == len(names):
        return None
    axes = "".join(counter.letter for counter in counters)
    if axes.count(UNLABELLED) == 1 and "T" not in axes and NOT_A_VOLUME.search(names[0]):
        axes = axes.replace(UNLABELLED, "T")
    step_names = {counter.letter: counter.step_names for counter in counters}
    warnings = [gap for counter in counters if counter.letter in "ZT?" for gap in _gap(counter)]
    if channels := step_names.get("C", ()):
        warnings.append(f"took {', '.join(channels)} in its names for channels")
    ordered = [files[place] for place in sorted(files)]
    return Numbering(ordered, shape, axes, channels, step_names.get("P", ()), tuple(warnings))


def _jumps(steps: Sequence[float]) -> list[float]:
    return [after - before for before, after in itertools.pairwise(steps)]


def _gap(counter: _Counter) -> list[str]:
    steps = [step[0] for step in counter.steps if len(step) == 1]
    jumps = _jumps(steps)
    usual = min(jumps, default=0)
    gaps = [(at, at + jump) for at, jump in zip(steps, jumps, strict=False) if jump > 1.5 * usual]
    return [f"its numbering jumps from {a:g} to {b:g}; is a slice missing?" for a, b in gaps[:1]]
