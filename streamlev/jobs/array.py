"""Simplifying an array that fits in memory."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.jobs.fitting import (
    array_noise,
    frame_marker,
    needs_noise,
    scope_of,
    whole_marker,
)
from streamlev.morphology.leveling import Leveler, Rule
from streamlev.morphology.support.checks import as_samples, leveled_axes
from streamlev.settings.catalog import Scope
from streamlev.settings.recipe import Recipe


def simplify(
    array: ArrayLike,
    recipe: Recipe | None = None,
    *,
    axes: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
) -> Array:
    """Build the recipe's marker and level `array` toward it, giving the bits of `simplify_stack`.

    The defaults are those of stacks, and all levels are in the array's own units.

    Args:
        array: The samples, of any dtype that `level` takes.
        recipe: How to simplify; by default a flat leveling toward a Gaussian of sigma 2.
        axes: The 1 to 3 axes to level over, by default all. The `denoise` preset measures the noise
            for each index along the others, as a stack job does for each channel.
        spacing: The voxel size along each of `axes`. One sigma or radius then means the same
            length along all of them.

    Returns:
        A new array of the same shape and dtype.

    >>> simplify(np.uint8([5, 5, 5, 9, 5, 5, 80, 80, 80]), Recipe(marker="median")).tolist()
    [5, 5, 5, 5, 5, 5, 80, 80, 80]
    """
    recipe = Recipe.or_default(recipe).for_stack()
    original = np.asarray(array)
    reference = as_samples(original, "the array")
    rule = Rule.of(recipe, leveled_axes(reference.ndim, axes))
    if spacing is not None:
        _check_spacing(spacing, len(rule.axes))
    noise = array_noise(reference, axes) if needs_noise(recipe) else None
    if noise and recipe.slope is None:
        rule = replace(rule, slope=noise.slopes)
    if scope_of(recipe) is not Scope.VIDEO:
        marker = whole_marker(reference, recipe, axes, spacing, noise)
    elif reference.ndim == 3 and reference.dtype in (np.uint8, np.uint16):
        depth = max(int(reference.max(initial=0)).bit_length(), 8)
        make = frame_marker(recipe, depth=depth)
        [marker] = make([np.ascontiguousarray(reference)], range(len(reference)))
    else:
        raise InputError(
            f"the {recipe.marker} marker needs a (frame, y, x) array of uint8 or uint16"
        )
    leveler = Leveler(reference, rule)
    return leveler.settle(leveler.step(leveler.bound(marker))).astype(original.dtype, copy=False)


def _check_spacing(spacing: Sequence[float], count: int) -> None:
    sizes = np.asarray(spacing)
    if sizes.ndim != 1 or sizes.dtype.kind not in "uif" or not all(0 < s < math.inf for s in sizes):
        raise InputError(f"spacing must be a size above 0 for each leveled axis, not {spacing!r}")
    if len(sizes) != count:
        raise InputError(f"spacing has {len(sizes)} sizes, but {count} axes are leveled")
