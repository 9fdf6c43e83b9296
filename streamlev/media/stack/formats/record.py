"""streamlev's own JSON record in an output: provenance, and what the format has no field for."""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from typing import Any

from streamlev.media.stack.model import Directions, Extra, Scaling, Stack

RECORD_KEY = "streamlev"
RECORDABLE = (Extra.DIRECTIONS, Extra.NO_DATA, Extra.NO_DATA_RANGES, Extra.ORIGIN, Extra.SCALING)


def unheld(stack: Stack, held: Collection[Extra]) -> list[Extra]:
    """The extras of `stack` that need the record, in a format that has fields for `held`."""
    return [extra for extra in RECORDABLE if extra in stack.extras and extra not in held]


def recorded_only(extras: Collection[Extra]) -> list[str]:
    """The warning, if any, that other programs will not see these extras."""
    note = f"kept only in streamlev's own metadata, which others ignore: {'; '.join(extras)}"
    return [note] if extras else []


def record_of(stack: Stack, extras: Collection[Extra], **fields: Any) -> dict[str, Any]:
    """`{RECORD_KEY: record}`, or nothing if there is nothing to record."""
    for extra in extras:
        value = stack.extras[extra]
        if isinstance(value, Directions | Scaling):
            value = asdict(value)
        elif extra == Extra.NO_DATA:
            value = _json_number(value)
        elif extra == Extra.NO_DATA_RANGES:
            value = [list(map(_json_number, ends)) for ends in value]
        fields[extra.name.lower()] = value
    if stack.provenance:
        fields["provenance"] = dict(stack.provenance)
    return {RECORD_KEY: {"version": 1, **fields}} if fields else {}


def _json_number(value: float) -> float | str:
    """JSON has no NaN or infinity."""
    return value if math.isfinite(value) else str(value)


def with_record(stack: Stack, record: Mapping[str, Any]) -> Stack:
    """`stack` with what `record_of` recorded. A damaged record raises, so call it in `decoding`."""
    extras = dict(stack.extras)
    if directions := record.get("directions"):
        vectors = {
            a: (float(x), float(y), float(z)) for a, (x, y, z) in directions["vectors"].items()
        }
        extras[Extra.DIRECTIONS] = Directions(vectors, bool(directions["anatomical"]))
    if origin := record.get("origin"):
        extras[Extra.ORIGIN] = {letter: float(place) for letter, place in origin.items()}
    if scaling := record.get("scaling"):
        slope, intercept = float(scaling["slope"]), float(scaling["intercept"])
        extras[Extra.SCALING] = Scaling(slope, intercept, scaling["unit"])
    stack = replace(stack, extras=extras, provenance=record.get("provenance"))
    stack = stack.with_no_data_ranges(
        (low, high) if isinstance(low, int) and isinstance(high, int) else (float(low), float(high))
        for low, high in record.get("no_data_ranges", ())
    )
    return stack.with_no_data(record["no_data"]) if "no_data" in record else stack


def provenance_in(record: Mapping[str, Any]) -> dict[str, Any] | None:
    """For NIfTI and NRRD, whose record holds the provenance's keys beside its own."""
    return {key: record[key] for key in record.keys() - {"axes", "channel_names"}} or None
