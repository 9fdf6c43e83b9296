"""From a noise model to the numbers that the kernels take.

Tables are worked out in float64 and rounded to float32, which hides the last bits in which
processors differ.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamlev.arrays import Array, Shape, whole
from streamlev.denoising.noise.blocks import bands, dct_matrix
from streamlev.denoising.noise.model import NoiseModel
from streamlev.kernels.denoise.blocks import AREA, BLOCK

_IN_PLANES, _IN_VOLUMES = (3.1, 1.5), (2.9, 1.2)
"""The threshold at a middle frequency, in deviations, and a factor on the noise in Wiener gains.

More blocks overlap in a volume, which averages out more of the noise that each lets through.
"""
_THRESHOLD_RISE = 0.05
"""The threshold's relative rise for each step in frequency: signal is rarer at high frequencies."""
_THRESHOLD_PER_SCALE = 0.92
_LEAST_POWER = 1e-3
_FOR_NO_BAND = 0.2
"""A narrow band is filtered harder, by up to this share: overlapping blocks then see much the same
noise, and average less of it out."""


@dataclass(frozen=True)
class Geometry:
    """How blocks are laid over a volume."""

    depth: int
    """How many slices are transformed together, as a slab."""
    halvings: int
    """How many coarser copies of a slab's mean are denoised too."""

    @classmethod
    def of(cls, depth: int, band: Shape = (BLOCK,) * 3) -> Self:
        """Deep slabs get fewer coarse copies: they need them less, and each doubles the halo.

        Noise in a narrow band is coarse, and needs one more.
        """
        halvings = 3 if depth == 1 else 1 if depth < 4 else 0
        return cls(depth, min(halvings + (min(band[1:]) <= BLOCK // 2), 3))

    @property
    def step(self) -> int:
        """The distance between slabs."""
        return max(self.depth // 4, 1)

    @property
    def plane_reach(self) -> int:
        """The in-plane halo: a block for each of two passes, and 3 coarse samples to resample."""
        reach = 2 * BLOCK
        for _ in range(self.halvings):
            reach = 2 * (reach + 3)
        return reach

    @property
    def reach(self) -> tuple[int, int, int]:
        return self.depth if self.depth > 1 else 0, self.plane_reach, self.plane_reach

    def lattices(self, turn: int, top: int, left: int) -> Array:
        """For both passes over planes that start at (`top`, `left`) in the whole volume.

        The lattices shift from slab to slab, which `turn` counts. Where a slice lies in more than
        two slabs, each needs blocks in every other row only.
        """
        turns = np.array([[turn], [turn + 1]])
        rows = np.arange(top, top + BLOCK) + turns
        starts = (3 * rows + 2 * turn + np.array([[0], [5]]) - left) % BLOCK
        return np.where((rows % 2 == 0) | (self.depth <= 2), starts, -1)


@dataclass(frozen=True)
class Design:
    """One channel's filter. It works on `(sample - offset) / unit`."""

    geometry: Geometry
    offset: float
    unit: float
    forward: Array
    """The DCT along z."""
    window: Array
    """The weight of each of a slab's slices, where slabs overlap."""
    backward: Array
    """The inverse DCT, times the window."""
    curve: Array
    """As `shrink` takes it."""
    tables: tuple[Array, ...]
    """As `shrink` takes them, for each scale from the finest."""
    by_place: tuple[float, ...]
    """As in the model."""
    noise_weights: Array
    """As `cell_power` takes them: they average the upper half of the band, over its noise."""

    @classmethod
    def of(cls, model: NoiseModel, geometry: Geometry, strength: float) -> Self:
        depth = geometry.depth
        forward = dct_matrix(depth)
        window = np.sqrt(np.sin(np.pi * (np.arange(depth) + 0.5) / depth)).astype(np.float32)
        backward = np.ascontiguousarray(forward.T * window[:, None])
        along_z = _resampled(np.array(model.depth_spectrum), np.arange(depth) / depth)
        power = along_z[:, None, None] * _in_block(np.array(model.plane_spectrum))
        weights = _noise_weights(power, model.band)
        if stripes := model.faults.stripes:
            # Stripes that are wider than a block stay, and change its mean from slice to slice.
            lines = [each.deviation for each in (stripes.rows, stripes.columns) if each]
            power[1:, 0, 0] += min(4 * sum(lines) / model.deviation, 4)
        strength *= 1 + _FOR_NO_BAND * (1 - min(model.band) / BLOCK)
        # Sparse photons pass a threshold more often than Gaussian noise does.
        strength *= 1 + min(max(model.skew - 2.3, 0) / 7, 0.3)
        # Beyond these limits the result hardly changes, and float32 could overflow.
        power = np.maximum(power, _LEAST_POWER) * min(max(strength, 1e-3), 1e3) ** 2
        tables, band = [], model.band
        for scale in range(geometry.halvings + 1):
            tables.append(_tables(power, scale, band, thick=depth > 1))
            power, band = _halved(power[:1]), tuple(min(2 * count, BLOCK) for count in band)
        # Not the lowest level, which a no-data value such as -3e38 can drag far from the data.
        offset = min(model.levels, key=abs)
        unit, curve = model.deviation, _curve(model, offset, depth)
        transforms, by_place = (forward, window, backward), model.by_place
        return cls(geometry, offset, unit, *transforms, curve, tuple(tables), by_place, weights)


def _noise_weights(power: Array, band: Shape) -> Array:
    band = -(-band[0] * len(power) // BLOCK), *band[1:]
    _, high = bands(band)
    weights = np.zeros(power.shape)
    weights[whole(band)] = high / np.maximum(power[whole(band)], _LEAST_POWER) / high.sum()
    return np.ascontiguousarray(weights.mT, np.float32)


def _curve(model: NoiseModel, offset: float, depth: int) -> Array:
    """Variance by brightness, which the kernel measures as a block's sum in the first plane."""
    unit, levels = model.deviation, np.array(model.levels)
    knots = (levels - offset) / unit * (AREA * math.sqrt(depth))
    variances = np.array(model.variances) / unit / unit
    gradients = np.append(np.diff(variances) / np.diff(knots), 0)
    return np.array([knots, variances, gradients]).clip(-1e30, 1e30).astype(np.float32)


def _tables(power: Array, scale: int, band: Shape, *, thick: bool) -> Array:
    middle, wiener_noise = _IN_VOLUMES if thick else _IN_PLANES
    # Frequencies count as shares of the band, as they would have before an interpolation.
    z, y, x = np.minimum(np.indices(power.shape) * BLOCK / np.reshape(band, (3, 1, 1, 1)), BLOCK)
    frequency = np.sqrt((z * BLOCK / len(power)) ** 2 + y * y + x * x)
    rise = _THRESHOLD_RISE * (frequency - 5) / 2**scale
    threshold = middle * (1 + rise) * _THRESHOLD_PER_SCALE**scale
    mean = frequency == 0  # The DC term is never shrunk, nor used to weigh its neighbours.
    # A volume's lowest frequencies are shrunk less: they hold the brightness of whole objects.
    noise = np.where(thick & (frequency < 2.3), 0.5, 1) * wiener_noise * power
    tables = np.stack([threshold**2 * power, ~mean / noise, mean], axis=1)
    return np.ascontiguousarray(tables.swapaxes(2, 3), np.float32)


def _resampled(spectrum: Array, frequencies: Array) -> Array:
    """Interpolate along the last axis, at frequencies given as fractions of the highest."""
    size = spectrum.shape[-1]
    below = np.minimum(frequencies * size, size - 1).astype(int)
    lower, upper = spectrum[..., below], spectrum[..., np.minimum(below + 1, size - 1)]
    return np.asarray(lower + (upper - lower) * (frequencies * size - below))


def _in_block(spectrum: Array) -> Array:
    """A plane's spectrum as a whole block sees it. A plane that is too small is mirrored to fit."""
    for _ in range(2):
        size = spectrum.shape[-1]
        spectrum = _resampled(spectrum, np.arange(BLOCK) / BLOCK)
        spectrum[:, 0] *= BLOCK / size
        spectrum = spectrum.T
    return spectrum


def _halved(power: Array) -> Array:
    """The noise spectrum after `halve`: each frequency and its alias, both filtered."""
    low = np.arange(BLOCK) / (2 * BLOCK)
    for _ in range(2):
        kept, alias = (_resampled(power, f) * np.cos(np.pi * f / 2) ** 6 for f in (low, 1 - low))
        power = (kept + alias).swapaxes(1, 2) / 2
    return power
