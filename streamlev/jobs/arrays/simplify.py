"""`denoise` and `simplify`: an array in, and an array out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.model import Noise, noise_from_json
from streamlev.engine.memory import free_memory
from streamlev.errors import InputError
from streamlev.jobs.arrays import results
from streamlev.jobs.arrays.messages import errors_with_keywords, warn
from streamlev.jobs.arrays.sources import stack_of, with_named_axes
from streamlev.jobs.fitting import is_for_video
from streamlev.jobs.stack.inputs import Converted
from streamlev.jobs.stack.job import StackJob, in_output_type, open_marker, resolved
from streamlev.media.stack.formats.xarrays import is_xarray
from streamlev.media.stack.model import SPACE, UNLABELLED
from streamlev.media.stack.views import InMemory
from streamlev.morphology.support.checks import as_samples, leveled_axes
from streamlev.settings.options import format_bytes
from streamlev.settings.recipe import Recipe
from streamlev.settings.stack_options import StackOptions

# The loaded array, its marker, its leveling, and what the steps between them copy.
_COPIES = 5


def denoise(
    array: Any,
    *,
    axes: str | None = None,
    strength: float | None = None,
    across_time: bool = False,
    noise: Noise | str | None = None,
    marker_from: Any = None,
    keep_spikes: bool = False,
    destripe: bool = False,
    dtype: Any = None,
) -> Any:
    """Remove the noise from an image or stack, with the samples of `stack --preset denoise`.

    The noise is measured at once, on a sample of about two million voxels for each channel. A lazy
    array is otherwise not read until its result is computed, and then only as far as is needed.

    Args:
        array: A NumPy, Dask, xarray, zarr or h5py array. NaN and masked voxels stay as they are.
        axes: What each axis is, such as `"CZYX"`. By default an xarray's dims tell, and up to three
            unnamed axes are taken for space.
        strength: Scales how much is taken for noise; by default 1.
        across_time: Filter along time too, instead of each time point alone.
        noise: What `measure_noise` found on an image with the same channels, or the
            `streamlev_noise` attribute of an earlier result.
        marker_from: Your own denoiser in place of ours: a `Marker`, or its result.
        keep_spikes: Keep hot pixels and zingers, which are otherwise replaced.
        destripe: Remove the stripes and the periodic ripple that are found.
        dtype: `"float32"`, for a result that keeps fractions of a count.

    Returns:
        The kind of array that was given, with its shape and dtype, and a Dask array for zarr or
        h5py. An xarray keeps its coordinates and attributes, and gains `streamlev_recipe`,
        `streamlev_noise` and `streamlev_leveled_axes`.

    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(denoise(noisy).std() < 2)
    True
    """
    with errors_with_keywords():
        recipe = Recipe(
            preset="denoise",
            strength=strength,
            keep_spikes=keep_spikes or None,
            destripe=destripe or None,
            dtype=dtype,
        )
        job = _named_job(array, recipe, axes, across_time, marker_from)
        if noise is not None:
            known = noise if isinstance(noise, Noise) else noise_from_json(noise)
            job = replace(job, known_noise=known)
        given = job.stack.array
        is_loaded = isinstance(given.base if isinstance(given, Converted) else given, InMemory)
        data = results.on_threads(job) if is_loaded else results.as_lazy(job)
    warn(job.warnings)
    return results.like(array, job, data)


def measure_noise(array: Any, *, axes: str | None = None, across_time: bool = False) -> Noise:
    """Measure the noise as `denoise` does, to look at it or to treat several images alike.

    Args:
        array: As for `denoise`. Only a sample of it is read.
        axes: As for `denoise`.
        across_time: As for `denoise`.

    Returns:
        The noise of each channel.

    >>> noise = measure_noise(np.random.default_rng(0).normal(100, 10, (256, 256)))
    >>> [round(deviation) for deviation in noise.deviations]
    [10]
    """
    with errors_with_keywords():
        job = _named_job(array, Recipe(preset="denoise"), axes, across_time, None)
    warn(job.stack.warnings)
    return job.noise


@overload
def simplify(
    array: Any,
    recipe: Recipe | None = ...,
    *,
    axes: Sequence[int] | str | None = ...,
    spacing: Sequence[float] | None = ...,
    across_time: bool = ...,
    marker_from: Any = ...,
    lazy: Literal[False] = ...,
) -> Array: ...


@overload
def simplify(
    array: Any,
    recipe: Recipe | None = ...,
    *,
    axes: Sequence[int] | str | None = ...,
    spacing: Sequence[float] | None = ...,
    across_time: bool = ...,
    marker_from: Any = ...,
    lazy: bool,
) -> Any: ...


def simplify(
    array: Any,
    recipe: Recipe | None = None,
    *,
    axes: Sequence[int] | str | None = None,
    spacing: Sequence[float] | None = None,
    across_time: bool = False,
    marker_from: Any = None,
    lazy: bool = False,
) -> Any:
    """Build the recipe's marker and level `array` toward it, with the samples of `simplify_stack`.

    The defaults are those of stacks, and all levels are in the array's own units.

    Args:
        array: The samples, of any dtype that `level` takes.
        recipe: How to simplify; by default a flat leveling toward a Gaussian of sigma 2.
        axes: What each axis is, such as `"CZYX"`, or the positions of the 1 to 3 axes to level
            over. Each index along the others then counts as a channel. By default an xarray's dims
            tell, and all axes of any other array are leveled.
        spacing: The voxel size along each leveled axis, by default from an xarray's coordinates.
            One sigma or radius then means the same length along all of them.
        across_time: Level along time too, if the axes have names.
        marker_from: Your own marker: a `Marker`, or an array of the same shape.
        lazy: Compute nothing until it is asked for. That needs a slope.

    Returns:
        A NumPy array of the same shape and dtype. If `lazy`, a Dask array, or an xarray over one
        if an xarray was given.

    >>> simplify(np.uint8([5, 5, 5, 9, 5, 5, 80, 80, 80]), Recipe(marker="median")).tolist()
    [5, 5, 5, 5, 5, 5, 80, 80, 80]
    """
    recipe = Recipe.or_default(recipe)
    with errors_with_keywords():
        if not lazy:
            warn(_loading_warnings(array))
        if isinstance(axes, str) or across_time or (axes is None and _has_space(array, recipe)):
            if not isinstance(axes, str | None):
                raise InputError("across_time needs named axes; add time to those in axes instead")
            job, dtype = _named_job(array, recipe, axes, across_time, marker_from), None
            warn(job.stack.warnings)
        else:
            array = array if lazy and hasattr(array, "shape") else np.asarray(array)
            job, dtype = (
                _numbered_job(array, recipe, axes, marker_from),
                recipe.dtype or array.dtype,
            )
        if spacing is not None:
            job = replace(job, spacing=_checked_spacing(spacing, len(job.axes)))
        if not lazy:
            leveled = results.as_one_block(job)
            return leveled.astype(dtype or leveled.dtype, copy=False)
        job.require_local_marker()
        _require_slope(job)
        return results.like(array, job, results.as_lazy(job))


def _named_job(
    array: Any, recipe: Recipe, axes: str | None, across_time: bool, marker_from: Any
) -> StackJob:
    options = StackOptions(axes=axes, across_time=bool(across_time))
    return StackJob.of(with_named_axes(array, options.axes), options, recipe, marker_from)


def _numbered_job(
    array: Any, recipe: Recipe, axes: Sequence[int] | None, marker_from: Any
) -> StackJob:
    if isinstance(array, np.ndarray) and not np.ma.isMaskedArray(array):
        array = as_samples(array, "the array")
    stack = stack_of(array)
    ndim = len(stack.axes)
    stack, leveled = replace(stack, axes=UNLABELLED * ndim), leveled_axes(ndim, axes)
    as_given = leveled if axes is None else tuple((np.atleast_1d(axes) % ndim).tolist())
    own_marker, recipe = open_marker(marker_from, stack), resolved(recipe, marker_from)
    stack = in_output_type(stack, recipe) if recipe.dtype else stack
    return StackJob(stack, recipe, as_given, None, tuple(range(ndim)), own_marker)


def _has_space(array: Any, recipe: Recipe) -> bool:
    """Whether `array` names its axes of space. A video marker takes (frame, y, x) regardless."""
    if not is_xarray(array) or is_for_video(recipe.for_stack()):
        return False
    return bool(set(stack_of(array).axes) & set(SPACE))


def _loading_warnings(array: Any) -> list[str]:
    if isinstance(array, np.ndarray) or not hasattr(array, "dtype"):
        return []
    needed = _COPIES * math.prod(array.shape) * np.dtype(array.dtype).itemsize
    if not needed > (free := free_memory()):
        return []
    return [
        f"simplify loads the whole array, which takes about {format_bytes(needed)} of memory, and"
        f" {format_bytes(free)} is free; give lazy=True, or use simplify_stack"
    ]


def _require_slope(job: StackJob) -> None:
    least = 0 if job.stack.array.dtype.kind == "f" else 1
    if (slope := job.recipe.slope) is not None and (slope == 0 or slope < least):
        raise InputError(
            "without a slope, a value can travel across the whole array, so no chunk can be"
            " computed alone; give the recipe a slope, or use simplify_stack"
        )


def _checked_spacing(spacing: Sequence[float], count: int) -> Sequence[float]:
    sizes = np.asarray(spacing)
    if sizes.ndim != 1 or sizes.dtype.kind not in "uif" or not all(0 < s < math.inf for s in sizes):
        raise InputError(f"spacing must be a size above 0 for each leveled axis, not {spacing!r}")
    if len(sizes) != count:
        raise InputError(f"spacing has {len(sizes)} sizes, but {count} axes are leveled")
    return spacing
