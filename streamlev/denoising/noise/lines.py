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
from streamlev.denoising.noise.robust import median_of_known, spread
from streamlev.denoising.noise.sample import TILE

_SEGMENT = 128
"""Offsets are measured over about this many pixels, so they may drift along a row."""
_RADII = (2, 3, 4, 6, 8, 12, 16, 24)
_LONE_RADIUS = 2
_FAINTEST = 0.2
"""In deviations of the noise."""
_MOST_LINES = 2048


@dataclass(frozen=True)
class Lines:
    deviation: float
    """Of the offsets that all rows have. It is 0 if only a few are faulty."""
    radius: int
    """The stripes are what a blur of this radius takes from the profile."""
    lone: float
    """One or two rows that stand out by more than this are faulty, and are not blurred."""

    @property
    def reach(self) -> tuple[int, int]:
        return self.radius + _LONE_RADIUS, 9 * _SEGMENT // 4

    def offsets(self, planes: Array, left: int, width: int) -> Array:
        """The stripes in float planes that start at column `left` of `width`."""
        count, right = max(round(width / _SEGMENT), 1), left + planes.shape[-1]
        edges = np.arange(count + 1) * width // count
        edges = edges[np.searchsorted(edges, left, "right") - 1 : np.searchsorted(edges, right) + 1]
        parts = np.split(planes, edges[1:-1] - left, axis=-1)
        steps = np.stack([_steps(part) for part in parts])
        lone = _lone(steps, self.lone)
        offsets = np.moveaxis(lone + _rough(steps - np.diff(lone), self.radius), 0, -1)
        centres, x = (edges[:-1] + edges[1:] - 1) / 2, np.arange(left, right)
        after = np.searchsorted(centres, x)
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(centres) - 1)
        share = (x - centres[before]) / np.maximum(centres[after] - centres[before], 1)
        return np.asarray(
            offsets[..., before] + (offsets[..., after] - offsets[..., before]) * share
        )


def measure_lines(planes: Array) -> Lines | None:
    """Stripes are what the left and the right half of each row agree on."""
    count, height, width = planes.shape
    planes = planes[:: -(-count * height // _MOST_LINES), :, :: -(-width // _SEGMENT)]
    noise = spread(np.diff(planes[:, ::3, ::2], axis=1)) / math.sqrt(2)
    halves = np.stack([_steps(half) for half in np.array_split(planes, 2, axis=-1)])
    halves[..., TILE - 1 :: TILE] = np.nan  # The sample may have a seam here.
    left, right = np.diff(halves) / math.sqrt(6)
    both, apart = spread(left + right) / 2, spread(left - right) / 2
    deviation = math.sqrt(max(both * both - apart * apart, 0))
    chance = 1.25 + 8 / math.sqrt(np.count_nonzero(np.isfinite(left + right)) + 1)
    limit = float(f"{max(6 * both, 2 * noise):.3g}")
    if not limit:
        return None
    if deviation <= _FAINTEST * noise or both <= chance * apart:
        left, right = _lone(halves, limit)
        return Lines(0.0, 0, limit) if _is_faulty(left * right > 0) else None
    steps = halves.mean(axis=0)
    steps -= np.diff(_lone(steps, limit))

    # A fixed pattern has only as many offsets as rows, which can look smoother than they are.
    variance = max(both * both, np.nanmean(np.square(np.diff(steps))) / 6) * (
        1 + 8 / math.sqrt(height)
    )

    def risk(radius: int) -> float:
        """Stein's estimate of the error that is left, but for a constant."""
        kept = 1 / sum(_weight(distance, radius) for distance in range(-radius, radius + 1))
        return float(np.square(_rough(steps, radius)).mean() + 2 * variance * kept)

    return Lines(float(f"{deviation:.3g}"), min(_RADII, key=risk), limit)


def _is_faulty(stands_out: Array) -> bool:
    """Whether as many rows stand out as there are planes to show a faulty one."""
    return 2 * np.count_nonzero(stands_out) > len(stands_out)


def _steps(planes: Array) -> Array:
    """From each row to the next: the mean of the middle 60% of the differences."""
    ordered = np.sort(np.diff(planes, axis=-2), axis=-1)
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


def _lone(steps: Array, limit: float) -> Array:
    """How far each row stands out from the median of those around it, or 0 if within `limit`."""
    heights = [height for _, height in _relative(steps, _LONE_RADIUS)]
    around = np.nan_to_num(np.stack([*heights, np.zeros_like(heights[0])], axis=-1))
    height = median_of_known(around)
    return np.where(np.abs(height) > limit, height, 0)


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
