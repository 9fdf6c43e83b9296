"""The `denoised` marker: block transforms, shrunk by as much as the measured noise calls for."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.denoising.noise.model import Noise, NoiseModel, model_at
from streamlev.denoising.noise.sample import volume_axes
from streamlev.denoising.noise.spikes import REACH as SPIKE_REACH
from streamlev.denoising.noise.stacks import measure_stack
from streamlev.denoising.stack.design import Design, Geometry
from streamlev.denoising.stack.local import place_reach
from streamlev.denoising.stack.volume import denoise_volume, working_bytes
from streamlev.errors import InputError
from streamlev.morphology.markers.fitted import FittedMarker, MarkerContext
from streamlev.morphology.support.checks import as_samples, leveled_axes
from streamlev.morphology.support.filtering import Axes
from streamlev.settings.options import checked, number


def denoised(array: ArrayLike, *, strength: float = 1, axes: Axes = None) -> Array:
    """Measure the array's noise, and remove it by shrinking the DCT of overlapping blocks.

    The noise may grow with brightness, and be correlated between neighbours. Voxels may be
    anisotropic: slices that differ much are filtered fewer at a time. An array in which no noise is
    found comes back unchanged, as does one of fewer than 64 samples.

    Args:
        array: Samples of any type but bool.
        strength: A factor on the noise's deviation. More smooths more, and 0 changes nothing.
        axes: The one to three axes to filter along; by default all. Each index along the others
            is measured and filtered on its own.

    Returns:
        A new array of the same shape and dtype. Integers are rounded.

    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(denoised(noisy).std() < 1)
    True
    """
    samples = as_samples(array, "the array")
    noise = measure_stack(samples, axes, range(samples.ndim))
    context = MarkerContext(samples.ndim, axes, dtype=samples.dtype, shape=samples.shape)
    return Denoiser(context, strength, noise).of_array(samples)


class Denoiser(FittedMarker):
    """Filters each volume of a block with its channel's noise."""

    def __init__(self, context: MarkerContext, strength: float, noise: Noise) -> None:
        assert context.shape is not None
        self.noise, self.strength, self.copies = noise, checked("strength", strength, number), 1
        if context.dtype is not None and context.dtype.kind == "b":
            raise InputError(
                "the denoised marker needs grey levels, not bool; choose the median marker"
            )
        self.order = volume_axes(context.shape, leveled_axes(context.ndim, context.axes))
        """The leveled axes, as (z, y, x)."""
        self._volume_shape = (1, 1, *(context.shape[axis] for axis in self.order))[-3:]
        each = [_reach(model, self._volume_shape[0]) for model in noise.models if model.deviation]
        reaches = np.max([(0, 0, 0), *each], axis=0).tolist()
        reach = dict(zip(reversed(self.order), reversed(reaches), strict=False))
        self.reach = tuple(reach.get(axis, 0) for axis in range(context.ndim))

    def working_bytes(self, dtype: np.dtype[Any], shape: Shape) -> int:
        slices = max(shape[self.order[0]], 1) if len(self.order) == 3 else 1
        return math.ceil(dtype.itemsize + working_bytes(self._volume_shape) / slices)

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        result = block.copy()
        if not block.size or not self.strength:
            return result
        others = [axis for axis in range(block.ndim) if axis not in self.order]
        sources, targets = (array.transpose(*others, *self.order) for array in (block, result))
        voxel = np.array([side.start for side in box])
        corner = (0, 0, *(box[axis].start for axis in self.order))[-3:]
        for index in np.ndindex(sources.shape[: len(others)]):
            voxel[others] = [box[axis].start + n for axis, n in zip(others, index, strict=True)]
            if (model := model_at(self.noise, voxel.tolist())).deviation:
                volume = (*index, *(None,) * (3 - len(self.order)))
                design = _design(model, self.strength, sources[volume].shape[0])
                _around_spikes(sources[volume], targets[volume], corner, design, model)
        return result


def _around_spikes(
    source: Array, result: Array, corner: Shape, design: Design, model: NoiseModel
) -> None:
    """Spikes stay as they are. The filter does not see them, as it would spread them."""
    if (spikes := model.faults.spikes) is None:
        denoise_volume(source, result, corner, design)
        return
    places, values = spikes.find(source)
    result[places] = values
    denoise_volume(result, result, corner, design)
    result[places] = source[places]


def _geometry(model: NoiseModel, slices: int) -> Geometry:
    """A model that was measured on another stack may suit more slices than this one has."""
    return Geometry.of(min(model.depth, slices), model.band)


def _reach(model: NoiseModel, slices: int) -> Shape:
    geometry = _geometry(model, slices)
    deep, wide, _ = geometry.reach
    wide += place_reach(geometry) * bool(model.by_place) + SPIKE_REACH * bool(model.faults.spikes)
    return deep, wide, wide


@lru_cache(maxsize=16)
def _design(model: NoiseModel, strength: float, slices: int) -> Design:
    return Design.of(model, _geometry(model, slices), strength)
