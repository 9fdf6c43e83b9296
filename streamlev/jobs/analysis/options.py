"""The settings of `scales`, `segment` and `binarize`, beyond their recipes."""

import itertools
from dataclasses import dataclass
from typing import Any

from streamlev.settings.options import Options, choice, number, option, per_axis, switch, whole

FACTORS = (1, 2, 4, 8)


def is_growing(values: tuple[float, ...]) -> bool:
    return all(low < high for low, high in itertools.pairwise(values))


def _factors(value: Any) -> tuple[float, ...]:
    expected = "growing numbers above 0, such as 1,2,4"
    try:
        parsed = per_axis(number)(value)
    except ValueError:
        raise ValueError(expected) from None
    factors = parsed if isinstance(parsed, tuple) else (parsed,)
    if not factors or not is_growing((0, *factors)):
        raise ValueError(expected)
    return factors


@dataclass(frozen=True, kw_only=True)
class ScaleOptions(Options):
    heading = "Scales"

    factors: tuple[float, ...] | None = option(
        _factors,
        "N,N,...",
        "One scale for each, with the marker's size multiplied by it; by default"
        f" {','.join(map(str, FACTORS))}.",
    )


@dataclass(frozen=True, kw_only=True)
class SegmentOptions(Options):
    heading = "Regions"

    method: str = option(
        choice("method", ("zones", "toggle")),
        "zones|toggle",
        "Grow regions from large flat zones, or from the extrema that a toggle leaves.",
        default="zones",
    )
    tolerance: float | None = option(
        number, "N", "Steps up to this count as flat; by default measured from the image."
    )
    min_size: int | None = option(
        whole(1),
        "N",
        "The fewest voxels in a seed (zones) or a region (toggle); by default it follows --sigma.",
    )
    merge: float | None = option(
        number,
        "N",
        "How readily regions with a weak edge between them are merged: more gives fewer regions,"
        " and 0 merges none. By default 1, or 0 with --tolerance or --contrast.",
    )
    contrast: float | None = option(
        number, "N", "For toggle: the contrast that seeds a region; by default 15% of the range."
    )
    iterations: int = option(whole(0), "N", "For toggle: how far it looks, in voxels.", default=3)


@dataclass(frozen=True, kw_only=True)
class BinarizeOptions(Options):
    heading = "Threshold"

    sigma: float | None = option(
        number,
        "N",
        "Steps up to 1/N grey levels count as background; by default just above the noise.",
    )
    iterations: int = option(
        whole(1), "N", "How far to look: at least the width of the thickest stroke.", default=15
    )
    bright: bool | None = option(
        switch, "", "Objects are brighter than the background, which then comes out black."
    )
