"""Choosing among the images of a file that holds several."""

from collections.abc import Sequence

from streamlev.errors import InputError

_MOST_LISTED = 12


def choose_series(
    source: str, names: Sequence[str], wanted: int | str | None, default: int = 0
) -> tuple[int, list[str]]:
    """The index of the series with that name or number, and a warning if there was a choice."""
    if wanted is None:
        note = f"took series {default} of {len(names)}; choose with --series: {listing(names)}"
        return default, [note] if len(names) > 1 else []
    if str(wanted).isdecimal() and int(wanted) < len(names):
        return int(wanted), []
    if wanted in names:
        return names.index(wanted), []
    raise InputError(f"{source} has no series {wanted!r}; it has {listing(names)}")


def listing(names: Sequence[str]) -> str:
    entries = [f"{index} ({name})" if name else str(index) for index, name in enumerate(names)]
    if len(entries) > _MOST_LISTED:
        entries[_MOST_LISTED - 1 : -1] = ["..."]
    return ", ".join(entries)
