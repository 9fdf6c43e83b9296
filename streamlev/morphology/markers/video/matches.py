"""Where each tile of a frame lies in other frames, and the average along those paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Self

import numpy as np

from streamlev.arrays import Array, Shape
from streamlev.kernels.motion.blend import Scale, blend, new_band
from streamlev.kernels.motion.measure import measure
from streamlev.kernels.motion.search import BORDER, PHASES, add_border, halve, match, refine
from streamlev.kernels.simd.tiles import TILE
from streamlev.morphology.markers.video.noise import NoiseEstimate, estimate_noise, spread_tiles
from streamlev.morphology.support.layout import read_only

_SMALLEST_TO_HALVE = 3 * TILE
# An encoder has already paid for the past, so leaning toward it saves more.
# A frame's weight is the fourth power of the trust in it.
_TRUST_IN_PAST, _TRUST_IN_FUTURE, _TRUST_IN_SELF = 1.0, 0.96, 0.9


@dataclass(frozen=True)
class Tiled:
    """Frames of one `shape`, with the border that the kernels need, and tiles `stride` apart.

    `frames` is a ring that holds the latest few. `half` has the same frames at half the size.
    """

    frames: Array
    shape: Shape
    stride: int
    depth: int
    half: "Tiled | None"

    @classmethod
    def empty(cls, like: Array, count: int, stride: int, depth: int, *, pyramid: bool) -> Self:
        """Room for `count` frames `like` this one."""
        height, width = like.shape
        frames, half = np.empty((count, height + 2 * BORDER, width + 2 * BORDER), like.dtype), None
        if pyramid and min(height, width) >= _SMALLEST_TO_HALVE:
            half = cls.empty(like[1::2, 1::2], count, TILE, depth, pyramid=True)
        return cls(frames, like.shape, stride, depth, half)

    def put(self, frame: int, samples: Array) -> None:
        place = frame % len(self.frames)
        add_border(read_only(np.ascontiguousarray(samples)), self.frames[place])
        for larger, half in pairwise(self.pyramid):
            halve(larger.frames[place], half.frames[place])

    def select(self, frame: int, others: Array) -> tuple[Array, int, Array, int]:
        """What each kernel takes first."""
        count = len(self.frames)
        return self.frames, frame % count, others % count, self.stride

    @property
    def pyramid(self) -> "list[Tiled]":
        """This, and its ever smaller copies."""
        return [self, *self.half.pyramid] if self.half else [self]

    @property
    def grid(self) -> Shape:
        return tuple(math.ceil(length / self.stride) for length in self.shape)

    @property
    def level(self) -> int:
        """One 8-bit level."""
        return 1 << self.depth - 8

    def no_motion(self, others: Array) -> Array:
        return np.zeros((len(others), *self.grid, 2), np.int32)


@dataclass(frozen=True)
class Matches:
    """Where the tiles of one `frame` lie in each of the `others`."""

    plane: Tiled
    frame: int
    others: Array
    field: Array

    def noise(self) -> NoiseEstimate:
        tiles = spread_tiles(self.plane.grid)
        found = np.empty((2 + len(self.others), len(tiles)), np.float32)
        measure(*self._arguments(), tiles, found)
        moved = np.count_nonzero(self.field[:, tiles[:, 0], tiles[:, 1]], axis=-1) > 0
        return estimate_noise(found[:2], found[2:], moved, self.others < self.frame)

    def average(self, limit: float, marker: Array) -> None:
        trusts = np.where(self.others < self.frame, _TRUST_IN_PAST, _TRUST_IN_FUTURE)
        peak = (1 << self.plane.depth) - 1
        scale, shares = Scale.of(min(limit, peak**2), len(self.others)), _shares(self.plane.stride)
        band = new_band(self.plane.frames)
        blend(*self._arguments(), trusts, _TRUST_IN_SELF, scale, shares, peak, band, marker)

    def _arguments(self) -> tuple[Array, int, Array, int, Array]:
        return *self.plane.select(self.frame, self.others), self.field


def search_levels(guide: Tiled, *, halved_only: bool) -> list[Tiled]:
    """Ever smaller copies of `guide`, the smallest first, and then perhaps `guide` itself."""
    largest = guide.half if halved_only and guide.half else guide
    return largest.pyramid[::-1]


def find_motion(levels: Sequence[Tiled], guide: Tiled, frame: int, others: Array) -> list[Matches]:
    """The matches in `guide`, then those in the last of `levels`. No levels mean no motion."""
    if not levels:
        return [Matches(guide, frame, others, guide.no_motion(others))]
    field = np.zeros((len(others), 1, 1, 2), np.int32)
    for plane in levels:
        coarse, field = field, plane.no_motion(others)
        match(*plane.select(frame, others), coarse, field)
    searched = _refined(plane, frame, others, field)
    if plane is guide:
        return [searched]
    whole_samples = _fit_field(searched.field, plane, guide, unit=PHASES)
    return [_refined(guide, frame, others, whole_samples), searched]


def matches_in(plane: Tiled, found: Sequence[Matches], most_if_subsampled: int | None) -> Matches:
    """Carry what `find_motion` found over to any plane of the frame."""
    guide = found[0]
    used = slice(most_if_subsampled if plane.shape[1] < guide.plane.shape[1] else None)
    source = next((each for each in found if each.plane.shape == plane.shape), guide)
    field = _fit_field(source.field[used], source.plane, plane)
    return Matches(plane, guide.frame, guide.others[used], field)


def _refined(plane: Tiled, frame: int, others: Array, field: Array) -> Matches:
    refine(*plane.select(frame, others), plane.level, field)
    return Matches(plane, frame, others, field)


def _fit_field(field: Array, source: Tiled, plane: Tiled, unit: int = 1) -> Array:
    """Give each tile of `plane` the vector of the source's tile at its centre, to scale."""
    if plane.shape == source.shape:
        return field
    scales = np.divide(plane.shape, source.shape)
    # Along a whole row, since NumPy is slow to broadcast over an axis of two.
    rows = field.reshape(-1, 2 * source.grid[1]) * np.tile(scales / unit, source.grid[1])
    fitted: Array = np.rint(rows, out=rows).astype(np.int32).reshape(field.shape)
    for axis in (1, 0):
        centres = (np.arange(plane.grid[axis]) + 0.5) / scales[axis]
        fitted = fitted.take(centres.astype(int), axis + 1, mode="clip")
    return fitted


@cache
def _shares(stride: int) -> Array:
    """Each sample's share in a tile. Where tiles overlap, their shares add up to 64."""
    from_edge = np.minimum(np.arange(TILE), np.arange(TILE)[::-1]) + 0.5
    eighths = 8 * from_edge / np.maximum(TILE - stride, from_edge)
    return np.outer(eighths, eighths).astype(np.int16)
