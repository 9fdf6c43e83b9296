"""What `simplify_stack` is asked to level, with every choice made and checked."""

import math
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from streamlev.arrays import Readable
from streamlev.catalog import MARKER_SETTINGS
from streamlev.errors import InputError
from streamlev.jobs.stack.inputs import Converted, aligned, axes_to_level, describe, working_type
from streamlev.jobs.stack.masks import Gaps, marker_of, reference_of, restored
from streamlev.media.fingerprint import fingerprint
from streamlev.media.stack import Stack
from streamlev.media.stack.open import open_as_stored
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.build import local_marker
from streamlev.morphology.markers.masked import MaskedMarker
from streamlev.morphology.markers.planned import LocalMarker
from streamlev.recipe import Recipe
from streamlev.resources import Resources
from streamlev.stack_options import StackOptions


@dataclass(frozen=True)
class StackJob:
    stack: Stack
    options: StackOptions
    own_marker: Stack | None
    recipe: Recipe
    axes: tuple[int, ...]
    ome_zarr_version: str | None = None

    @classmethod
    def of(
        cls,
        stack: Stack,
        options: StackOptions,
        marker_from: Any,
        recipe: Recipe,
        resources: Resources,
    ) -> "StackJob":
        if marker_from is None:
            own_marker, recipe = None, recipe.for_stack()
        else:
            own_marker, recipe = _open_marker(marker_from, stack), _without_marker(recipe)
        sizes = recipe.sigma, recipe.radius, resources.chunks
        axes = axes_to_level(stack, bool(options.across_time), *sizes)
        return cls(_in_output_type(stack, recipe), options, own_marker, recipe, axes)

    @property
    def inputs(self) -> list[Stack]:
        return [self.stack] if self.own_marker is None else [self.stack, self.own_marker]

    @property
    def files(self) -> list[str]:
        return [file for stack in self.inputs for file in stack.files]

    @property
    def warnings(self) -> list[str]:
        return [warning for stack in self.inputs for warning in stack.warnings]

    def reference(self) -> Readable:
        return reference_of(self.stack)

    def marker(self) -> LocalMarker | Readable:
        if self.own_marker is not None:
            return marker_of(self.own_marker, self.stack)
        spacing = self.stack.relative_spacing(self.axes)
        dtype = working_type(self.stack)
        marker = local_marker(self.recipe, len(self.stack.axes), self.axes, spacing, dtype=dtype)
        if Gaps.of(self.stack).are_possible:
            return MaskedMarker.of(marker, dtype)
        return marker

    def rule(self) -> Rule:
        rule, gaps = Rule.of(self.recipe, self.axes), Gaps.of(self.stack)
        if not gaps.are_possible:
            return rule
        return replace(rule.masked(gaps.stored), around_no_data=gaps.around_no_data)

    def result(self, leveled: Readable) -> Stack:
        """The leveling, in the stack's own type and with its metadata."""
        return replace(self.described(), array=restored(leveled, self.stack))

    def described(self) -> Stack:
        """The stack, with a record of how its leveling is made."""
        made = {"version": version("streamlev"), "recipe": self._recipe_as_json()}
        return replace(self.stack, provenance=made | {"leveled_axes": self._letters()})

    def figures(self) -> dict[str, Any]:
        """For the summary."""
        stack = self.stack
        return {
            "shape": list(stack.array.shape),
            "dtype": stack.array.dtype.name,
            "axes": stack.axes,
            "leveled_axes": self._letters(),
        }

    def identity(self) -> dict[str, Any] | None:
        """What must be the same for a run to resume from another's scratch."""
        if not all(stack.files for stack in self.inputs):
            return None
        return {
            "version": version("streamlev"),
            "inputs": [[fingerprint(file) for file in stack.files] for stack in self.inputs],
            "options": [self.options.given(), self.ome_zarr_version],
            "axes": [self.stack.axes, self.axes],
            "spacing": self.stack.relative_spacing(self.axes),
            "recipe": self.recipe.as_dict(),
        }

    def _letters(self) -> str:
        return "".join(self.stack.axes[axis] for axis in self.axes)

    def _recipe_as_json(self) -> dict[str, Any]:
        return {name: value for name, value in self.recipe.as_dict().items() if value is not None}


def _open_marker(source: Any, stack: Stack) -> Stack:
    stored = open_as_stored(source)
    marker = aligned(stored, stack)
    if marker is None:
        raise InputError(
            f"the marker {stored.name} is {describe(stored)}, and {stack.name} is"
            f" {describe(stack)}; they must have one shape"
        )
    return marker


def _without_marker(recipe: Recipe) -> Recipe:
    unused = {"marker", *MARKER_SETTINGS}
    if clash := sorted(unused & recipe.given().keys()):
        raise InputError(f"--marker-from replaces --{clash[0]}; give one or the other")
    resolved = recipe.for_stack().given()
    return Recipe(**{name: value for name, value in resolved.items() if name not in unused})


def _in_output_type(stack: Stack, recipe: Recipe) -> Stack:
    """Rounding keeps order, and so a flat leveling; but it can break a slope or an error bound."""
    if stack.array.dtype != np.float16 or (recipe.slope == 0 and recipe.max_error == math.inf):
        return stack
    widened = replace(stack, array=Converted(stack.array, np.dtype(np.float32)))
    return widened.warn("float16 cannot keep --slope or --max-error, so the output is float32")
