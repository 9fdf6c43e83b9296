"""What `simplify_stack` is asked to level, with every choice made and checked."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamlev.arrays import Readable
from streamlev.engine.storage import fingerprint
from streamlev.errors import InputError
from streamlev.jobs.stack_input import (
    Converted,
    aligned,
    axes_to_level,
    checked,
    describe,
    working_type,
)
from streamlev.media.stack import Stack
from streamlev.media.stack.formats import open_as_stored
from streamlev.morphology.catalog import LocalMarker, local_marker
from streamlev.recipe import MARKERS, Recipe
from streamlev.resources import Resources


@dataclass(frozen=True)
class StackJob:
    stack: Stack
    own_marker: Stack | None
    recipe: Recipe
    axes: tuple[int, ...]

    @classmethod
    def of(
        cls, stack: Stack, marker_from: Any, recipe: Recipe, across_time: bool, resources: Resources
    ) -> "StackJob":
        if marker_from is None:
            own_marker, recipe = None, recipe.for_stack()
        else:
            own_marker, recipe = _open_marker(marker_from, stack), _without_marker(recipe)
        axes = axes_to_level(stack, across_time, recipe.sigma, recipe.radius, resources.chunks)
        return cls(_in_output_type(stack, recipe), own_marker, recipe, axes)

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

    def result(self, leveled: Readable) -> Stack:
        """The leveling, in the stack's own type and with its metadata."""
        return replace(self.stack, array=Converted(leveled, self.stack.array.dtype))

    def identity(self, series: int | str | None) -> dict[str, Any] | None:
        """What must be the same for a run to go on from another's scratch."""
        if not all(stack.files for stack in self.inputs):
            return None
        return {
            "inputs": [[fingerprint(file) for file in stack.files] for stack in self.inputs],
            "series": series,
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
    unused = {"marker", *(field for fields in MARKERS.values() for field in fields)}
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
