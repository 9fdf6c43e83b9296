"""Telling a person what a damaged file has lost, and where."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from streamlev.media.video.clock import format_time

_NEARBY_SECONDS = 1
_MOST_LISTED = 5


@dataclass(frozen=True)
class Flaw:
    """Frames lost or spoiled at one time."""

    pts: int
    lost: int = 0
    spoiled: int = 0
    cut_short: bool = False


def describe_damage(
    name: str, flaws: Iterable[Flaw], time_base: Fraction, origin: Fraction
) -> str | None:
    """One warning that says how much is gone and where, or `None` if all is well."""
    spots = _merged(flaws, within=_NEARBY_SECONDS / time_base)
    if not (
        places := [_describe(spot, format_time(spot.pts * time_base - origin)) for spot in spots]
    ):
        return None
    if len(places) > _MOST_LISTED:
        places[_MOST_LISTED - 1 : -1] = [f"{len(places) - _MOST_LISTED} more places"]
    return f"{name} is damaged: {'; '.join(places)}"


def _merged(flaws: Iterable[Flaw], within: Fraction) -> list[Flaw]:
    spots: list[Flaw] = []
    previous = 0
    for flaw in flaws:
        if spots and flaw.pts - previous <= within and not flaw.cut_short:
            spot = spots[-1]
            spots[-1] = Flaw(spot.pts, spot.lost + flaw.lost, spot.spoiled + flaw.spoiled)
        else:
            spots.append(flaw)
        previous = flaw.pts
    return spots


def _describe(spot: Flaw, time: str) -> str:
    if spot.cut_short:
        count = _frames(spot.lost) if spot.lost else "an unknown number of frames"
        return f"it ends early at {time}, with {count} lost"
    parts = [f"{_frames(spot.lost)} lost"] * (spot.lost > 0)
    parts += [f"{_frames(spot.spoiled)} spoiled"] * (spot.spoiled > 0)
    return f"{' and '.join(parts)} at {time}"


def _frames(count: int) -> str:
    return f"{count} frame{'s' * (count != 1)}"
