"""Stripes along rows: an offset in each row of a plane. For columns, transpose the planes.

The typical step from one row to the next hardly depends on the objects that the rows cross. Those
steps add up to a profile, whose rough part is the stripes.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.robust import significant, spread
from streamlev.denoising.noise.sample import TILE

_SEGMENT = 128
"""Offsets are measured over about this many pixels, so they may drift along a row."""
_RADII = (2, 3, 4, 6, 8, 12, 16, 24)
_FAINTEST = 0.2
"""In deviations of the noise."""
_MOST_LINES, _MOST_COLUMNS = 2048, 96


@dataclass(frozen=True)
class Lines:
    deviation: float
    """Of the offsets that all rows have. It is 0 if only a few are faulty."""
    radius: int
    """The stripes are what a blur of this radius takes from the profile."""
    fault: float
    """One or two rows that stand out by more than this are faulty, and are filled in."""

    @property
    def reach(self) -> tuple[int, int]:
        return self.radius + 4, 9 * _SEGMENT // 4

    def offsets(self, planes: Array, left: int, width: int) -> Array:
        """The stripes in float planes that start at column `left` of `width`."""
        count, right = max(round(width / _SEGMENT), 1), left + planes.shape[-1]
        edges = np.arange(count + 1) * width // count
        edges = edges[np.searchsorted(edges, left, "right") - 1 : np.searchsorted(edges, right) + 1]
        parts = np.split(planes, edges[1:-1] - left, axis=-1)
        faults = [_faults(part, self.fault) for part in parts]
        steps = np.stack([_steps(part - fault) for part, fault in zip(parts, faults, strict=True)])
        offsets = np.moveaxis(_rough(steps, self.radius), 0, -1)
        centres, x = (edges[:-1] + edges[1:] - 1) / 2, np.arange(left, right)
        after = np.searchsorted(centres, x)
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(centres) - 1)
        share = (x - centres[before]) / np.maximum(centres[after] - centres[before], 1)
        drift = (offsets[..., after] - offsets[..., before]) * share
        return np.asarray(offsets[..., before] + drift + np.concatenate(faults, axis=-1))


def measure_lines(planes: Array) -> Lines | None:
    """Stripes are what the left and the right half of each row agree on."""
    count, height, width = planes.shape
    columns = np.linspace(0, width - 1, min(width, _MOST_COLUMNS)).astype(int)
    planes = planes[:: -(-count * height // _MOST_LINES)].take(columns, axis=2)
    noise = spread(np.diff(planes[:, ::3, ::2], axis=1)) / math.sqrt(2)
    halves = np.array_split(planes, 2, axis=-1)
    left, right = (np.diff(_seamless_steps(half)) / math.sqrt(6) for half in halves)
    both, apart = spread(left + right) / 2, spread(left - right) / 2
    deviation = math.sqrt(max(both * both - apart * apart, 0))
    chance = 1.25 + 8 / math.sqrt(np.count_nonzero(np.isfinite(left + right)) + 1)
    limit = significant(max(6 * both, 2 * noise), 3)
    if not limit:
        return None
    if deviation <= _FAINTEST * noise or both <= chance * apart:
        return Lines(0.0, 0, limit) if _has_faulty_rows(halves, limit) else None
    steps = _seamless_steps(planes - _faults(planes, limit))

    # A fixed pattern has only as many offsets as rows, which can look smoother than they are.
    variance = max(both * both, np.nanmean(np.square(np.diff(steps))) / 6) * (
        1 + 8 / math.sqrt(height)
    )

    def risk(radius: int) -> float:
        """Stein's estimate of the error that is left, but for a constant."""
        kept = 1 / sum(_weight(distance, radius) for distance in range(-radius, radius + 1))
        return float(np.square(_rough(steps, radius)).mean() + 2 * variance * kept)

    return Lines(significant(deviation, 3), min(_RADII, key=risk), limit)


def _has_faulty_rows(halves: list[Array], limit: float) -> bool:
    """Whether most planes could have one, that runs through both halves."""
    is_faulty = np.array(True)
    for half in halves:
        is_faulty = is_faulty & _faults(half, limit)[:, 2:-2].any(axis=-1)
        if 2 * np.count_nonzero(is_faulty) <= len(half):
            return False
    return True


def _faults(planes: Array, limit: float) -> Array:
    """In faulty rows, how far each pixel lies from those above and below it. Elsewhere 0."""
    low, high = _middle_neighbours(planes)
    size = _middle_mean(np.abs(planes - np.clip(planes, low, high)))[..., None]
    is_faulty = size > np.maximum(limit, 4 * np.clip(size, *_middle_neighbours(size)))
    if not is_faulty.any():
        return np.zeros(planes.shape)
    return np.nan_to_num(np.where(is_faulty, planes - (low + high) / 2, 0))


def _middle_neighbours(planes: Array) -> tuple[Array, Array]:
    """The middle two of the four nearest pixels in each pixel's column. NaN if any of those is."""
    padded = np.pad(planes, [(0, 0), (2, 2), (0, 0)], mode="reflect")
    a, b, _, c, d = (padded[:, n : n + planes.shape[1]] for n in range(5))
    first = np.maximum(np.minimum(a, b), np.minimum(c, d))
    second = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.minimum(first, second), np.maximum(first, second)


def _steps(planes: Array) -> Array:
    """The typical step from each row to the next."""
    return _middle_mean(np.diff(planes, axis=-2))


def _seamless_steps(sample: Array) -> Array:
    steps = _steps(sample)
    steps[..., TILE - 1 :: TILE] = np.nan
    return steps


def _middle_mean(values: Array) -> Array:
    """The mean of the middle 60% of each row. NaN is left out."""
    ordered = np.sort(values)
    known = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    rank, cut = np.arange(ordered.shape[-1]), known // 5
    sums = np.where((rank >= cut) & (rank < known - cut), ordered, 0).cumsum(axis=-1)[..., -1:]
    return np.where(known >= 8, sums / np.maximum(known - 2 * cut, 1), np.nan)[..., 0]


def _relative(steps: Array, radius: int) -> Iterator[tuple[int, Array]]:
    """At each distance, how far the profile there lies below each row's. NaN past a gap."""
    rows = steps.shape[-1] + 1
    padded = np.pad(steps, [(0, 0)] * (steps.ndim - 1) + [(radius, radius)], constant_values=np.nan)
    earlier = (padded[..., start : start + rows] for start in reversed(range(radius)))
    later = (-padded[..., start : start + rows] for start in range(radius, 2 * radius))
    for side in (earlier, later):
        yield from enumerate(itertools.accumulate(side), 1)


def _rough(steps: Array, radius: int) -> Array:
    """The profile, less a blurred copy of it."""
    shape = *steps.shape[:-1], steps.shape[-1] + 1
    total, weights = np.zeros(shape), np.ones(shape)
    for distance, height in _relative(steps, radius):
        is_known, weight = np.isfinite(height), _weight(distance, radius)
        total += np.where(is_known, height, 0) * weight
        weights += is_known * weight
    return total / weights


def _weight(distance: int, radius: int) -> float:
    share = 1 - distance * distance / (radius + 1) ** 2
    return share * share
