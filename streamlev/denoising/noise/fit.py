"""The variance by brightness and the spectrum of a sample's noise, within a given band."""

from dataclasses import dataclass

import numpy as np

from streamlev.arrays import Array, Shape, whole
from streamlev.denoising.noise.band import spectrum_in_band
from streamlev.denoising.noise.blocks import Blocks, bands
from streamlev.denoising.noise.curve import variance_curve
from streamlev.denoising.noise.model import linear
from streamlev.denoising.noise.spectrum import (
    depth_spectrum,
    flat_spectrum,
    plane_spectrum,
    without_smooth_texture,
)

_EDGE_TILT = 3
"""A block of flat regions whose low frequencies are this much stronger holds an edge."""


@dataclass(frozen=True)
class NoiseFit:
    blocks: Blocks
    """Those that it was fitted to."""
    band: Shape
    levels: Array
    variances: Array
    variance: float
    """The mean over the blocks."""
    power: Array
    """That of the blocks, relative to the noise at their brightness."""
    flat: Array
    """The mean of `power` over the flattest blocks."""
    along_z: Array
    plane: Array
    by_place: tuple[float, ...] = ()

    @property
    def spectrum(self) -> Array:
        return np.asarray(self.along_z[:, None, None] * self.plane)

    @property
    def precisions(self) -> Array:
        """Within the band, the weights that give `power` a mean of 1 where it is noise alone."""
        return np.asarray(1 / np.maximum(self.spectrum[whole(self.band)], 1e-9))


def fit_noise(blocks: Blocks, band: Shape) -> NoiseFit | None:
    """None if the blocks show no noise."""
    is_full = band == blocks.shape
    lows, highs = map(blocks.mean_power, bands(blocks.shape))
    # Dim photon counts are often equal too, but white. Labels and drawings have edges.
    # Interpolation makes some neighbours equal.
    edges = (blocks.ties > (0.25 if is_full else 0.75)) & (lows > _EDGE_TILT * highs)
    if edges.mean() > 0.75:
        return None
    blocks = blocks.where(~edges)
    levels, variances = variance_curve(blocks.within(band))
    if not variances.any():
        return None
    expected = np.maximum(linear(blocks.levels, levels, variances), 1e-6 * variances.max())
    power = blocks.power / expected
    flat = flat_spectrum(power)
    if is_full:
        spectrum = without_smooth_texture(flat, blocks.variance / expected.mean())
        plane, along_z = plane_spectrum(spectrum), depth_spectrum(spectrum)
    else:
        spectrum = spectrum_in_band(flat, band)
        plane, along_z = spectrum.mean(axis=0), spectrum.mean(axis=(1, 2))
    if not (plane.any() and along_z.any()):
        return None
    along_z /= along_z.mean()
    if is_full:
        plane /= along_z[len(along_z) // 2 :].mean()
    # The curve was measured in the high band, and should hold for the noise at all frequencies.
    scale = plane.mean() / flat[whole(band)][bands(band)[1]].mean()
    curve = levels, variances * scale, float(expected.mean() * scale)
    return NoiseFit(blocks, band, *curve, power, flat, along_z, plane)
