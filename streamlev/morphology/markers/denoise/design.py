"""From a noise model to the numbers that the kernels take.

Tables are worked out in float64 and rounded to float32, which hides the last bits in which
processors differ.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.denoise.blocks import BLOCK
from streamlev.morphology.markers.denoise.estimate import dct_matrix
from streamlev.morphology.markers.denoise.noise import NoiseModel

T: dict[str, Any] = {
    "t": 2.8,
    "tf": 0.3,
    "tl": 0.95,
    "t3": 3.0,
    "tz": 1.0,
    "tf3": 0.2,
    "mu": 1.0,
    "mu3": 1.0,
    "zw": 0.5,
    "step": 2,
    "L": 3,
    "L3": 0,
    "d": 8,
    "sparse": 1,
}
_LEAST_VARIANCE = 1e-4
_LEAST_POWER = 1e-3


@dataclass(frozen=True)
class Geometry:
    """How blocks are laid over a volume."""

    depth: int
    """How many slices are transformed together, as a slab."""
    halvings: int
    """How many coarser copies of a slab's mean are denoised too."""

    @classmethod
    def of(cls, slices: int) -> Self:
        depth = min(slices, T["d"])
        return cls(depth, T["L"] if depth == 1 else T["L3"] if depth > 4 else 1)

    @property
    def step(self) -> int:
        """The distance between slabs."""
        return int(max(self.depth * T["step"] // 8, 1))

    @property
    def depth_reach(self) -> int:
        return self.depth if self.depth > 1 else 0

    @property
    def plane_reach(self) -> int:
        reach = 2 * BLOCK
        for _ in range(self.halvings):
            reach = 2 * reach + 6
        return reach

    def lattices(self, turn: int, top: int, left: int) -> Array:
        """For both passes over planes whose corner is at (`top`, `left`) in the whole volume.

        Successive slabs use other block positions, so deep ones need only every other row.
        """
        rows = np.arange(top, top + BLOCK) + np.array([[turn], [turn + 1]])
        starts = (3 * rows + np.array([[2 * turn], [2 * turn + 5]]) - left) % BLOCK
        return np.where((rows % 2 == 0) | (self.depth <= 2) | (not T["sparse"]), starts, -1)


@dataclass(frozen=True)
class Design:
    """One channel's filter, for samples less `offset`, in units of `unit`."""

    geometry: Geometry
    offset: float
    unit: float
    forward: Array
    backward: Array
    window: Array
    curve: Array
    tables: tuple[Array, ...]
    """For each scale, from the finest."""

    @classmethod
    def of(cls, model: NoiseModel, geometry: Geometry, strength: float) -> Self:
        depth = geometry.depth
        forward = dct_matrix(depth)
        window = np.array(
            [math.sin(math.pi * (z + 0.5) / depth) ** T["zw"] for z in range(depth)], np.float32
        )
        along_z = _resampled(np.array(model.depth_spectrum), np.arange(depth) / depth)
        power = along_z[:, None, None] * _in_block(np.array(model.plane_spectrum)) * strength**2
        tables = []
        for scale in range(geometry.halvings + 1):
            tables.append(_tables(np.maximum(power, _LEAST_POWER * power.mean()), depth, scale))
            power = _halved(power[:1])
        offset, unit = model.levels[0], model.deviation
        knots = (np.array(model.levels) - offset) / unit * (BLOCK * BLOCK * math.sqrt(depth))
        variances = np.maximum(np.array(model.variances) / unit / unit, _LEAST_VARIANCE)
        curve = np.array(
            [knots, variances, [*(np.diff(variances) / np.diff(knots)), 0]], np.float32
        )
        return cls(
            geometry,
            offset,
            unit,
            forward,
            np.ascontiguousarray(forward.T * window[:, None]),
            window,
            curve,
            tuple(tables),
        )


def _resampled(spectrum: Array, frequencies: Array) -> Array:
    """Along the last axis. Frequencies are fractions of the highest possible."""
    known = np.arange(spectrum.shape[-1]) / spectrum.shape[-1]
    return np.apply_along_axis(lambda powers: np.interp(frequencies, known, powers), -1, spectrum)


def _in_block(spectrum: Array) -> Array:
    """A plane's spectrum as a whole block sees it, which repeats a plane that is too small."""
    for _ in range(2):
        size = spectrum.shape[-1]
        spectrum = _resampled(spectrum, np.arange(BLOCK) / BLOCK)
        spectrum[:, 0] *= BLOCK / size
        spectrum = spectrum.T
    return spectrum


def _halved(power: Array) -> Array:
    """The noise spectrum after `pyramid.halve`: each frequency and its alias, both filtered."""
    low = np.arange(BLOCK) / (2 * BLOCK)
    for _ in range(2):
        parts = (_resampled(power, f) * np.cos(np.pi * f / 2) ** 6 / 2 for f in (low, 1 - low))
        power = np.add(*parts).swapaxes(1, 2)
    return power


def _tables(power: Array, depth: int, scale: int) -> Array:
    z, y, x = np.indices(power.shape)
    frequency = np.sqrt((T["tz"] * z * BLOCK / depth) ** 2 + y * y + x * x)
    t, tf, mu = (T["t"], T["tf"], T["mu"]) if depth == 1 else (T["t3"], T["tf3"], T["mu3"])
    threshold = t * (1 + tf * (frequency / 5 - 1) / 2**scale) * T["tl"] ** scale
    mean = frequency == 0
    tables = np.stack([threshold**2 * power, ~mean / power / mu, mean], axis=1)
    return np.ascontiguousarray(tables.swapaxes(2, 3), np.float32)
