"""Where a stack lies in space, to and from the 4 × 4 affine matrix of medical formats."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.media.stack.model import Directions, Extra, Stack, is_spacing
from streamlev.media.stack.units import METRES

_WORLD = "XYZ"


def with_affine(stack: Stack, affine: Array, unit: str | None, *, anatomical: bool = True) -> Stack:
    """`stack` with the spacing, origin and directions of `affine`.

    Its columns are one step along the stack's X, Y and Z, and the centre of the first voxel. Its
    rows are the world's x, y and z in `unit`: left, posterior and superior if `anatomical`.
    """
    steps, origin = np.asarray(affine, float)[:3, :3].T, np.asarray(affine, float)[:3, 3]
    lengths = dict(zip(_WORLD, map(float, np.linalg.norm(steps, axis=1)), strict=True))
    spacing = {letter: size for letter, size in lengths.items() if is_spacing(size)}
    vectors = {a: tuple((steps[_WORLD.index(a)] / size).tolist()) for a, size in spacing.items()}
    extras = {**stack.extras, Extra.DIRECTIONS: Directions(vectors, anatomical)}
    if origin.any():
        extras[Extra.ORIGIN] = dict(zip(_WORLD, origin.tolist(), strict=True))
    units = {**stack.units, **dict.fromkeys(spacing, unit)} if unit else stack.units
    return replace(stack, spacing={**stack.spacing, **spacing}, units=units, extras=extras)


def affine_of(stack: Stack, unit: str | None) -> Array:
    """The matrix that `with_affine` takes. Lengths are converted to `unit` if theirs is known."""
    vectors = stack.extras.get(Extra.DIRECTIONS, Directions({})).vectors
    origin = stack.extras.get(Extra.ORIGIN, {})
    affine = np.eye(4)
    for index, letter in enumerate(_WORLD):
        own = stack.units.get(letter)
        factor = METRES[own] / METRES[unit] if own in METRES and unit in METRES else 1
        affine[:3, index] = vectors.get(letter, affine[:3, index])
        affine[:3, index] *= stack.spacing.get(letter, 1) * factor
        affine[index, 3] = origin.get(letter, 0) * factor
    return affine


def flips(letters: str) -> dict[Extra, Directions]:
    """The extras of a stack whose axes `letters` run against the world's."""
    rows = (0.0 - np.eye(3)).tolist()
    vectors = {a: tuple(row) for a, row in zip(_WORLD, rows, strict=True) if a in letters}
    return {Extra.DIRECTIONS: Directions(vectors)} if vectors else {}


def renamed_placement(stack: Stack, names: Mapping[str, str]) -> dict[Extra, Any]:
    """The extras of `stack` once each axis in `names` has its new letter. No voxel moves."""
    extras, flipped = dict(stack.extras), flipped_axes(stack)
    if flipped is not None:
        # The world is only the stack's own axes, so it is renamed with them.
        origin = {names[a]: at for a, at in extras.get(Extra.ORIGIN, {}).items() if a in names}
        extras.pop(Extra.DIRECTIONS, None)
        extras |= flips("".join(names.get(letter, "") for letter in flipped))
        return extras | ({Extra.ORIGIN: origin} if origin else {})
    moved = {old: new for old, new in names.items() if old in _WORLD}
    # An axis that is no longer space leaves its direction to the letter that is free.
    free = [letter for letter in _WORLD if letter not in moved.values()]
    moved |= zip([letter for letter in _WORLD if letter not in moved], free, strict=True)
    directions = extras[Extra.DIRECTIONS]
    namesakes = {a: tuple(row) for a, row in zip(_WORLD, np.eye(3).tolist(), strict=True)}
    known = {a: namesakes[a] for a in _WORLD if moved[a] != a} | dict(directions.vectors)
    vectors = {moved[letter]: vector for letter, vector in known.items()}
    return extras | {Extra.DIRECTIONS: replace(directions, vectors=vectors)}


def flipped_axes(stack: Stack) -> str | None:
    """The axes that run against the world's, or None if signs alone cannot describe the stack."""
    directions = stack.extras.get(Extra.DIRECTIONS, Directions({}))
    letters = "".join(directions.vectors)
    return letters if directions == flips(letters).get(Extra.DIRECTIONS, Directions({})) else None
