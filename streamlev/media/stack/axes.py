"""Give every axis a letter: the user's, else the file's, else a guess. Also choose a series.

An axis is guessed to be Z only if nothing suggests otherwise. In doubt it is not leveled across,
and a warning names the option that would level it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from streamlev.errors import InputError
from streamlev.media.stack.geometry import renamed_placement
from streamlev.media.stack.model import SPACE, UNLABELLED, Stack
from streamlev.media.stack.overrides import with_shape
from streamlev.settings.stack_options import ALL_SERIES

# Letters with no meaning of their own, for axes that are neither space, time nor colour.
_SPARE = "ABDEFGHIJKLMNOPQRUVW"
_MOST_COLORS = 4
_MOST_USUAL_CHANNELS = 7
# This many planes are as often a movie as a volume.
_LONG_RUN = 200
# What xarray, h5netcdf and tifffile call an axis that they know nothing about.
_NO_NAME = re.compile(r"((phony_)?(dim|axis|ax|d)_?\d+|[ijkq])?", re.IGNORECASE)
# Words in a file's name that suggest its planes are not slices of a volume.
NOT_A_VOLUME = re.compile(
    r"(?<![a-z])(movie|mov|video|time.?(lapse|series|course)|t.?series|frames|recording|kinetics?"
    r"|tilts?|tilt.?series|projections?|proj|radiographs?|sinograms?|particles)(?![a-z])",
    re.IGNORECASE,
)
_BY_TYPE = {"time": "T", "channel": "C"}
_NAMES = {
    "T": "t time frame timepoint time_point timestep time_step date",
    "C": "c ch chan channel band wavelength",
    "S": "s sample rgb rgba",
    "Z": "z depth plane slice section layer level lev altitude",
    "Y": "y row height lat latitude",
    "X": "x col column width lon longitude",
    "P": "position pos scene tile field fov site well",
}
_BY_NAME = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_MOST_LISTED = 12


def labelled(stack: Stack, axes: str | None) -> Stack:
    if not stack.axes or 0 in stack.array.shape:
        raise InputError(f"{stack.name} holds no image: its shape is {stack.array.shape}")
    if axes is None:
        stack = _questioned(_guessed(stack.warn(*stack.doubts)))
    else:
        stack = _relabelled(stack, _letters(axes))
    if not stack.spatial_axes:
        raise InputError(f"{stack.name}: none of its axes {stack.axes} is Z, Y or X; see --axes")
    return stack


def distinct(letters: str) -> str:
    """`letters`, with a spare one in the place of each repeat."""
    spare = (letter for letter in _SPARE if letter not in letters)
    return "".join(
        next(spare) if letter != UNLABELLED and letter in letters[index + 1 :] else letter
        for index, letter in enumerate(letters)
    )


def letters_for(names: Sequence[str], types: Sequence[str | None]) -> str:
    """The letters of axes that zarr names, and that OME-Zarr also gives a type."""
    letters = [
        _BY_TYPE.get(kind or "") or _letter_named(name)
        for name, kind in zip(names, types, strict=True)
    ]
    if not any(types) and letters[-2:] == [UNLABELLED] * 2 and not {"Y", "X"} & set(letters):
        letters[-2:] = "YX" if all(names[-2:]) else letters[-2:]
    if "space" in types or {"Y", "X"} <= set(letters):
        # Space is accounted for, so any other axis with a name is something else.
        spare = (letter for letter in _SPARE if letter not in letters)
        for axis, (name, kind) in enumerate(zip(names, types, strict=True)):
            if letters[axis] == UNLABELLED and not _NO_NAME.fullmatch(name) and kind != "space":
                letters[axis] = name.upper() if _is_spare(name, letters) else next(spare)
    free = [letter for letter in SPACE if letter not in letters]
    for axis in reversed(range(len(letters))):
        if letters[axis] == UNLABELLED and types[axis] is not None and free:
            letters[axis] = free.pop()
    return distinct("".join(letters))


def _letter_named(name: str) -> str:
    """Plurals count, and so does a unit or a word after the name, as in `z_um`."""
    name = name.lower()
    first = re.split(r"[\W_]", name)[0]
    spellings = (name, name.removesuffix("s"), first, first.removesuffix("s"))
    return next((_BY_NAME[each] for each in spellings if each in _BY_NAME), UNLABELLED)


def _is_spare(name: str, taken: list[str]) -> bool:
    return len(name) == 1 and name.upper() in _SPARE and name.upper() not in taken


def _guessed(stack: Stack) -> Stack:
    """Unlabelled axes are space, from the last one back, unless the file's name says otherwise."""
    shape, letters = stack.array.shape, list(stack.axes)
    unlabelled = [axis for axis, letter in enumerate(letters) if letter == UNLABELLED]
    if not unlabelled:
        return stack
    is_run = stack.axes.removesuffix("S") in (UNLABELLED * 3, UNLABELLED + "YX")
    if is_run and stack.files and NOT_A_VOLUME.search(Path(stack.name).name):
        return stack.with_frames()
    free = [letter for letter in SPACE if letter not in letters]
    padding = [axis for axis in unlabelled if shape[axis] == 1]
    spare = (letter for letter in "CT" + _SPARE if letter not in stack.axes)
    for axis in reversed(padding[: max(len(unlabelled) - len(free), 0)]):
        letters[axis] = next(spare)
        unlabelled.remove(axis)
    if len(unlabelled) > len(free):
        example = "".join(letters).replace(UNLABELLED, "{}")
        choices = [letter for letter in "TC" + SPACE + _SPARE if letter not in letters]
        raise InputError(
            f"{stack.name} does not say what its axes {shape} are; name them, as in"
            f" --axes {example.format(*_plausible(choices, len(unlabelled)))}"
        )
    for axis in reversed(unlabelled):
        letters[axis] = free.pop()
    guessed = replace(stack, axes="".join(letters))
    # A bare array, unlike pages, is a volume unless its first axis is the longest.
    is_long = shape[0] >= _LONG_RUN and ("Y" in stack.axes or shape[0] > max(shape[1:], default=0))
    if is_run and is_long and stack.files and "Z" not in stack.spacing:
        return guessed.warn(
            f"took its {shape[0]} planes for slices along Z; if they are frames of a movie, give"
            f" --axes T{guessed.axes[1:]}"
        )
    if stack.axes == UNLABELLED * 3 and 1 < shape[-1] <= _MOST_COLORS:
        return guessed.warn(f"took {shape} for ZYX; if it is a colour image, give --axes YXS")
    return guessed


def _questioned(stack: Stack) -> Stack:
    """Warn of an axis that may be Z under another name, as tifffile's ImageJ "channels" are."""
    outer = [a for a, size in stack.sizes.items() if a not in "YXS" and size > 1]
    suspects = outer if len(outer) == 1 else [letter for letter in outer if letter not in "TC"]
    if not suspects or "Z" in stack.axes:
        return stack
    letter = suspects[-1]
    is_few = stack.sizes[letter] <= _MOST_USUAL_CHANNELS
    is_sure = {
        "C": stack.channel_names or (is_few and "Z" not in stack.spacing),
        "T": "T" in stack.spacing,
    }
    if is_sure.get(letter):
        return stack
    return stack.warn(
        f"its {stack.sizes[letter]} planes lie along {letter}, not Z;"
        f" if they are slices of a volume, give --axes {stack.axes.replace(letter, 'Z')}"
    )


def _plausible(choices: list[str], count: int) -> list[str]:
    usual = [letter for letter in choices if letter not in _SPARE]
    return usual[-count:] if count <= len(usual) else choices[len(usual) : count] + usual


def _letters(axes: object) -> str:
    letters = axes.upper() if isinstance(axes, str) else ""
    if not (letters.isascii() and letters.isalpha() and len(set(letters)) == len(letters)):
        raise InputError(f"axes must be distinct letters, such as CZYX, not {axes!r}")
    return letters


def _relabelled(stack: Stack, axes: str) -> Stack:
    if len(axes) != len(stack.axes) and stack.other_split:
        count = stack.axes.index("Y")
        if len(axes) == len(stack.other_split) + len(stack.axes) - count:
            stack = with_shape(stack, dict(zip(axes, stack.other_split, strict=False)))
    shape = stack.array.shape
    if len(axes) != len(shape):
        raise InputError(
            f"{stack.name} has {len(shape)} axes, {shape}, and --axes {axes} names {len(axes)};"
            " give one letter for each, or split the planes into more axes with --shape"
        )
    if axes == stack.axes:
        return stack
    channels = stack.sizes.get("C", 1)
    # An axis keeps its calibration unless it changes from one kind to another.
    pairs = zip(stack.axes, axes, strict=True)
    kept = {old: new for old, new in pairs if old == new or {old, new} <= set(SPACE)}
    # A file may give the step along Z without saying which axis that is.
    kept |= {a: a for a in axes if a not in stack.axes and a not in kept.values()}
    stack = replace(
        stack,
        axes=axes,
        extras=renamed_placement(stack, kept),
        spacing={kept[old]: size for old, size in stack.spacing.items() if old in kept},
        units={kept[old]: unit for old, unit in stack.units.items() if old in kept},
    )
    if stack.sizes.get("C", 1) == channels:
        return stack
    return stack.without_channels()


class NoSuchSeriesError(InputError):
    """The wanted series is not among `names`, which are all that the source has."""

    names: Sequence[str] = ()


def choose_series(
    source: str, names: Sequence[str], wanted: int | str | None, default: int = 0
) -> tuple[int, list[str]]:
    """The index of the series with that name or number, and a warning if there was a choice."""
    if wanted is None:
        note = f"took series {default} of {len(names)}; choose with --series: {listing(names)}"
        return default, [note] if len(names) > 1 else []
    if str(wanted).isdecimal() and int(wanted) < len(names):
        return int(wanted), []
    if wanted in names and wanted != ALL_SERIES:
        return names.index(wanted), []
    error = NoSuchSeriesError(f"{source} has no series {wanted!r}; it has {listing(names)}")
    error.names = names
    raise error


def listing(names: Sequence[str]) -> str:
    entries = [f"{index} ({name})" if name else str(index) for index, name in enumerate(names)]
    if len(entries) > _MOST_LISTED:
        entries[_MOST_LISTED - 1 : -1] = ["..."]
    return ", ".join(entries)
