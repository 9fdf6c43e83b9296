"""Measuring a stack's noise, by telling it from signal in the DCT of small blocks.

Signal lies mostly in low frequencies and in some of the blocks, and noise in all of both. So the
variance is read from high frequencies, and the spectrum from the flattest blocks.

Only elementwise arithmetic, sums and stable sorts are used, which round identically on every
processor. BLAS and NumPy's transcendental functions do not.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamlev.arrays import Array, Readable
from streamlev.denoising.noise.blocks import Blocks, bands
from streamlev.denoising.noise.curve import variance_curve
from streamlev.denoising.noise.model import Noise, NoiseModel, linear, significant
from streamlev.denoising.noise.sample import sample_slabs
from streamlev.denoising.noise.spectrum import (
    best_depth,
    depth_spectrum,
    flat_spectrum,
    plane_spectrum,
    without_smooth_texture,
)
from streamlev.morphology.support.checks import leveled_axes, sample_type

_FEWEST_VOXELS = 64
_EDGE_TILT = 3
"""A block of flat regions whose low frequencies are this much stronger holds an edge."""


def measure_stack(
    data: Readable | Array, axes: Sequence[int] | None, channel_axes: Sequence[int] = ()
) -> Noise:
    """Measure each channel's noise on about two million voxels, chosen from the shape alone.

    `axes` are the one to three that are leveled. Each index along `channel_axes` gets a model of
    its own; other axes that are not leveled, such as time, share one. NaN and infinities are left
    out, and bool data count as clean.
    """
    ndim, dtype = len(data.shape), sample_type(data.dtype, "the stack")
    leveled = leveled_axes(ndim, axes)
    channels = {axis % ndim for axis in channel_axes} - set(leveled)
    shape = tuple(size if axis in channels else 1 for axis, size in enumerate(data.shape))
    if dtype.kind == "b" or 0 in data.shape:
        return Noise((NoiseModel(),) * math.prod(shape), shape)
    models = []
    for index in np.ndindex(shape):
        slabs = sample_slabs(data, leveled, {axis: index[axis] for axis in channels})
        models.append(_model(Blocks.of(slabs), is_integer=dtype.kind != "f") or NoiseModel())
    return Noise(tuple(models), shape)


def _model(blocks: Blocks, *, is_integer: bool) -> NoiseModel | None:
    """None if the blocks show no noise, or are too few to tell."""
    size = math.prod(blocks.shape)
    if size < 4 or len(blocks) * size < _FEWEST_VOXELS:
        return None
    low, high = bands(blocks.shape)
    # Dim photon counts are often equal too, but white. Labels and drawings have edges.
    edges = blocks.tied & (blocks.band(low) > _EDGE_TILT * blocks.band(high))
    if edges.mean() > 0.75:
        return None
    blocks = blocks.where(~edges)
    levels, variances = variance_curve(blocks)
    if not variances.any():
        return None
    expected = np.maximum(linear(blocks.levels, levels, variances), 1e-6 * variances.max())
    power = blocks.power / expected
    flat = flat_spectrum(power)
    spectrum = without_smooth_texture(flat, blocks.variance / expected.mean())
    plane, along_z = plane_spectrum(spectrum), depth_spectrum(spectrum)
    if not (plane.any() and along_z.any()):
        return None
    along_z /= along_z.mean()
    plane /= along_z[len(along_z) // 2 :].mean()
    depth = best_depth(power, along_z[:, None, None] * plane)
    # The curve was measured in the high band, and should hold for the noise at all frequencies.
    whole = plane.mean() / flat[high].mean()
    deviation = significant(math.sqrt(expected.mean() * whole), 3)
    return NoiseModel(
        deviation,
        float(math.floor(2 * deviation)) if is_integer else 2 * deviation,
        tuple(levels.tolist()),
        tuple((variances * whole).tolist()),
        tuple(map(tuple, (plane / plane.mean()).tolist())),
        tuple(along_z.tolist()),
        depth,
    )
