"""Settings that say what a stack's file holds, where the file itself does not."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from streamlev.settings.options import Options, option, switch, text, whole

ALL_SERIES = "all"
REST = -1
"""In `shape`, the one length that follows from the number of planes."""

ShapeLike: TypeAlias = str | Mapping[str, int]
SpacingLike: TypeAlias = str | float | Sequence[float | str] | Mapping[str, float | str]

_STEP = re.compile(r"(?:([TZYX])\s*=\s*)?((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d_]*)", re.I)
_PLACEHOLDER = re.compile(r"\{([A-Za-z])\}")


def _as_text(value: Any) -> str:
    """A mapping or a sequence, as it would be typed after a flag."""
    if isinstance(value, Mapping):
        return ",".join(f"{key}={item}" for key, item in value.items())
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(str, value))
    return str(value)


def parse_shape(value: Any) -> dict[str, int]:
    """The length of each axis in `T=5,Z=3,C=2`, slowest first."""
    pairs = [
        re.fullmatch(rf"\s*([A-Z])\s*=\s*([1-9]\d{{0,17}}|{REST})\s*", part)
        for part in _as_text(value).upper().split(",")
    ]
    sizes = {pair[1]: int(pair[2]) for pair in pairs if pair}
    if len(sizes) < len(pairs) or list(sizes.values()).count(REST) > 1:
        raise ValueError(f"a length for each axis, such as T=5,Z=3,C=2, of which one may be {REST}")
    return sizes


def parse_spacing(value: Any) -> list[tuple[str, float, str]]:
    """Each step in `2,0.5,0.5um` or `Z=2um,T=30s`, as its axis, size and unit.

    An axis or a unit that is not given is empty.
    """
    # A unit may also follow as an item of its own, as in (2, 0.5, 0.5, "um").
    parts = re.sub(r",\s*(?=[^\W\d_]+\s*$)", "", _as_text(value)).split(",")
    found = filter(None, (_STEP.fullmatch(part.strip()) for part in parts))
    steps = [((step[1] or "").upper(), float(step[2]), step[3]) for step in found]
    letters = [letter for letter, _, _ in steps if letter]
    if (
        len(steps) < len(parts)
        or len(steps) - len(letters) > 3
        or len(set(letters)) < len(letters)
        or not all(0 < size < math.inf for _, size, _ in steps)
    ):
        raise ValueError("sizes above 0 with a unit, such as 2,0.5,0.5um for Z,Y,X or Z=2um,T=30s")
    return steps


def parse_pattern(value: Any) -> list[str]:
    """A pattern such as `P{P}_T{T}.tif`, split into text and, at the odd places, axis letters."""
    parts = _PLACEHOLDER.split(text(value))
    parts[1::2] = [letter.upper() for letter in parts[1::2]]
    if len(parts) == 1 or set(parts[1::2]) & set("YXS") or set("".join(parts[::2])) & set("{}/"):
        raise ValueError(
            "a file name with an axis letter other than Y, X or S in braces for each part that"
            " varies, such as 'P{P}_T{T}.tif'"
        )
    return parts


def _axes(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("letters, such as CZYX")
    return text(value)


def _series(value: Any) -> int | str:
    return text(value) if isinstance(value, str) else whole(0)(value)


def _pattern(value: Any) -> str:
    parse_pattern(value)
    return text(value)


def _shape(value: Any) -> str:
    return _as_text(parse_shape(value))


def _spacing(value: Any) -> str:
    parse_spacing(value)
    return _as_text(value)


@dataclass(frozen=True, kw_only=True)
class StackOptions(Options):
    """How to read a stack, and which of its axes to level. Each field overrides the file."""

    heading = "Input"

    axes: str | None = option(
        _axes,
        "LETTERS",
        "What each axis is, such as CZYX: Z, Y, X, Time, Channel, or Sample of a colour.",
    )
    series: int | str | None = option(
        _series,
        "N|NAME|all",
        "Which image, if the file holds several: 0 is the first, and all takes every one.",
    )
    across_time: bool | None = option(switch, "", "Level along time too, as if it were space.")
    pattern: str | None = option(
        _pattern,
        "PATTERN",
        "How the files in a folder are named, such as 'P{P}_T{T}_z{Z}.tif'. * matches anything.",
    )
    shape: ShapeLike | None = option(
        _shape,
        "T=5,Z=3,C=2",
        f"Split a run of pages into these axes, slowest first. One length may be {REST}: the rest.",
    )
    spacing: SpacingLike | None = option(
        _spacing, "Z,Y,X", "The voxel size with its unit, such as 2,0.5,0.5um, or Z=2um,T=30s."
    )

    def for_opening(self) -> dict[str, Any]:
        """The keywords of `open_labelled`: all but `across_time`."""
        return {name: value for name, value in self.given().items() if name != "across_time"}
