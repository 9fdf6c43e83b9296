"""Level an image or stack of any size: open, plan, level in scratch, write."""

import os
import time
from typing import Any

from streamlev.jobs.stack.destination import Destination
from streamlev.jobs.stack.job import StackJob
from streamlev.jobs.stack.run import run_job
from streamlev.jobs.summary import Summary
from streamlev.media.stack import open_stack, plan_writer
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
    job = StackJob.of(stack, series, marker_from, recipe, across_time, resources)
    output = plan_writer(job.stack, target, ome_zarr_version=ome_zarr_version)
    destination = Destination(target, job.files, overwrite)
    destination.check()

    work = run_job(job, output, destination, resources, progress)
    details = {"output": target, **job.figures(), **work}
    return Summary(
        job.recipe, time.perf_counter() - began, (*job.warnings, *output.warnings), details
    )
