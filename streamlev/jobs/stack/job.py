"""What `simplify_stack` is asked to level, with every choice made and checked."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np

from streamlev.arrays import Array, Readable
from streamlev.denoising.noise.model import StackNoise
from streamlev.errors import InputError
from streamlev.jobs.fitting import local_marker, needs_noise
from streamlev.jobs.stack.inputs import Converted, aligned, axes_to_level, describe, working_type
from streamlev.jobs.stack.masks import Gaps, marker_of, reference_of, restored
from streamlev.jobs.stack.noise import describe_noise, noise_of, slopes_of
from streamlev.media.stack import Stack
from streamlev.media.stack.open import open_as_stored
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.fitted import LocalMarker
from streamlev.morphology.markers.masked import MaskedMarker
from streamlev.settings.catalog import MARKER_SETTINGS
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions
from streamlev.storage.fingerprint import fingerprint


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
        warnings = [warning for stack in self.inputs for warning in stack.warnings]
        if self.noise and not all(model.deviation for model in self.noise.models):
            where = " in a channel" * (len(self.noise.models) > 1)
            warnings.append(f"{self.stack.name}: found no noise{where}; it is clean, blank or tiny")
        return warnings

    @cached_property
    def noise(self) -> StackNoise | None:
        """Measured on a sample of the stack, if the recipe depends on it."""
        return noise_of(self.stack, self.axes) if needs_noise(self.recipe) else None

    def resolved_recipe(self) -> Recipe:
        """With the measured slope, unless that differs from channel to channel."""
        slopes = np.unique(self._slope())
        return replace(self.recipe, slope=slopes.item()) if slopes.size == 1 else self.recipe

    def reference(self) -> Readable:
        return reference_of(self.stack)

    def marker(self) -> LocalMarker | Readable:
        if self.own_marker is not None:
            return marker_of(self.own_marker, self.stack)
        spacing = self.stack.relative_spacing(self.axes)
        dtype = working_type(self.stack)
        known = {"dtype": dtype, "shape": self.stack.array.shape, "noise": self.noise}
        marker = local_marker(self.recipe, len(self.stack.axes), self.axes, spacing, **known)
        if Gaps.of(self.stack).are_possible:
            return MaskedMarker.of(marker, dtype)
        return marker

    def rule(self) -> Rule:
        rule = replace(Rule.of(self.recipe, self.axes), slope=self._slope())
        if not (gaps := Gaps.of(self.stack)).are_possible:
            return rule
        return replace(rule.masked(gaps.stored), around_no_data=gaps.around_no_data)

    def result(self, leveled: Readable) -> Stack:
        """The leveling, in the stack's own type and with its metadata."""
        return replace(self.described(), array=restored(leveled, self.stack))

    def described(self) -> Stack:
        """The stack, with a record of how its leveling is made."""
        fields = self.resolved_recipe().as_dict().items()
        recipe = {name: value for name, value in fields if value is not None}
        made = {"version": version("streamlev"), "recipe": recipe}
        return replace(self.stack, provenance=made | self._findings())

    def figures(self) -> dict[str, Any]:
        """For the summary."""
        stack = self.stack
        return {
            "shape": list(stack.array.shape),
            "dtype": stack.array.dtype.name,
            "axes": stack.axes,
            **self._findings(),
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

    def _slope(self) -> float | Array:
        if self.recipe.slope is not None:
            return self.recipe.slope
        assert self.noise is not None
        return slopes_of(self.noise, self.stack)

    def _findings(self) -> dict[str, Any]:
        """What the job decided from the data."""
        leveled = {"leveled_axes": "".join(self.stack.axes[axis] for axis in self.axes)}
        return leveled | (
            {"noise": describe_noise(self.noise, self._slope())} if self.noise else {}
        )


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
