"""Spikes: hot and dead pixels, zingers and cosmic rays.

They arise in the detector, behind the optics, so their neighbours do not rise with them as those
of a real spot do. They are found within a plane, as a hot pixel is the same in every slice.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.blocks import LARGEST
from streamlev.denoising.noise.robust import significant
from streamlev.kernels.denoise.outliers import flag_outliers
from streamlev.morphology.support.layout import read_only

REACH = 5
_RAY = 4
"""With this many like pixels in a straight run, a pixel is part of a thin line."""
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
_RAYS = np.concatenate([_NEAREST * step for step in range(1, _RAY + 1)], axis=1)


class Outliers(NamedTuple):
    indices: Array
    """Flat."""
    replacements: Array
    rises: Array
    """Negative for a dark one."""
    skirts: Array
    """As a share of the rise."""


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
        indices, values, *_ = self.outliers(planes)
        return np.unravel_index(indices, planes.shape), values

    def above_details(self, planes: Array) -> Self:
        """This rule, raised if the picture has details of its own that are nearly as sharp.

        Then many pixels only just fail, and those that pass are details too, unless far higher.
        """
        *_, rises, skirts = self.outliers(planes, 2 * _SKIRT)
        details = np.abs(rises[skirts >= _SKIRT])
        if 4 * len(details) <= len(rises):
            return self
        return replace(
            self, height=significant(max(self.height, 1.5 * min(details.max(), LARGEST)), 3)
        )

    def outliers(self, planes: Array, skirt: float = _SKIRT) -> Outliers:
        flags, gap = np.empty(planes.shape, bool), 1 - skirt - _SKIRT_NOISE
        limit = float(self.height * self.height), float(self.growth), float(self.level)
        if min(planes.shape[1:]) <= REACH or not flag_outliers(
            read_only(np.ascontiguousarray(planes)), limit, gap * gap, flags
        ):
            return Outliers(np.empty(0, np.intp), np.empty(0, planes.dtype), *np.empty((2, 0)))
        flagged = np.flatnonzero(flags)
        batches = np.array_split(flagged, len(flagged) // _BATCH + 1)
        with np.errstate(all="ignore"):
            found = [self._confirmed(planes, batch, skirt) for batch in batches]
        return Outliers(*map(np.concatenate, zip(*found, strict=True)))

    def _confirmed(self, planes: Array, indices: Array, skirt: float) -> Outliers:
        _, y, x = places = np.unravel_index(indices, planes.shape)
        value = planes[places].astype(float)
        nearest, ring = np.sort(_around(planes, indices, _NEAREST)), _around(planes, indices, _RING)
        roughness = np.sort(np.abs(np.diff(ring.astype(float))))[:, 5]
        ring.sort()
        # On an edge, a spike must stand out from the side that it is nearer to in value.
        ground = np.clip(value, ring[:, 5], ring[:, -6])
        rise = value - ground
        # At an edge, fewer of the neighbours are a pixel's own.
        rank = 3 - (y % (planes.shape[1] - 1) == 0) - (x % (planes.shape[2] - 1) == 0)
        fourth = nearest[np.arange(len(rise)), np.where(rise > 0, 7 - rank, rank)]
        brightness = np.maximum(ground + np.maximum(rise, 0) / 2 - self.level, 0)
        least = np.sqrt(self.height * self.height + self.growth * brightness)
        skirts = (fourth - ground) / rise - _SKIRT_NOISE * least / np.abs(rise)
        # In a fine texture, some pixels have no skirt by chance.
        skirts = np.maximum(skirts, (1.7 * roughness - _SKIRT_NOISE / 2 * least) / np.abs(rise))
        kept = (np.abs(rise) > least) & (skirts < skirt)
        kept &= np.isfinite(rise + nearest[:, -1] + ring[:, -1])  # Sorting puts NaN last.

        rays = (_around(planes, indices[kept], _RAYS) - ground[kept, None]) / rise[kept, None]
        is_alike = ((rays > 0.5) & (rays < 2)).reshape(-1, _RAY, 8)
        runs = is_alike.cumprod(axis=1).sum(axis=1)
        kept[kept] = (runs[:, :4] + runs[:, 4:] < _RAY).all(axis=1)
        median = np.where(rise > 0, nearest[:, 3], nearest[:, 4])
        return Outliers(indices[kept], median[kept], rise[kept], skirts[kept])


def rough_spikes(planes: Array) -> Spikes | None:
    """A rule that needs no noise model, to clean the sample that the model is measured on."""
    if min(planes.shape[1:]) <= REACH:
        return None
    rows = planes.reshape(-1, planes.shape[2])[:: planes.size >> 15 | 1].astype(float)
    rows[np.abs(rows) > LARGEST] = np.nan
    # Leaving out ties makes the typical step one photon where most pixels have none.
    steps = np.abs(np.diff(rows))
    if not (steps := steps[steps > 0]).size:
        return None
    step = float(np.median(steps))
    rule = Spikes(7 * step)
    if np.ptp(np.quantile(rows[~np.isnan(rows)], [0.25, 0.75])) < 2 * step:
        # Many bright spikes on an empty ground are the picture: photons, well above the read noise.
        part = planes[:: planes.size >> 17 | 1, :256, :256]
        rises = rule.outliers(part).rises
        if np.sign(rises).sum() > _PHOTON_SHARE * part.size + 8:
            return Spikes(7 * float(np.median(rises)))
    return rule


def without_spikes(planes: Array, rough: Spikes) -> Array:
    """`planes` itself, if its spikes are too few to add to the noise.

    Those are mostly the tail of shot noise, which the rough rule knows nothing of.
    """
    indices, values, rises, _ = rough.above_details(planes).outliers(planes)
    heights = np.minimum(np.abs(rises) / rough.height, 1e9)
    if np.square(heights).sum() > _NEGLIGIBLE * planes.size:
        planes = planes.copy()
        planes.flat[indices] = values
    return planes


def spikes_in_noise(levels: Array, variances: Array, least_height: float) -> Spikes:
    """The rule for noise with these variances, from a straight line that lies above them."""
    growth = max(variances[-1] - variances[0], 0) / (levels[-1] - levels[0] or 1)
    darkest = (variances - growth * (levels - levels[0])).max()
    height = significant(max(_DEVIATIONS * math.sqrt(darkest), least_height), 3)
    return Spikes(height, significant(_DEVIATIONS**2 * growth, 3), significant(levels[0], 6))


def _around(planes: Array, indices: Array, offsets: Array) -> Array:
    """A row of samples for each flat index. Past an edge, pixels come from farther inside.

    A plain mirror would count a neighbour twice, and make a cluster of four out of two.
    """
    z, *places = np.unravel_index(indices[:, None], planes.shape)
    y, x = (
        np.where(at < 0, 1 - at, np.where(at < size, at, 2 * size - 3 - at))
        for at, size in zip(np.add(places, offsets[:, None]), planes.shape[1:], strict=True)
    )
    return np.asarray(planes[z, y, x])
