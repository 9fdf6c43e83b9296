"""The `denoised` marker: block transforms, shrunk by as much as the measured noise calls for."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array, Box
from streamlev.denoising.noise.model import NoiseModel, StackNoise, measure_noise
from streamlev.denoising.noise.sample import volume_axes
from streamlev.denoising.stack.design import Design, Geometry
from streamlev.denoising.stack.volume import denoise_volume, working_bytes
from streamlev.errors import InputError
from streamlev.morphology.markers.fitted import LocalMarker, MarkerContext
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
    noise = measure_noise(samples, axes, channel_axes=range(samples.ndim))
    context = MarkerContext(
        samples.ndim, axes, dtype=samples.dtype, shape=samples.shape, noise=noise
    )
    return plan_denoised(context, strength)(samples)


def plan_denoised(context: MarkerContext, strength: float) -> LocalMarker:
    shape, noise = context.shape, context.noise
    if shape is None or not isinstance(noise, StackNoise):
        raise ValueError("the denoised marker is planned with the array's shape and its noise")
    strength = checked("strength", strength, number)
    if context.dtype is not None and context.dtype.kind == "b":
        raise InputError(
            "the denoised marker needs grey levels, not bool; choose the median marker"
        )
    order = volume_axes(shape, leveled_axes(context.ndim, context.axes))
    geometries = {Geometry.of(model.depth) for model in noise.models if model.deviation}
    reaches = np.max([(0, 0, 0), *(geometry.reach for geometry in geometries)], axis=0).tolist()
    reach = dict(zip(reversed(order), reversed(reaches), strict=False))
    build = _Builder(noise, order, strength)
    halo = tuple(reach.get(axis, 0) for axis in range(context.ndim))
    working = working_bytes((1, 1, *(shape[axis] for axis in order))[-3:])
    if len(order) == 3:
        return LocalMarker(build, halo, 1, needs_box=True, slice_bytes=(order[0], working))
    itemsize = 1 if context.dtype is None else context.dtype.itemsize
    return LocalMarker(build, halo, 1 + working / itemsize, needs_box=True)


@lru_cache(maxsize=16)
def _design(model: NoiseModel, strength: float, slices: int) -> Design:
    """Only a block that was cut without its halo can have fewer `slices` than a slab."""
    return Design.of(model, Geometry.of(min(model.depth, slices)), strength)


@dataclass(frozen=True)
class _Builder:
    """Filters each volume of a block with its channel's noise."""

    noise: StackNoise
    order: tuple[int, ...]
    """The leveled axes, as (z, y, x)."""
    strength: float

    def __call__(self, block: Array, box: Box) -> Array:
        result = block.copy()
        if not block.size or not self.strength:
            return result
        others = [axis for axis in range(block.ndim) if axis not in self.order]
        sources, targets = (array.transpose(*others, *self.order) for array in (block, result))
        voxel = np.array([side.start for side in box])
        corner = (0, 0, *(box[axis].start for axis in self.order))[-3:]
        for index in np.ndindex(sources.shape[: len(others)]):
            voxel[others] = [box[axis].start + n for axis, n in zip(others, index, strict=True)]
            if (model := self.noise.at(voxel.tolist())).deviation:
                volume = (*index, *(None,) * (3 - len(self.order)))
                design = _design(model, self.strength, sources[volume].shape[0])
                denoise_volume(sources[volume], targets[volume], corner, design)
        return result
