"""Level an image or stack of any size: open, plan, level in scratch, write."""

import os
import time
from contextlib import ExitStack
from typing import Any

from streamlev.engine.memory import task_budget
from streamlev.engine.plan import StackPlan, plan_stack
from streamlev.engine.runner import open_runner
from streamlev.engine.stack import Leveled, level_stack
from streamlev.engine.workspace import open_workspace
from streamlev.jobs.stack_flush import flushing_early
from streamlev.jobs.stack_job import StackJob
from streamlev.jobs.stack_output import BoxCopier, Destination, require_space, writing_bytes
from streamlev.jobs.summary import Summary
from streamlev.media.stack import open_stack, plan_target
from streamlev.progress import Progress, silent
from streamlev.recipe import Recipe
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
    began, target = time.perf_counter(), os.fspath(target)
    recipe, resources = Recipe.or_default(recipe), Resources.or_default(resources)
    stack = open_stack(source, axes=axes, series=series)
    job = StackJob.of(stack, marker_from, recipe, across_time, resources)
    reference, marker, recipe = job.reference(), job.marker(), job.recipe
    output = plan_target(job.stack, target, ome_zarr_version=ome_zarr_version)
    destination = Destination(target, job.files, overwrite)
    destination.check()

    # The runner closes first: no task may still be writing when its folder moves or goes.
    with ExitStack() as storage, open_runner(resources) as runner:
        writing = writing_bytes(output)
        plan = plan_stack(reference, marker, job.axes, resources, runner, writing_bytes=writing)
        parent = resources.scratch or destination.folder
        scratch = storage.enter_context(
            open_workspace(parent, destination.key, job.identity(series))
        )
        publishing = storage.enter_context(ExitStack())
        staged = publishing.enter_context(destination.staged(runner))
        for location in (scratch.location, *(f for each in job.inputs for f in each.files[:1])):
            runner.check_sees(location)
        require_space(scratch, plan.scratch_bytes, output, staged)

        leveled = level_stack(
            reference, marker, recipe, plan, runner=runner, workspace=scratch, progress=progress
        )
        destination.make_way()
        copier = BoxCopier(runner, task_budget(resources, runner), progress)
        with flushing_early(staged):
            output.write(job.result(leveled.array), staged, copier)
        publishing.close()
        scratch.finish(runner)

    details = {"output": target, **_figures(job, plan, leveled)}
    return Summary(recipe, time.perf_counter() - began, (*job.warnings, *output.warnings), details)


def _figures(job: StackJob, plan: StackPlan, leveled: Leveled) -> dict[str, Any]:
    stack = job.stack
    return {
        "shape": list(stack.array.shape),
        "dtype": stack.array.dtype.name,
        "axes": stack.axes,
        "leveled_axes": "".join(stack.axes[axis] for axis in job.axes),
        "chunks": list(plan.chunks),
        "rounds": leveled.rounds,
        "solves": leveled.solves,
        "resumed": leveled.resumed,
    }
