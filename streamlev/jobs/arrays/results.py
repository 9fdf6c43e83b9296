"""A job's result as an array: computed now, or box by box when Dask asks."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Shape, whole
from streamlev.engine.halo.widening import FIRST_HALO, level_box
from streamlev.engine.memory import cheapest_box, samples_with_halo, thread_count
from streamlev.engine.runners.runner import open_threads
from streamlev.engine.stack.budget import leveling_bytes
from streamlev.grid import Grid
from streamlev.jobs.fitting import needs_noise
from streamlev.jobs.stack.job import StackJob
from streamlev.jobs.stack.masks import restored
from streamlev.media.stack.formats import xarrays
from streamlev.media.stack.formats.dask_arrays import as_dask
from streamlev.media.stack.model import Extra
from streamlev.media.stack.views import BlockInArray
from streamlev.settings.resources import Resources

# Two tasks and Python itself stay under 1 GB.
_TASK_BYTES = 250_000_000
# Below this many voxels, a chunk's halo costs more than another thread gains.
_LEAST_CHUNK = 1 << 21
# Leveling a voxel takes about this many times as long as decoding it.
_LEVELING_COST = 3


class LeveledArray:
    """The result of `job`. Any box of it is leveled as it is read."""

    def __init__(self, job: StackJob, chunks: Shape) -> None:
        self.job, self.chunks = job, chunks
        self.shape, self.dtype = job.stack.array.shape, job.stack.array.dtype

    def __getitem__(self, box: Box, /) -> Array:
        leveled = BlockInArray(self.shape, box, level_box(self.job.volume, box))
        return restored(leveled, self.job.stack)[box]


def as_one_block(job: StackJob) -> Array:
    shape = job.stack.array.shape
    return LeveledArray(job, shape)[whole(shape)]


def on_threads(job: StackJob) -> Array:
    """Without a slope, every chunk's halo might have to widen to the whole array."""
    if not job.volume.has_slope:
        return as_one_block(job)
    leveled = LeveledArray(job, _chunks(job))
    result, boxes = np.empty(leveled.shape, leveled.dtype), Grid(leveled.shape, leveled.chunks)
    with open_threads(thread_count(Resources())) as runner:
        for box, values in runner.map(leveled.__getitem__, boxes.boxes()):
            result[box] = values
    return result


def as_lazy(job: StackJob) -> Any:
    """A Dask array. `save_stack` finds the job in it, and runs that."""
    chunks = _chunks(job)
    stack = replace(
        job.described(), array=LeveledArray(job, chunks), files=tuple(job.files), warnings=()
    )
    # The files do not decide the samples without the recipe.
    return as_dask(replace(stack, opened_with=None), chunks, job.recipe.preset or "simplify")


def like(source: Any, job: StackJob, data: Any) -> Any:
    """`data` with the mask, or the dims, coordinates and attributes, of `source`."""
    if xarrays.is_xarray(source):
        result = source.copy(deep=False, data=data)
        made = job.described().provenance or {}
        result.attrs = {k: v for k, v in source.attrs.items() if k not in xarrays.RESULT_ATTRIBUTES}
        result.attrs[xarrays.RECIPE_ATTRIBUTE] = json.dumps(made["recipe"])
        result.attrs[xarrays.AXES_ATTRIBUTE] = made["leveled_axes"]
        if needs_noise(job.recipe):
            result.attrs[xarrays.NOISE_ATTRIBUTE] = job.noise.to_json()
        # The rest of the encoding is about the source's file and its chunks.
        result.encoding = {k: v for k, v in source.encoding.items() if k == xarrays.FILE_METADATA}
        return result
    if isinstance(source, np.ma.MaskedArray):
        return np.ma.masked_array(data, source.mask.copy(), fill_value=source.fill_value)
    if Extra.MASK in job.stack.extras:
        from dask.array import ma

        return ma.masked_array(data, ma.getmaskarray(source).rechunk(data.chunks))
    return data


def _chunks(job: StackJob) -> Shape:
    """Chunks that fit in memory, and waste little on halos or on decoding the source again."""
    volume, shape = job.volume, job.stack.array.shape
    ones = (1,) * len(shape)
    reaches = enumerate(volume.reach)
    halo = tuple(reach + FIRST_HALO * (axis in volume.rule.axes) for axis, reach in reaches)
    inputs = filter(None, (volume.reference, volume.marker.as_input(volume.reference)))
    chunkings = [array.chunks for array in inputs] + [ones] * _LEVELING_COST
    # However far the marker reaches, a chunk must not shrink to less than its halo.
    smallest = tuple(max(2 * width, 1) for width in halo)
    least = max(samples_with_halo(smallest, halo, shape), _LEAST_CHUNK)
    most = min(1.5 * math.prod(shape) / thread_count(Resources()), _TASK_BYTES / 4)
    while True:
        chunks = cheapest_box(shape, chunkings, unit=ones, halo=halo, most_samples=max(most, least))
        if most <= least or leveling_bytes(chunks, volume) <= _TASK_BYTES:
            return chunks
        most /= 1.5
