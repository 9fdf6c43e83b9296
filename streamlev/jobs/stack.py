"""Level an image or stack of any size: open, plan, level in scratch, write."""

import math
import os
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.arrays import Readable
from streamlev.engine.memory import task_budget
from streamlev.engine.runner import open_runner
from streamlev.engine.stack import level_stack, plan_stack
from streamlev.engine.workspace import fingerprint, open_workspace
from streamlev.errors import InputError
from streamlev.jobs.stack_input import (
    Converted,
    aligned,
    axes_to_level,
    checked,
    describe,
    working_type,
)
from streamlev.jobs.stack_output import BoxCopier, Destination, require_space, writing_bytes
from streamlev.jobs.summary import Summary
from streamlev.media.stack import Stack, open_stack, plan_target
from streamlev.media.stack.formats import open_as_stored
from streamlev.morphology.catalog import LocalMarker, local_marker
from streamlev.progress import Progress, silent
from streamlev.recipe import MARKERS, Recipe
from streamlev.resources import Resources


def simplify_stack(
    source: Any,
    target: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    axes: str | None = None,
    series: int | str | None = None,
    across_time: bool = False,
    marker_from: Any = None,
    ome_zarr_version: str | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Write the leveling of `source` to `target`, in the format that its name asks for.

    `source` and `marker_from` are paths, zarr URLs, or NumPy, zarr or Dask arrays. The result has
    the bits of the whole-array leveling, whatever the `resources`. Each channel is leveled alone,
    and so is each time point unless `across_time`. `axes`, such as "CZYX", says what the axes
    are, and `series` chooses among the images of a file. After a kill, the same call goes on from
    where it was, provided that its inputs are files.
    """
    began, target, resources = time.perf_counter(), os.fspath(target), resources or Resources()
    recipe = _resolved(recipe or Recipe(), has_own_marker=marker_from is not None)
    stack = _in_output_type(open_stack(source, axes=axes, series=series), recipe)
    across = axes_to_level(stack, across_time, recipe.sigma, recipe.radius, resources.chunks)
    reference = checked(stack, working_type(stack))
    marker, inputs = _marker(stack, marker_from, recipe, across)
    output = plan_target(stack, target, ome_zarr_version=ome_zarr_version)
    destination = Destination(target, [file for each in inputs for file in each.files], overwrite)
    destination.check()

    # The runner closes first: no task may still be writing when its folder moves or goes.
    with ExitStack() as storage, open_runner(resources) as runner:
        plan = plan_stack(
            reference, marker, across, resources, runner, writing_bytes=writing_bytes(output)
        )
        scratch = resources.scratch or destination.folder
        identity = _identity(inputs, series, recipe, across)
        workspace = storage.enter_context(open_workspace(scratch, destination.key, identity))
        staged = storage.enter_context(destination.staged(runner))
        for location in (workspace.location, *(file for each in inputs for file in each.files[:1])):
            runner.check_sees(location)
        require_space(workspace, plan.scratch_bytes, output, staged)

        leveled = level_stack(
            reference, marker, recipe, plan, runner=runner, workspace=workspace, progress=progress
        )
        destination.make_way()
        result = replace(stack, array=Converted(leveled.array, stack.array.dtype))
        output.write(result, staged, BoxCopier(runner, task_budget(resources, runner), progress))

    details = {
        "output": target,
        "shape": list(stack.array.shape),
        "dtype": stack.array.dtype.name,
        "axes": stack.axes,
        "leveled_axes": "".join(stack.axes[axis] for axis in across),
        "chunks": list(plan.chunks),
        "rounds": leveled.rounds,
        "solves": leveled.solves,
        "resumed": leveled.resumed,
    }
    warnings = (*(warning for each in inputs for warning in each.warnings), *output.warnings)
    return Summary(recipe, time.perf_counter() - began, warnings, details)


def _resolved(recipe: Recipe, *, has_own_marker: bool) -> Recipe:
    resolved = recipe.for_stack()
    if not has_own_marker:
        return resolved
    unused = {"marker", *(field for fields in MARKERS.values() for field in fields)}
    if clash := sorted(unused & recipe.given().keys()):
        raise InputError(f"--marker-from replaces --{clash[0]}; give one or the other")
    return Recipe(**{name: value for name, value in resolved.given().items() if name not in unused})


def _marker(
    stack: Stack, marker_from: Any, recipe: Recipe, axes: tuple[int, ...]
) -> tuple[LocalMarker | Readable, list[Stack]]:
    """The marker, and all the stacks that the job reads."""
    if marker_from is None:
        return local_marker(recipe, len(stack.axes), axes, stack.relative_spacing(axes)), [stack]
    stored = open_as_stored(marker_from)
    marker = aligned(stored, stack)
    if marker is None:
        raise InputError(
            f"the marker {stored.name} is {describe(stored)}, and {stack.name} is"
            f" {describe(stack)}; they must have one shape"
        )
    return checked(marker, working_type(stack)), [stack, marker]


def _in_output_type(stack: Stack, recipe: Recipe) -> Stack:
    """Rounding keeps order, and so a flat leveling; but it can break a slope or an error bound."""
    if stack.array.dtype != np.float16 or (not recipe.slope and recipe.max_error == math.inf):
        return stack
    widened = replace(stack, array=Converted(stack.array, np.dtype(np.float32)))
    return widened.warn("float16 cannot keep --slope or --max-error, so the output is float32")


def _identity(
    inputs: list[Stack], series: int | str | None, recipe: Recipe, axes: tuple[int, ...]
) -> dict[str, Any] | None:
    """What must be the same for a run to go on from another's scratch."""
    if not all(stack.files for stack in inputs):
        return None
    return {
        "inputs": [[fingerprint(file) for file in stack.files] for stack in inputs],
        "series": series,
        "axes": [inputs[0].axes, axes],
        "spacing": inputs[0].relative_spacing(axes),
        "recipe": recipe.as_dict(),
    }
