"""The `denoised` marker: block transforms, shrunk by as much as the measured noise calls for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array, Box
from streamlev.errors import InputError
from streamlev.morphology.markers.denoise.design import Design, Geometry
from streamlev.morphology.markers.denoise.noise import StackNoise, measure_noise
from streamlev.morphology.markers.denoise.sample import volume_axes
from streamlev.morphology.markers.denoise.volume import denoise_volume
from streamlev.morphology.markers.planned import LocalMarker, MarkerContext
from streamlev.morphology.support.checks import as_samples, leveled_axes
from streamlev.morphology.support.filtering import Axes
from streamlev.options import checked, number


def denoised(
    array: ArrayLike,
    *,
    strength: float = 1,
    axes: Axes = None,
    spacing: Sequence[float] | None = None,
) -> Array:
    """Measure the array's noise, and remove it by shrinking the DCT of overlapping blocks.

    The noise may grow with brightness, and be correlated between neighbours. An array in which
    none is found comes back unchanged.

    Args:
        array: Samples of any type but bool.
        strength: A factor on the noise's deviation. More smooths more, and 0 changes nothing.
        axes: The one to three axes to filter along; by default all. Each index along the others
            is filtered on its own, with one noise model for all: pass channels one at a time.
        spacing: The voxel size along each of `axes`. Slices that lie far apart are filtered
            fewer at a time.

    Returns:
        A new array of the same shape and dtype. Integers are rounded.

    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(denoised(noisy).std() < 1)
    True
    """
    samples = as_samples(array, "the array")
    noise = measure_noise(samples, axes)
    context = MarkerContext(
        samples.ndim, axes, spacing, dtype=samples.dtype, shape=samples.shape, noise=noise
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
    geometry = Geometry.of(shape[order[0]] if len(order) == 3 else 1)
    reaches = (geometry.plane_reach, geometry.plane_reach, geometry.depth_reach)
    reach = dict(zip(reversed(order), reaches, strict=False))
    itemsize = 1 if context.dtype is None else context.dtype.itemsize
    return LocalMarker(
        _Builder(noise, order, geometry, strength),
        tuple(reach.get(axis, 0) for axis in range(context.ndim)),
        copies=1 + (12 + 40 / geometry.depth) / itemsize,
        needs_box=True,
    )


@dataclass(frozen=True)
class _Builder:
    noise: StackNoise
    order: tuple[int, ...]
    geometry: Geometry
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
                design = Design.of(model, self.geometry, self.strength)
                denoise_volume(sources[volume], targets[volume], corner, design)
        return result
