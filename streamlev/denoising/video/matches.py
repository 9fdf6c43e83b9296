"""Where each tile of a frame lies in other frames, and the average along those paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamlev.arrays import Array, Shape
from streamlev.denoising.noise.frame_tiles import TileSample, spread_tiles
from streamlev.denoising.noise.frames import FrameNoise
from streamlev.denoising.video.weights import weights_for
from streamlev.kernels.motion.blend import blend, new_band
from streamlev.kernels.motion.measure import OWN_ROWS, measure
from streamlev.kernels.motion.search import (
    BORDER,
    PHASE_BITS,
    PHASES,
    add_border,
    halve,
    match,
    refine,
    straighten,
)
from streamlev.kernels.simd.tiles import TILE
from streamlev.morphology.support.layout import read_only

_SMALLEST_TO_HALVE = 3 * TILE

# Vectors that follow the noise would keep it. Medians over neighbouring tiles straighten them.
_MEDIANS_BEFORE_REFINING = 2


@dataclass(frozen=True)
class Tiled:
    """Frames of one plane, with the border that the kernels need, and tiles `stride` apart.

    `frames` is a ring buffer of the latest few. `half` has the same frames at half the size.
    """

    frames: Array
    shape: Shape
    stride: int
    depth: int
    half: "Tiled | None"
    is_colour: bool = False
    """Whether this is a subsampled plane."""

    @classmethod
    def empty(
        cls,
        like: Array,
        count: int,
        stride: int,
        depth: int,
        *,
        pyramid: bool,
        is_colour: bool = False,
    ) -> Self:
        """Room for `count` frames `like` this one."""
        height, width = like.shape
        frames, half = np.empty((count, height + 2 * BORDER, width + 2 * BORDER), like.dtype), None
        if pyramid and min(height, width) >= _SMALLEST_TO_HALVE:
            half = cls.empty(like[1::2, 1::2], count, TILE, depth, pyramid=True)
        return cls(frames, like.shape, stride, depth, half, is_colour)

    def put(self, frame: int, samples: Array) -> None:
        place = frame % len(self.frames)
        add_border(read_only(np.ascontiguousarray(samples)), self.frames[place])
        for larger, half in pairwise(self.pyramid):
            halve(larger.frames[place], half.frames[place])

    def select(self, frame: int, others: Array) -> tuple[Array, int, Array, int]:
        """The first four arguments of each kernel."""
        count = len(self.frames)
        return self.frames, frame % count, others % count, self.stride

    def tiles(self, frame: int, places: Array, shifts: Array | int) -> Array:
        """As floats, the tiles at these (row, column) `places`, moved by whole samples."""
        windows = sliding_window_view(self.frames[frame % len(self.frames)], (TILE, TILE))
        corners = BORDER + places * self.stride - (TILE - self.stride) // 2 + shifts
        top, left = np.clip(corners, 0, np.subtract(windows.shape[:2], 1)).T
        tiles: Array = windows[top, left].astype(np.float64)
        return tiles

    @property
    def pyramid(self) -> "list[Tiled]":
        """These frames, and their successively halved copies."""
        return [self, *self.half.pyramid] if self.half else [self]

    @property
    def grid(self) -> Shape:
        return tuple(math.ceil(length / self.stride) for length in self.shape)

    @property
    def level(self) -> int:
        """One 8-bit level, in the samples' own units."""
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

    def noise(self) -> FrameNoise | None:
        """The noise of this plane of the frame, or None if it has none."""
        tiles = spread_tiles(self.plane.grid)
        found = np.empty((OWN_ROWS + len(self.others), len(tiles)), np.float32)
        measure(*self._arguments(), tiles, found)
        vectors = self.field[:, tiles[:, 0], tiles[:, 1]]

        def samples(chosen: Array, slot: int | None) -> Array:
            if slot is None:
                return self.plane.tiles(self.frame, tiles[chosen], 0)
            # To the nearest whole sample: interpolation would change the noise's spectrum.
            shifts = vectors[slot, chosen] + PHASES // 2 >> PHASE_BITS
            return self.plane.tiles(self.others[slot], tiles[chosen], shifts)

        moved, is_past = (vectors[..., 0] | vectors[..., 1]) != 0, self.others < self.frame
        (means, variances, details, quiet), residuals = found[:OWN_ROWS], found[OWN_ROWS:]
        sample = TileSample(
            means, variances, details, quiet, residuals, moved, is_past, samples, self.plane.level
        )
        return FrameNoise.of(sample, is_colour=self.plane.is_colour)

    def average(self, noise: FrameNoise, strength: float, marker: Array) -> Array:
        """Write the `marker`. Return the share of the noise's variance left in each tile."""
        depth, left = self.plane.depth, np.empty(self.plane.grid, np.float32)
        scale, held_back = weights_for(noise, strength, self.others - self.frame, depth)
        shares, band = _shares(self.plane.stride), new_band(self.plane.frames)
        blend(*self._arguments(), scale, held_back, shares, depth, band, marker, left)
        return left

    def joined(self, more: "Matches") -> "Matches":
        """With the same frame's matches in `more` frames."""
        others, field = np.append(self.others, more.others), np.vstack([self.field, more.field])
        return Matches(self.plane, self.frame, others, field)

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
    for _ in range(_MEDIANS_BEFORE_REFINING):
        straighten(*plane.select(frame, others), _median_of_neighbours(field), field)
    searched = _refined(plane, frame, others, field)
    if plane is guide:
        return [searched]
    whole_samples = _fit_field(searched.field, plane, guide, unit=PHASES)
    return [_refined(guide, frame, others, whole_samples), searched]


def matches_in(plane: Tiled, found: Sequence[Matches]) -> Matches:
    """Scale the vectors that `find_motion` found to any plane of the frame."""
    source = next((each for each in found if each.plane.shape == plane.shape), found[0])
    field = _fit_field(source.field, source.plane, plane)
    return Matches(plane, source.frame, source.others, field)


def _refined(plane: Tiled, frame: int, others: Array, field: Array) -> Matches:
    refine(*plane.select(frame, others), plane.level, field)
    return Matches(plane, frame, others, field)


def _fit_field(field: Array, source: Tiled, plane: Tiled, unit: int = 1) -> Array:
    """Give each tile of `plane` the vector of the source's tile at its centre, to scale."""
    if (plane.shape, plane.stride) == (source.shape, source.stride):
        return field
    scales = np.divide(plane.shape, source.shape)
    # Along a whole row, since NumPy is slow to broadcast over an axis of two.
    rows = field.reshape(-1, 2 * source.grid[1]) * np.tile(scales / unit, source.grid[1])
    fitted: Array = np.rint(rows, out=rows).astype(np.int32).reshape(field.shape)
    for axis in (1, 0):
        centres = (np.arange(plane.grid[axis]) + 0.5) * plane.stride / source.stride / scales[axis]
        fitted = fitted.take(centres.astype(int), axis + 1, mode="clip")
    return fitted


def _median_of_neighbours(field: Array) -> Array:
    """The median of three tiles down, and then of three across."""
    for axis in (1, 2):
        places = np.arange(field.shape[axis])
        before, after = (field.take(places + step, axis, mode="clip") for step in (-1, 1))
        field = field.clip(np.minimum(before, after), np.maximum(before, after))
    return field


@cache
def _shares(stride: int) -> Array:
    """Each sample's share in a tile. Where tiles overlap, their shares add up to about 64."""
    from_edge = np.minimum(np.arange(TILE), np.arange(TILE)[::-1]) + 0.5
    eighths = 8 * from_edge / np.maximum(TILE - stride, from_edge)
    return np.outer(eighths, eighths).round().astype(np.int16)
