"""`open_stack` and `save_stack`: from a file to a lazy array, and from an array to a file."""

import os
import sys
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from streamlev.engine.memory import cheapest_box, decoding_bytes, require_memory, task_budget
from streamlev.engine.runners.runner import open_runner
from streamlev.errors import InputError
from streamlev.jobs.arrays.messages import errors_with_keywords, warn
from streamlev.jobs.arrays.results import LeveledArray
from streamlev.jobs.arrays.sources import with_named_axes
from streamlev.jobs.stack.inputs import figures
from streamlev.jobs.stack.output import BoxCopier, Output, require_space, writing_bytes
from streamlev.jobs.stack.run import check_workers_see, run_job
from streamlev.jobs.stack.series import Outputs, Parts
from streamlev.jobs.summary import Summary
from streamlev.media.stack import Stack, open_labelled, plan_writer
from streamlev.media.stack.formats.dask_arrays import as_dask
from streamlev.media.stack.formats.xarrays import as_xarray
from streamlev.progress import Progress, silent
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ALL_SERIES, ShapeLike, SpacingLike, StackOptions
from streamlev.storage.destination import Destination

if TYPE_CHECKING:
    import xarray

_CHUNK_BYTES = 32 << 20


def open_stack(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    series: int | str | None = None,
    pattern: str | None = None,
    shape: ShapeLike | None = None,
    spacing: SpacingLike | None = None,
) -> "xarray.DataArray":
    """Open an image or stack in any format that streamlev reads, without reading its samples.

    Args:
        path: A file, a folder of slices, or a zarr URL.
        axes: What each axis is, such as `"CZYX"`, in place of what the file says.
        series: The number or name of one of the file's images.
        pattern: How the files in a folder are named, such as `"P{P}_T{T}.tif"`.
        shape: The axes that a run of pages splits into, slowest first, such as `"T=5,Z=3,C=2"`.
        spacing: The voxel size with its unit, such as `"2,0.5,0.5um"`.

    Returns:
        An `xarray.DataArray` over Dask, with the samples as they are stored. Its dims are those of
        `t`, `c`, `z`, `y` and `x` that the file has, in the file's order. Its coordinates give the
        voxel size and the channel names.
    """
    with errors_with_keywords():
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"open_stack takes a path, not a {type(path).__name__}")
        if series == ALL_SERIES:
            raise InputError("an array holds one series; give its number or name")
        given = StackOptions(
            axes=axes, series=series, pattern=pattern, shape=shape, spacing=spacing
        )
        stack = open_labelled(path, **given.for_opening())
    warn(stack.warnings)
    stack, array = replace(stack, opened_with=given.for_opening(), warnings=()), stack.array
    chunks = cheapest_box(
        array.shape,
        [array.chunks],
        unit=array.chunks,
        halo=(0,) * len(array.shape),
        most_samples=_CHUNK_BYTES / array.dtype.itemsize,
    )
    return as_xarray(stack, as_dask(stack, chunks, "read"))


def save_stack(
    array: Any,
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    spacing: SpacingLike | None = None,
    ome_zarr_version: str | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Write an array of any size with its metadata, in the format that the name asks for.

    The file appears only once it is whole. A lazy result of `denoise` or `simplify` is written by
    the same job as `simplify_stack`, and so resumes after a kill if it came from `open_stack`.

    Args:
        array: A NumPy, Dask, xarray, zarr or h5py array.
        path: The path or zarr URL to write. The end of its name sets the format.
        axes: What each axis is, such as `"CZYX"`. By default an xarray's dims tell.
        spacing: The voxel size with its unit, such as `"2,0.5,0.5um"`. By default an xarray's
            coordinates tell.
        ome_zarr_version: `"0.4"` or `"0.5"`, for an OME-Zarr output; by default the input's
            version, else 0.5.
        resources: The memory, workers, cluster and scratch folder to use. A Dask array runs on
            the current `distributed.Client`, unless these name workers or a scheduler.
        overwrite: Whether an existing `path` may be replaced. The array's own file never is.
        progress: Called with `(stage, done, total, unit)` as the work advances.

    Returns:
        The job's figures, and warnings that name what the format could not hold.
    """
    with errors_with_keywords():
        if isinstance(array, str | os.PathLike):
            raise InputError(f"save_stack takes the array first and then the path, not {array}")
        target, resources = os.fspath(path), _on_current_client(array, resources)
        stack = with_named_axes(array, axes)
        parts = Parts(
            stack, StackOptions(axes=stack.axes, spacing=spacing), target, ome_zarr_version
        )
        outputs = Outputs(parts, Destination(target, overwrite=overwrite), None, resources)
        with outputs.opened() as remaining:
            for part, output in remaining:
                if isinstance(leveled := part.stack.array, LeveledArray):
                    outputs.done(
                        part, output, run_job(leveled.job, output, progress, like=part.stack)
                    )
                else:
                    outputs.done(part, output, copy_stack(part.stack, output, progress))
    summary = outputs.summary()
    warn(summary.warnings)
    return summary


def copy_stack(stack: Stack, output: Output, progress: Progress) -> Summary:
    output.destination.check()
    writer = plan_writer(stack, output.name, ome_zarr_version=output.ome_zarr_version)
    # The runner closes first: no task may still be writing when the output is renamed or removed.
    with output.destination.staged() as (location, _), open_runner(output.resources) as runner:
        needed = writing_bytes(writer) + decoding_bytes(stack.array)
        require_memory(needed, output.resources, runner, f"writing {output.name}")
        check_workers_see(runner, location, [stack])
        require_space(writer, location)
        copier = BoxCopier(runner, task_budget(output.resources, runner), progress)
        measured = copier.samples(stack.array, writer, writer.create(location))
        copier.complete(writer, location, measured)
    details = {"output": output.name, **figures(stack)}
    return Summary(Recipe(), 0, (*stack.warnings, *writer.warnings), details)


def _on_current_client(array: Any, resources: Resources | None) -> Resources:
    resources, distributed = Resources.or_default(resources), sys.modules.get("distributed")
    is_dask = getattr(array, "__dask_graph__", lambda: None)() is not None
    if distributed and is_dask and not (resources.scheduler or resources.workers):
        with suppress(ValueError):  # There is none.
            return replace(resources, scheduler=distributed.Client.current())
    return resources
