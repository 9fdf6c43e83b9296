"""What a stack job levels, with every choice made and checked."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.denoising.audit.mending import MendedMarker
from streamlev.denoising.audit.scores import Scorer
from streamlev.denoising.noise.model import Faults, Noise
from streamlev.denoising.noise.sample import volume_axes
from streamlev.denoising.noise.stacks import measure_stack
from streamlev.denoising.stack.repair import Repair
from streamlev.engine.halo.volume import Volume
from streamlev.errors import InputError
from streamlev.jobs.fitting import (
    fit_marker,
    mends_marker,
    needs_noise,
    refuse_video_marker,
    refuse_whole_marker,
    revision_of,
    rule_of,
)
from streamlev.jobs.stack.function_marker import Marker, TiledMarker
from streamlev.jobs.stack.inputs import (
    Converted,
    axes_to_level,
    open_matching,
    working_type,
)
from streamlev.jobs.stack.masks import Gaps, marker_of, reference_of
from streamlev.jobs.stack.noise_report import kind_of_noise, noise_warnings
from streamlev.jobs.stack.own_marker import require_same_units
from streamlev.media.stack import Stack
from streamlev.media.stack.model import SPACE, UNLABELLED
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.fitted import FittedMarker, MarkerContext, StoredMarker
from streamlev.morphology.markers.masked import MaskedMarker
from streamlev.morphology.support.checks import leveled_axes
from streamlev.settings.catalog import MARKER_SETTINGS
from streamlev.settings.recipe import Recipe
from streamlev.settings.stack_options import StackOptions
from streamlev.storage.identity import Json, job_identity
from streamlev.storage.names import digest


@dataclass(frozen=True)
class StackJob:
    stack: Stack
    recipe: Recipe
    axes: tuple[int, ...]
    """The axes to level. A recipe's sizes, and `spacing`, follow their order."""
    spacing: Sequence[float] | None
    channel_axes: tuple[int, ...]
    """Each index along these has a noise model of its own. Time points and positions share one."""
    own_marker: Stack | Marker | None = None
    options: StackOptions = StackOptions()  # noqa: RUF009 (it is frozen)
    known_noise: Noise | None = None

    @classmethod
    def of(
        cls,
        stack: Stack,
        options: StackOptions,
        recipe: Recipe,
        marker_from: Any = None,
        chunks: object = None,
    ) -> "StackJob":
        """The job that the stack's named axes call for."""
        own_marker, recipe = open_marker(marker_from, stack), resolved(recipe, marker_from)
        across_time = bool(options.across_time)
        axes = axes_to_level(stack, across_time, recipe.sigma, recipe.radius, chunks)
        channels = tuple(axis for axis, letter in enumerate(stack.axes) if letter in "CS")
        stack, options = in_output_type(stack, recipe), replace(options, across_time=across_time)
        return cls(stack, recipe, axes, stack.relative_spacing(axes), channels, own_marker, options)

    @property
    def inputs(self) -> list[Stack]:
        return [each for each in (self.stack, self.own_marker) if isinstance(each, Stack)]

    @property
    def files(self) -> list[str]:
        return [file for stack in self.inputs for file in stack.files]

    @property
    def warnings(self) -> list[str]:
        warnings = [warning for stack in self.inputs for warning in stack.warnings]
        if needs_noise(self.recipe):
            found = noise_warnings(self.noise.models, self.recipe, self._volume_letters)
            warnings += [f"{self.stack.name}: {warning}" for warning in found]
        return warnings

    @property
    def kinds_of_noise(self) -> list[str]:
        return [kind_of_noise(model, self._volume_letters) for model in self.noise.models]

    @property
    def _volume_letters(self) -> str:
        order = volume_axes(self.stack.array.shape, self.leveled_axes)
        letters = "".join(self.stack.axes[axis] for axis in order)
        return letters if UNLABELLED not in letters else SPACE[-len(order) :]

    @cached_property
    def noise(self) -> Noise:
        """Measured on a sample of the stack, unless it is known."""
        if self.known_noise is None:
            return measure_stack(reference_of(self.stack), self.axes, self.channel_axes)
        channels = set(self.channel_axes) - set(self.leveled_axes)
        shape = [
            size if axis in channels else 1 for axis, size in enumerate(self.stack.array.shape)
        ]
        if (count := len(self.known_noise.models)) != math.prod(shape):
            raise InputError(
                f"the noise was measured on {count} channel(s), and {self.stack.name} has"
                f" {math.prod(shape)}; measure it on an image with the same channels"
            )
        return replace(self.known_noise, shape=tuple(shape))

    @property
    def slope(self) -> float | Array:
        """The recipe's, or one for each channel. Masked integers are measured as floats."""
        if self.recipe.slope is not None:
            return self.recipe.slope
        slopes = np.reshape(self.noise.slopes, self.noise.shape)
        return slopes if self.stack.array.dtype.kind == "f" else np.floor(slopes)

    @property
    def leveled_axes(self) -> tuple[int, ...]:
        return leveled_axes(len(self.stack.axes), self.axes)

    @cached_property
    def volume(self) -> Volume:
        """The job as the engine takes it, with NaN for each missing voxel."""
        return Volume(reference_of(self.stack), self._marker(), self._rule(), repair=self.repair)

    @cached_property
    def repair(self) -> Repair | None:
        if not needs_noise(self.recipe):
            return None
        return self.repair_of([model.faults for model in self.noise.models], self.noise.shape)

    def repair_of(self, found: Sequence[Faults], channels: Shape) -> Repair | None:
        """How the recipe treats each channel's faults. None if it keeps them all."""
        spikes, stripes = self.replaces_spikes or None, self.recipe.destripe
        faults = tuple(Faults(spikes and f.spikes, (stripes and f.stripes) or None) for f in found)
        if set(faults) <= {Faults()} or len(self.leveled_axes) < 2:
            return None
        rule = Rule(self.leveled_axes, around_no_data=Gaps.of(self.stack).around_no_data)
        return Repair(faults, channels, self.stack.array.shape, working_type(self.stack), rule)

    @property
    def replaces_spikes(self) -> bool:
        """An error bound holds for every voxel, and so keeps them."""
        is_kept = self.recipe.keep_spikes or self.recipe.max_error != math.inf
        return self.recipe.preset == "denoise" and not is_kept

    def require_local_marker(self) -> None:
        """Refuse a marker that cannot be built a chunk at a time."""
        refuse_whole_marker(self.recipe)
        refuse_video_marker(self.recipe)

    def resolved_recipe(self) -> Recipe:
        """With the measured slope, unless that differs from channel to channel."""
        slopes = np.unique(self.slope)
        return replace(self.recipe, slope=slopes.item()) if slopes.size == 1 else self.recipe

    def described(self, stack: Stack | None = None) -> Stack:
        """The job's stack or one like it, with a record of how the leveling is made."""
        stack, fields = stack or self.stack, self.resolved_recipe().as_dict().items()
        recipe = {name: value for name, value in fields if value is not None}
        made = {"version": version("streamlev"), "recipe": recipe}
        return replace(stack, provenance=made | self.findings(stack.axes))

    def findings(self, letters: str) -> dict[str, Any]:
        """What the job decided from the data, given the letters of its axes."""
        found: dict[str, Any] = {"leveled_axes": "".join(letters[a] for a in self.leveled_axes)}
        if needs_noise(self.recipe):
            slopes = np.broadcast_to(self.slope, self.noise.shape).ravel().tolist()
            pairs = zip(self.noise.models, slopes, strict=True)
            found["noise"] = [model.as_dict() | {"slope": slope} for model, slope in pairs]
        return found

    def identity(self, ome_zarr_version: str | None) -> Json | None:
        """What must be the same for a run to resume another. None unless the inputs are files."""
        if not all(map(is_read_from_files, self.inputs)):
            return None
        options = {**(self.stack.opened_with or {}), **self.options.given()}
        marker = isinstance(self.own_marker, Stack) and self.own_marker.opened_with
        if_given = {
            "marker": marker or self.volume.marker.identity(),
            "noise": self.known_noise and digest(self.known_noise.to_json()),
            **reader_identity(self.inputs),
        }
        return job_identity(
            self.files,
            self.recipe.given(),
            algorithm=revision_of(self.recipe),
            options=[options, ome_zarr_version],
            axes=[self.stack.axes, self.axes],
            spacing=self.spacing,
            **{part: value for part, value in if_given.items() if value},
        )

    def _marker(self) -> FittedMarker:
        if (theirs := self.own_marker) is None:
            return self._fitted(self.recipe)
        raw = reference_of(self.stack)
        given: StoredMarker | TiledMarker
        if isinstance(theirs, Stack):
            given, name = StoredMarker(marker_of(theirs, self.stack)), f"the marker {theirs.name}"
        else:
            given = TiledMarker(theirs, raw.shape, working_type(self.stack), self.axes)
            name = "the marker function's result"
        if not mends_marker(self.recipe):
            return given
        scorer = Scorer.of(raw, self.leveled_axes, self.noise)
        if not any(scorer.yardsticks):
            return given
        # A stored marker is checked before it is rounded to the stack's type.
        made = reference_of(theirs) if isinstance(theirs, Stack) else given.as_input(raw)
        require_same_units(raw, made, scorer, name)
        return MendedMarker(given, self._fitted(Recipe(preset="denoise").for_stack()), scorer)

    def _fitted(self, recipe: Recipe) -> FittedMarker:
        dtype, shape = working_type(self.stack), self.stack.array.shape
        connectivity = self.recipe.connectivity or 1
        context = MarkerContext(len(shape), self.axes, self.spacing, dtype, shape, connectivity)
        noise = self.noise if needs_noise(recipe) else None
        if noise and self.replaces_spikes:  # The marker then need not look for them.
            models = (replace(m, faults=Faults(stripes=m.faults.stripes)) for m in noise.models)
            noise = replace(noise, models=tuple(models))
        marker = fit_marker(recipe, context, noise)
        return MaskedMarker(marker, dtype) if Gaps.of(self.stack).are_possible else marker

    def _rule(self) -> Rule:
        rule = replace(rule_of(self.recipe, self.leveled_axes), slope=self.slope)
        if not (gaps := Gaps.of(self.stack)).are_possible:
            return rule
        return replace(rule.masked(gaps.stored), around_no_data=gaps.around_no_data)


def reader_identity(inputs: Iterable[Stack]) -> Json:
    """What keeps work on misread samples from being resumed. Most files were never misread."""
    revision = max(stack.revision for stack in inputs)
    return {"reader": revision} if revision > 1 else {}


def is_read_from_files(stack: Stack) -> bool:
    return bool(stack.files) and stack.opened_with is not None


def open_marker(source: Any, stack: Stack) -> Stack | Marker | None:
    """What the user gave as `marker_from`. A file or an array gets the axes of `stack`."""
    is_ready = source is None or isinstance(source, Marker)
    return source if is_ready else open_matching(source, stack, "marker")


def resolved(recipe: Recipe, marker_from: Any) -> Recipe:
    """The recipe with its defaults, but none for a marker if the user brings their own."""
    if marker_from is None:
        return recipe.for_stack()
    unused = {"marker", *MARKER_SETTINGS}
    if clash := sorted(unused & recipe.given().keys()):
        raise InputError(f"--marker-from replaces --{clash[0]}; give one or the other")
    fields = recipe.for_stack().given()
    return Recipe(**{name: value for name, value in fields.items() if name not in unused})


def in_output_type(stack: Stack, recipe: Recipe) -> Stack:
    """Rounding keeps order, and so a flat leveling; but it can break a slope or an error bound."""
    if recipe.dtype and stack.array.dtype != recipe.dtype:
        working_type(stack)  # Refuses a dtype that holds no real numbers.
        return replace(stack, array=Converted(stack.array, np.dtype(recipe.dtype)))
    is_flat = recipe.slope == recipe.tolerance == 0 and recipe.max_error == math.inf
    if stack.array.dtype != np.float16 or is_flat:
        return stack
    widened = replace(stack, array=Converted(stack.array, np.dtype(np.float32)))
    return widened.warn(
        "float16 cannot keep --slope, --tolerance or --max-error, so the output is float32"
    )
