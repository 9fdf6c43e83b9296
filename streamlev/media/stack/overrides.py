"""Applying what the user says of a stack with `--shape` and `--spacing`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from streamlev.errors import InputError, unknown
from streamlev.media.stack.model import SPACE, Extra, Stack
from streamlev.media.stack.units import METRES, SECONDS, unit_named
from streamlev.media.stack.views import Regrouped
from streamlev.settings.stack_options import REST


def with_shape(stack: Stack, sizes: Mapping[str, int]) -> Stack:
    """`stack` with its planes, in their stored order, split into the axes of `sizes`."""
    shape = stack.array.shape
    count = stack.axes.index("Y") if "Y" in stack.axes else max(len(shape) - 2, 0)
    plane = stack.axes[count:] if "Y" in stack.axes else "YX"[-len(shape) :]
    # The user may spell out the plane's own lengths too.
    inner = dict(zip(plane, shape[count:], strict=True))
    outer = {letter: size for letter, size in sizes.items() if inner.get(letter) != size}
    planes, stated = math.prod(shape[:count]), abs(math.prod(outer.values()))
    outer = {a: planes // stated if size == REST else size for a, size in outer.items()}
    if math.prod(outer.values()) != planes or outer.keys() & inner.keys():
        asked = ",".join(f"{letter}={size}" for letter, size in sizes.items())
        raise InputError(
            f"{stack.name} has {planes} planes of {'×'.join(map(str, shape[count:]))} ({plane}),"
            f" which do not make --shape {asked}; give lengths whose product is {planes}"
        )
    lengths = tuple(outer.values())
    split = replace(
        stack,
        array=Regrouped(stack.array, count, lengths),
        mask=stack.mask and Regrouped(stack.mask, count, lengths),
        axes="".join(outer) + plane,
        doubts=(),
    )
    return split if split.sizes.get("C", 1) == stack.sizes.get("C", 1) else split.without_channels()


def with_spacing(stack: Stack, steps: Sequence[tuple[str, float, str]]) -> Stack:
    """`stack` with the steps that `parse_spacing` gives. One unit of length serves for all."""
    named = _by_letter(stack, steps)
    shared = next((unit for a, (_, unit) in reversed(named.items()) if unit and a in SPACE), "")
    spacing, units = dict(stack.spacing), dict(stack.units)
    origin = dict(stack.extras.get(Extra.ORIGIN, {}))
    assumed = set()
    for letter, (size, spelling) in named.items():
        spacing[letter], known = size, SECONDS if letter == "T" else METRES
        if spelling := spelling or (shared if letter in SPACE else ""):
            if (unit := unit_named(spelling)) not in known:
                raise unknown(f"unit for {letter} in --spacing", spelling, known)
            if letter in origin and units.get(letter) in known:
                origin[letter] *= known[units[letter]] / known[unit]
            units[letter] = unit
        elif letter in units:
            assumed.add(units[letter])
    extras = {**stack.extras, Extra.ORIGIN: origin} if origin else stack.extras
    notes = [f"--spacing has no unit, so the file's is used: {unit}" for unit in sorted(assumed)]
    return replace(stack, spacing=spacing, units=units, extras=extras).warn(*notes)


def _by_letter(
    stack: Stack, steps: Sequence[tuple[str, float, str]]
) -> dict[str, tuple[float, str]]:
    """Steps without a letter are Z, Y, X or Y, X; a single one stands for every axis of space."""
    bare = [(size, unit) for letter, size, unit in steps if not letter]
    if len(bare) == 1:
        named = {letter: bare[0] for letter in SPACE if letter in stack.axes}
    else:
        named = dict(zip(SPACE[len(SPACE) - len(bare) :], bare, strict=True))
    named |= {letter: (size, unit) for letter, size, unit in steps if letter}
    # A single plane may have a thickness; several planes along another axis suggest a mistake.
    is_plane = set(stack.axes) <= set("CYXS")
    if absent := [a for a in named if a not in stack.axes and not (a == "Z" and is_plane)]:
        raise InputError(
            f"--spacing gives a step along {absent[0]}, and the axes of {stack.name} are"
            f" {stack.axes}; leave that step out, or correct the axes with --axes"
        )
    return named
