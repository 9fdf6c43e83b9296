"""Telling noise from signal in the DCT of small blocks.

Signal lies mostly in low frequencies and in some of the blocks, and noise in all of both. So the
variance is read from high frequencies, and the spectrum from the flattest blocks.

Only elementwise arithmetic, sums and stable sorts are used, which give the same bits on every
processor. BLAS and NumPy's transcendental functions do not.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.blocks import Blocks, bands
from streamlev.denoising.noise.curve import linear, variance_curve
from streamlev.denoising.noise.spectrum import (
    best_depth,
    depth_spectrum,
    flat_spectrum,
    plane_spectrum,
    without_smooth_texture,
)

_FEWEST_VOXELS = 64
_EDGE_TILT = 3
"""A block of flat regions whose low frequencies are this much stronger holds an edge."""


@dataclass(frozen=True)
class Estimate:
    """The fields are those of a `NoiseModel`."""

    mean_variance: float
    levels: Array
    variances: Array
    plane_spectrum: Array
    depth_spectrum: Array
    depth: int


def estimate(blocks: Blocks) -> Estimate | None:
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
    mean_variance = float(expected.mean() * whole)
    return Estimate(mean_variance, levels, variances * whole, plane / plane.mean(), along_z, depth)
