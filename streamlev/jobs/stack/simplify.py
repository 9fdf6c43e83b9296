"""Level an image or stack of any size: open, level, save."""

import os
from typing import Any

from streamlev.jobs.stack.job import StackJob
from streamlev.jobs.stack.run import run_job
from streamlev.jobs.stack.series import Outputs, Parts
from streamlev.jobs.summary import Summary
from streamlev.progress import Progress, silent
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ShapeLike, SpacingLike, StackOptions
from streamlev.storage.destination import Destination


def simplify_stack(
    source: Any,
    target: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    axes: str | None = None,
    series: int | str | None = None,
    across_time: bool = False,
    pattern: str | None = None,
    shape: ShapeLike | None = None,
    spacing: SpacingLike | None = None,
    marker_from: Any = None,
    ome_zarr_version: str | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Write the leveling of `source` to `target`, in the format that its name asks for.

    The result is identical to leveling the whole array in memory, whatever the `resources`. Each
    channel is leveled alone. Missing voxels (NaN, a no-data value or a NumPy mask) come out as they
    went in. After a kill, the same call resumes, provided that its inputs are files.

    Args:
        source: A path, a zarr URL, or a NumPy, zarr, Dask, xarray or h5py array.
        target: The path or zarr URL to write. The end of its name sets the format.
        recipe: How to simplify; by default a flat leveling toward a Gaussian of sigma 2.
        axes: What each axis is, such as `"CZYX"`, in place of what the file says.
        series: The number or name of one of a file's images, or `"all"`.
        across_time: Level along time too, instead of each time point alone.
        pattern: How the files in a folder are named, such as `"P{P}_T{T}.tif"`.
        shape: The axes that a run of pages splits into, slowest first, such as `"T=5,Z=3,C=2"`.
        spacing: The voxel size with its unit, such as `"2,0.5,0.5um"`.
        marker_from: Your own marker: a `Marker`, or a stack like `source`, given in the same ways.
        ome_zarr_version: `"0.4"` or `"0.5"`, for an OME-Zarr output; by default the input's
            version, else 0.5.
        resources: The memory, workers, cluster and scratch folder to use.
        overwrite: Whether an existing `target` may be replaced.
        progress: Called with `(stage, done, total, unit)` as the work advances.

    Returns:
        The resolved recipe, the job's figures, and warnings that name what was guessed or lost.
    """
    target = os.fspath(target)
    recipe, resources = Recipe.or_default(recipe), Resources.or_default(resources)
    options = StackOptions(
        axes=axes,
        series=series,
        across_time=bool(across_time),
        pattern=pattern,
        shape=shape,
        spacing=spacing,
    )
    parts = Parts(source, options, target, ome_zarr_version, marker_from)
    return level_stack(parts, Destination(target, overwrite=overwrite), recipe, resources, progress)


def level_stack(
    parts: Parts, destination: Destination, recipe: Recipe, resources: Resources, progress: Progress
) -> Summary:
    """Most files hold one image, and so one part."""
    outputs = Outputs(parts, destination, recipe, resources)
    with outputs.opened() as remaining:
        for part, output in remaining:
            job = StackJob.of(part.stack, parts.options, recipe, part.marker, resources.chunks)
            outputs.done(part, output, run_job(job, output, progress))
    return outputs.summary()
