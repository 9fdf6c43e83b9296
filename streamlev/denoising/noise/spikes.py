"""Spikes: hot and dead pixels, zingers and cosmic rays.

They arise in the detector, behind the optics, so their neighbours do not rise with them as those
of a real spot do. They are found within a plane, as a hot pixel is the same in every slice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.robust import significant
from streamlev.kernels.denoise.outliers import flag_outliers
from streamlev.morphology.support.layout import read_only

REACH = 3
_DEVIATIONS = 6
"""The least height of a spike. Gaussian noise gets there about once in a billion pixels."""
_SKIRT = 1 / 6
"""The share of a spike's height by which its fourth highest neighbour may rise, which allows for
clusters of four. Around a spot with a sigma of 0.8 pixels, it rises by a fifth or more."""
_SKIRT_NOISE = 0.2
"""Noise may raise it further, by this share of the least height."""
_PHOTON_SHARE = 0.01
_NEGLIGIBLE = 1e-3
"""In squared heights for each pixel. That is about 4% of the noise's variance."""
_BATCH = 2048

_NEAREST = np.array([[-1, -1, -1, 0, 1, 1, 1, 0], [-1, 0, 1, 1, 1, 0, -1, -1]])
_RING = np.repeat(_NEAREST, 2, axis=1) + np.roll(np.repeat(_NEAREST, 2, axis=1), -1, axis=1)
"""The offsets of the 8 neighbours, and of the 16 pixels around those, clockwise."""
_RAYS = np.concatenate([_NEAREST * step for step in range(1, REACH + 1)], axis=1)


@dataclass(frozen=True)
class Spikes:
    """How far a pixel must stand out from the ring of 16 pixels around its neighbours."""

    height: float
    growth: float = 0.0
    """For shot noise: how much the height's square grows with each unit of brightness. That is
    taken halfway up the spike, which spares single photons."""
    level: float = 0.0
    """The brightness at which the growth begins."""

    def find(self, planes: Array) -> tuple[tuple[Array, ...], Array]:
        """The spikes' indices in a (z, y, x) array, and the values that replace them."""
        indices, values, *_ = self._outliers(planes, _SKIRT)
        return np.unravel_index(indices, planes.shape), values

    def above_details(self, slabs: Sequence[Array]) -> Self:
        """This rule, raised if the picture has details of its own that are nearly as sharp.

        Then many pixels only just fail, and those that pass are details too, unless far higher.
        """
        found = [self._outliers(slab, 2 * _SKIRT)[2:] for slab in slabs]
        rises, skirts = map(np.concatenate, zip(*found, strict=True))
        details = np.abs(rises[skirts >= _SKIRT])
        if 4 * len(details) <= len(rises):
            return self
        return replace(self, height=significant(max(self.height, 1.5 * details.max()), 3))

    def _outliers(self, planes: Array, skirt: float) -> tuple[Array, ...]:
        """The flat index of each, its replacement, its height, and the share that its skirt has."""
        flags = np.zeros(planes.shape, bool)
        if min(planes.shape[1:]) > REACH:
            share = (1 - skirt - _SKIRT_NOISE) * (1 - skirt - _SKIRT_NOISE)
            # A lower growth allows for the quick test's rough idea of the brightness.
            limit = share * self.height * self.height, share * self.growth / 4, self.level
            flag_outliers(read_only(np.ascontiguousarray(planes)), *limit, flags)
        flagged = np.flatnonzero(flags)
        batches = np.array_split(flagged, len(flagged) // _BATCH + 1)
        with np.errstate(all="ignore"):
            found = [self._confirmed(planes, batch, skirt) for batch in batches]
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _confirmed(self, planes: Array, indices: Array, skirt: float) -> tuple[Array, ...]:
        value = planes[np.unravel_index(indices, planes.shape)].astype(float)
        nearest, ring = np.sort(_around(planes, indices, _NEAREST)), _around(planes, indices, _RING)
        roughness = np.sort(np.abs(np.diff(ring.astype(float))))[:, 5]
        ring.sort()
        # On an edge, a spike must stand out from the side that it is nearer to in value.
        ground = np.clip(value, ring[:, 5], ring[:, -6])
        rise, fourth = value - ground, np.where(value > ground, nearest[:, -4], nearest[:, 3])
        brightness = np.maximum(ground + np.maximum(rise, 0) / 2 - self.level, 0)
        least = np.sqrt(self.height * self.height + self.growth * brightness)
        skirts = (fourth - ground) / rise - _SKIRT_NOISE * least / np.abs(rise)
        # In a fine texture, some pixels have no skirt by chance.
        skirts = np.maximum(skirts, (1.7 * roughness - _SKIRT_NOISE / 2 * least) / np.abs(rise))
        kept = (np.abs(rise) > least) & (skirts < skirt)
        kept &= np.isfinite(rise + nearest[:, -1] + ring[:, -1])  # Sorting puts NaN last.

        rays = (_around(planes, indices[kept], _RAYS) - ground[kept, None]) / rise[kept, None]
        is_alike = ((rays > 0.5) & (rays < 2)).reshape(-1, REACH, 8)
        kept[kept] = ~is_alike.all(axis=1).any(axis=1)  # It ends a thin line, or lies on one.
        median = np.where(rise > 0, nearest[:, 3], nearest[:, 4])
        return indices[kept], median[kept], rise[kept], skirts[kept]


def rough_spikes(slabs: Sequence[Array]) -> Spikes | None:
    """A rule that needs no noise model, to clean the sample that the model is measured on."""
    stride = sum(slab.size for slab in slabs) >> 16 | 1
    rows = np.concatenate([slab.reshape(-1, slab.shape[2])[::stride] for slab in slabs])
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.abs(np.diff(rows.astype(float)))
    # Leaving out ties makes the typical step one photon where most pixels have none.
    if not (steps := steps[(steps > 0) & (steps < 1e100)]).size:
        return None
    step = float(np.median(steps))
    rule = Spikes(7 * step)
    low, high = np.quantile(rows[np.isfinite(rows)].astype(float), [0.25, 0.75])
    if high - low < 2 * step:
        # Many bright spikes on an empty ground are the picture: photons, well above the read noise.
        slab = slabs[len(slabs) // 2][:, :256, :256]
        places, values = rule.find(slab)
        rises = slab[places].astype(float) - values
        if np.sign(rises).sum() > _PHOTON_SHARE * slab.size + 8:
            return Spikes(7 * float(np.median(rises)))
    return rule


def without_spikes(slabs: list[Array], rough: Spikes) -> list[Array]:
    """`slabs` themselves, if their spikes are too few to add to the noise.

    Those are mostly the tail of shot noise, which the rough rule knows nothing of.
    """
    rule, cleaned, energy = rough.above_details(slabs), [], 0.0
    for slab in slabs:
        places, values = rule.find(slab)
        heights = np.abs(slab[places].astype(float) - values) / rough.height
        energy += np.square(np.minimum(heights, 1e9)).sum() / slab.size / len(slabs)
        cleaned.append(slab.copy())
        cleaned[-1][places] = values
    return cleaned if energy > _NEGLIGIBLE else slabs


def spikes_in_noise(levels: Array, variances: Array, least_height: float) -> Spikes:
    """The rule for noise with these variances, from a straight line that lies above them."""
    growth = max(variances[-1] - variances[0], 0) / (levels[-1] - levels[0] or 1)
    darkest = (variances - growth * (levels - levels[0])).max()
    height = significant(max(_DEVIATIONS * math.sqrt(darkest), least_height), 3)
    return Spikes(height, significant(_DEVIATIONS**2 * growth, 3), significant(levels[0], 6))


def _around(planes: Array, indices: Array, offsets: Array) -> Array:
    """A row of samples for each flat index. Planes are mirrored at their edges."""
    z, *places = np.unravel_index(indices[:, None], planes.shape)
    y, x = (
        size - 1 - np.abs(size - 1 - np.abs(place + offset))
        for place, offset, size in zip(places, offsets, planes.shape[1:], strict=True)
    )
    return np.asarray(planes[z, y, x])
