"""Denoising one channel's (z, y, x) volume, a slab of slices at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.model import NoiseModel
from streamlev.denoising.stack.design import Design, Geometry
from streamlev.denoising.stack.local import scales_by_place
from streamlev.denoising.stack.slab import SlabFilter, padded_size
from streamlev.kernels.denoise.blocks import BLOCK
from streamlev.kernels.denoise.mix import mix

_LARGEST = 2.0**20
"""Samples are held within this many deviations, so that float32 cannot overflow."""
_ROUNDING = 2.0**-9
"""A change of fewer deviations than this is rounding error, which would disturb blank regions."""


def denoise_volume(source: Array, result: Array, corner: Sequence[int], design: Design) -> None:
    """`corner` is where `source` starts in the whole volume, to which all blocks are anchored.

    `result` may be `source` itself.
    """
    slices, height, width = source.shape
    depth, step = design.geometry.depth, design.geometry.step
    slab = SlabFilter(design, depth, (height, width), corner[1:])
    # Two ring buffers, which keep slice z at z % depth.
    samples, sums = np.zeros_like(slab.planes), np.zeros_like(slab.planes)
    weights, in_order = np.zeros(depth, np.float32), np.arange(depth)
    last, loaded = slices - depth, 0
    starts = sorted({0, *range(-corner[0] % step, last, step), last})
    for start, following in zip(starts, [*starts[1:], slices], strict=True):
        for z in range(loaded, start + depth):
            _normalize(source[z], design, samples[z % depth, :height, :width])
        loaded = start + depth
        ring = (start + in_order) % depth
        mix(design.forward, samples, ring, slab.planes, in_order, False)
        scales = scales_by_place(slab.planes, (height, width), corner[1:], design)
        slab.run((corner[0] + start) // step, *scales)
        mix(design.backward, slab.planes, in_order, sums, ring, True)
        weights[ring] += design.window
        for z in range(start, following):  # No later slab covers these slices.
            change = sums[z % depth]
            change /= weights[z % depth]
            change -= samples[z % depth]
            _apply(change[:height, :width], source[z], design.unit, result[z])
            change[:] = weights[z % depth] = 0


def working_bytes(shape: Sequence[int]) -> float:
    """The most that `denoise_volume` allocates for each voxel of one slice, whatever the noise."""
    slices, height, width = shape
    # Padding matters only if the whole volume is narrow.
    height, width = min(max(height, 1), 256), min(max(width, 1), 256)
    # Three slabs; and planes for the kernel's work, for the coarser scales and for conversions.
    planes = 3 * min(slices, BLOCK) + 9
    return 4 * planes * math.prod(padded_size(height, width)) / (height * width)


def denoise_plane(
    plane: Array, design: Design, scales: Array | None = None, corner: Sequence[int] = (0, 0)
) -> None:
    """Denoise a float32 plane that is in `design`'s units already, in place.

    `scales` has a float32 factor on the noise variance for each 8 × 8 cell.
    """
    slab = SlabFilter(design, 1, plane.shape, corner)
    slab.samples[0] = plane
    slab.run(0, scales)
    plane[...] = slab.samples[0]


def factors_by_place(volume: Array, corner: Sequence[int], model: NoiseModel) -> Array:
    """For each voxel of a (z, y, x) block, the factor on `model.variance_at` its brightness.

    Each slice is measured alone. The result needs a halo of `place_reach` within the plane.
    """
    factors, size = np.ones(volume.shape, np.float32), volume.shape[1:]
    if model.by_place:
        design = Design.of(replace(model, depth_spectrum=(1.0,)), Geometry(1, 0), 1)
        planes = np.zeros((1, *padded_size(*size)), np.float32)
        for plane, target in zip(volume, factors, strict=True):
            _normalize(plane, design, planes[0, : size[0], : size[1]])
            scales, origin = scales_by_place(planes, size, corner[1:], design)
            if scales is not None:
                y, x = ((np.arange(n) + at) // BLOCK for n, at in zip(size, origin, strict=True))
                target[...] = scales.take(y, 0, mode="clip").take(x, 1, mode="clip")
    return factors


def _normalize(plane: Array, design: Design, target: Array) -> None:
    real = np.promote_types(plane.dtype, np.float32)
    with np.errstate(over="ignore"):
        scaled = np.subtract(plane, design.offset, dtype=real)
        scaled /= design.unit
    np.clip(scaled, -_LARGEST, _LARGEST, out=target)


def _apply(change: Array, plane: Array, unit: float, target: Array) -> None:
    """Adding the change, rather than scaling back, keeps the precision of wide types."""
    if plane.dtype.itemsize > 2:
        change *= np.abs(change) > _ROUNDING
    with np.errstate(over="ignore"):
        moved = np.multiply(change, unit, dtype=np.promote_types(plane.dtype, np.float32))
        moved += plane
    if plane.dtype.kind != "f":
        limits = np.iinfo(plane.dtype)
        np.rint(moved, out=moved).clip(limits.min, limits.max, out=moved)
    target[...] = moved
