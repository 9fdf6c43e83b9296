"""What `simplify_stack` is asked to level, with every choice made and checked."""

import math
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from streamlev.arrays import Readable
from streamlev.catalog import MARKER_SETTINGS
from streamlev.errors import InputError
from streamlev.jobs.stack.inputs import (
    Converted,
    aligned,
    axes_to_level,
    checked,
    describe,
    working_type,
)
from streamlev.media.fingerprint import fingerprint
from streamlev.media.stack import Stack
from streamlev.media.stack.open import open_as_stored
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.build import local_marker
from streamlev.morphology.markers.planned import LocalMarker
from streamlev.recipe import Recipe
from streamlev.resources import Resources


@dataclass(frozen=True)
class StackJob:
    stack: Stack
    series: int | str | None
    own_marker: Stack | None
    recipe: Recipe
    axes: tuple[int, ...]

    @classmethod
    def of(
        cls,
        stack: Stack,
        series: int | str | None,
        marker_from: Any,
        recipe: Recipe,
        across_time: bool,
        resources: Resources,
    ) -> "StackJob":
        if marker_from is None:
            own_marker, recipe = None, recipe.for_stack()
        else:
            own_marker, recipe = _open_marker(marker_from, stack), _without_marker(recipe)
        axes = axes_to_level(stack, across_time, recipe.sigma, recipe.radius, resources.chunks)
        return cls(_in_output_type(stack, recipe), series, own_marker, recipe, axes)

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
        return checked(self.stack, working_type(self.stack))

    def marker(self) -> LocalMarker | Readable:
        if self.own_marker is not None:
            return checked(self.own_marker, working_type(self.stack))
        spacing = self.stack.relative_spacing(self.axes)
        return local_marker(self.recipe, len(self.stack.axes), self.axes, spacing)

    def rule(self) -> Rule:
        return Rule.of(self.recipe, self.axes)

    def figures(self) -> dict[str, Any]:
        """For the summary."""
        stack = self.stack
        return {
            "shape": list(stack.array.shape),
            "dtype": stack.array.dtype.name,
            "axes": stack.axes,
            "leveled_axes": "".join(stack.axes[axis] for axis in self.axes),
        }

    def result(self, leveled: Readable) -> Stack:
        """The leveling, in the stack's own type and with its metadata."""
        return replace(self.stack, array=Converted(leveled, self.stack.array.dtype))

    def identity(self) -> dict[str, Any] | None:
        """What must be the same for a run to go on from another's scratch."""
        if not all(stack.files for stack in self.inputs):
            return None
        return {
            "version": version("streamlev"),
            "inputs": [[fingerprint(file) for file in stack.files] for stack in self.inputs],
            "series": self.series,
            "axes": [self.stack.axes, self.axes],
            "spacing": self.stack.relative_spacing(self.axes),
            "recipe": self.recipe.as_dict(),
        }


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
    if stack.array.dtype != np.float16 or (not recipe.slope and recipe.max_error == math.inf):
        return stack
    widened = replace(stack, array=Converted(stack.array, np.dtype(np.float32)))
    return widened.warn("float16 cannot keep --slope or --max-error, so the output is float32")
