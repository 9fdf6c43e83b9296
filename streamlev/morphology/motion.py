"""Markers that average each frame with its neighbours in time.

Each 16 × 16 tile is found in the frames around it by block matching on a pyramid, and refined to
a fraction of a sample. The matches are then averaged, each as far as its misfit looks like the
footage's noise. What is left out is what an encoder cannot predict, and so pays most for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import takewhile
from typing import Any, Self

import numpy as np

from streamlev.arrays import Array, Frames, Shape
from streamlev.errors import InputError
from streamlev.kernels.motion_blend import Scale, blend
from streamlev.kernels.motion_measure import measure
from streamlev.kernels.motion_search import BORDER, PHASES, add_border, halve, match, refine
from streamlev.kernels.tiles import TILE
from streamlev.morphology.checks import as_samples
from streamlev.morphology.layout import read_only
from streamlev.morphology.motion_noise import Grain, judge_grain, spread_tiles
from streamlev.recipe import Recipe

# Overlapping tiles and more neighbours take twice the time. That is not worth it where a short
# radius asks for speed, nor in HD, where a tile is small beside the things that move.
# For the same reason, HD is searched at half its size.
_OVERLAP = 4
_QUICK_RADIUS = 2
_LARGE_FRAME = 500_000
_NEIGHBOURS_FOR_CHROMA = 4
_SMALLEST_TO_HALVE = 3 * TILE
# An encoder has already paid for the past, so leaning toward it saves more.
# A frame's weight is the fourth power of the trust in it.
_TRUST_IN_PAST, _TRUST_IN_FUTURE, _TRUST_IN_SELF = 1.0, 0.96, 0.9


def motion(array: Array, radius: int = 4, strength: float = 1) -> Array:
    """Average each frame with up to `radius` frames on either side, following motion.

    `array` is uint8 or uint16, with axes (frames, y, x). The noise is measured, and `strength`
    scales how large a difference is taken for it.

    >>> noisy = np.random.default_rng(0).normal(128, 5, (9, 32, 32)).astype(np.uint8)
    >>> bool(motion(noisy).std() < noisy.std() / 1.5)
    True
    """
    return _one_plane(array, radius, strength, search=True)


def temporal(array: Array, radius: int = 4, strength: float = 1) -> Array:
    """Like `motion`, but each place is compared only with the same place in other frames."""
    return _one_plane(array, radius, strength, search=False)


def motion_planes(
    planes: Sequence[Frames],
    wanted: range,
    *,
    depth: int,
    radius: int,
    strength: float,
    search: bool,
) -> list[Array]:
    """The markers of the frames in `wanted`, as a (frames, y, x) array for each of `planes`.

    The first plane guides the motion of all. A frame's marker depends only on the frames within
    `radius` of it.
    """
    if not len(planes[0]):
        return [np.array(plane) for plane in planes]
    is_large = planes[0][0].size >= _LARGE_FRAME
    thorough = radius > _QUICK_RADIUS and not is_large
    tiled = [_Tiled.of(plane, TILE - _OVERLAP if thorough else TILE, depth) for plane in planes]
    markers = [np.empty((len(wanted), *plane.shape), plane.frames.dtype) for plane in tiled]
    guide = tiled[0]
    pyramid = _pyramid(guide) if search else []
    if not (is_large and pyramid):
        pyramid.append(guide)
    for slot, frame in enumerate(wanted):
        others = _neighbours(planes[0], frame, radius, thorough)
        field = _find_motion(pyramid, guide, frame, others) if search else guide.no_motion(others)
        is_left_alone = not len(others)
        for source, plane, marker in zip(planes, tiled, markers, strict=True):
            if not is_left_alone:
                is_subsampled = plane.shape[1] < guide.shape[1]
                used = slice(_NEIGHBOURS_FOR_CHROMA if is_subsampled and not thorough else None)
                matches = _Matches(
                    plane, frame, others[used], _fit_field(field[used], guide, plane)
                )
                grain = matches.grain()
                is_left_alone = plane is guide and grain.is_smooth
            if not is_left_alone and (limit := grain.error_limit(strength, plane.level)):
                matches.average(limit, marker[slot])
            else:
                marker[slot] = source[frame]
    return markers


@dataclass(frozen=True)
class _Tiled:
    """Frames of one `shape`, with the border that the kernels need, and tiles `stride` apart."""

    frames: Array
    shape: Shape
    stride: int
    depth: int

    @classmethod
    def of(cls, plane: Frames, stride: int, depth: int) -> Self:
        shape = plane[0].shape
        frames = _with_room_for_border(len(plane), shape, plane[0].dtype)
        for picture, bordered in zip(plane, frames, strict=True):
            add_border(read_only(np.ascontiguousarray(picture)), bordered)
        return cls(frames, shape, stride, depth)

    def halved(self) -> "_Tiled":
        shape = tuple(length // 2 for length in self.shape)
        frames = _with_room_for_border(len(self.frames), shape, self.frames.dtype)
        halve(self.frames, frames)
        return _Tiled(frames, shape, TILE, self.depth)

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
class _Matches:
    """Where the tiles of one `frame` lie in each of the `others`."""

    plane: _Tiled
    frame: int
    others: Array
    field: Array

    def grain(self) -> Grain:
        tiles = spread_tiles(self.plane.grid)
        details, variances = measure(*self._arguments(), tiles)
        moved = np.count_nonzero(self.field[:, tiles[:, 0], tiles[:, 1]], axis=-1) > 0
        return judge_grain(details, variances, moved, self.others < self.frame)

    def average(self, limit: float, marker: Array) -> None:
        trusts = np.where(self.others < self.frame, _TRUST_IN_PAST, _TRUST_IN_FUTURE)
        peak = (1 << self.plane.depth) - 1
        scale, shares = Scale.of(min(limit, peak**2), len(self.others)), _shares(self.plane.stride)
        blend(*self._arguments(), trusts, _TRUST_IN_SELF, scale, shares, peak, marker)

    def _arguments(self) -> tuple[Array, int, Array, int, Array]:
        return self.plane.frames, self.frame, self.others, self.plane.stride, self.field


def _with_room_for_border(count: int, shape: Shape, dtype: np.dtype[Any]) -> Array:
    return np.empty((count, *(length + 2 * BORDER for length in shape)), dtype)


def _neighbours(plane: Frames, frame: int, radius: int, thorough: bool) -> Array:
    """Frames to average with, nearest first. Every other one serves nearly as well as all.

    Repeats of a frame get the same ones, so they stay repeats, which cost an encoder nothing.
    """
    first = _last_repeat(plane, frame, range(frame - 1, max(frame - radius, 0) - 1, -1))
    last = _last_repeat(plane, frame, range(frame + 1, min(frame + radius + 1, len(plane))))
    # A still that opens or closes the clip has one side only, where a cut would pass for noise.
    is_outer_still = first < last and (first == 0 or last == len(plane) - 1)
    reach = 0 if is_outer_still else radius - (last - first)
    gaps = range(1, min(reach, len(plane)) + 1)
    used = [gap for gap in gaps if (reach - gap) % 2 == 0 or (thorough and gap <= 2)]
    around = [other for gap in used for other in (first - gap, last + gap)]
    return np.array([other for other in around if 0 <= other < len(plane)], np.int64)


def _last_repeat(plane: Frames, frame: int, onward: range) -> int:
    """The last of the frames `onward` up to which all equal `frame`."""

    def is_repeat(other: int) -> bool:
        # A few rows tell most frames apart.
        return all(np.array_equal(plane[frame][::step], plane[other][::step]) for step in (64, 1))

    return [frame, *takewhile(is_repeat, onward)][-1]


def _pyramid(plane: _Tiled) -> list[_Tiled]:
    """Ever smaller copies of `plane`, the smallest first."""
    if min(plane.shape) < _SMALLEST_TO_HALVE:
        return []
    half = plane.halved()
    return [*_pyramid(half), half]


def _find_motion(pyramid: Sequence[_Tiled], guide: _Tiled, frame: int, others: Array) -> Array:
    """Search each level of `pyramid`, which may stop one short of the `guide`."""
    field = np.zeros((len(others), 1, 1, 2), np.int32)
    for plane in pyramid:
        coarse, field = field, plane.no_motion(others)
        match(plane.frames, frame, others, plane.stride, coarse, field)
    refine(plane.frames, frame, others, plane.stride, plane.level, field)
    if plane is not guide:
        field = (_fit_field(field, plane, guide) + PHASES // 2) // PHASES
        refine(guide.frames, frame, others, guide.stride, guide.level, field)
    return field


def _fit_field(field: Array, guide: _Tiled, plane: _Tiled) -> Array:
    """Give each tile of `plane` the vector of the guide's tile at its centre, to scale."""
    if plane.shape == guide.shape:
        return field
    scales = np.divide(plane.shape, guide.shape)
    for axis, scale in enumerate(scales):
        centres = (np.arange(plane.grid[axis]) + 0.5) / scale
        field = field.take(centres.astype(int), axis + 1, mode="clip")
    # Along a whole row, since NumPy is slow to broadcast over an axis of two.
    rows = field.reshape(-1, 2 * plane.grid[1]) * np.tile(scales, plane.grid[1])
    scaled: Array = np.rint(rows, out=rows).astype(np.int32)
    return scaled.reshape(field.shape)


@cache
def _shares(stride: int) -> Array:
    """Each sample's share in a tile. Where tiles overlap, their shares add up to 64."""
    from_edge = np.minimum(np.arange(TILE), np.arange(TILE)[::-1]) + 0.5
    eighths = 8 * from_edge / np.maximum(TILE - stride, from_edge)
    return np.outer(eighths, eighths).astype(np.int16)


def _one_plane(array: Array, radius: int, strength: float, *, search: bool) -> Array:
    frames = np.ascontiguousarray(as_samples(array, "array"))
    if frames.ndim != 3 or frames.dtype not in (np.uint8, np.uint16):
        raise InputError(
            "the motion and temporal markers take a uint8 or uint16 array of (frames, y, x),"
            f" not {frames.dtype} of shape {frames.shape}"
        )
    checked = Recipe(radius=radius, strength=strength)
    if not isinstance(checked.radius, int) or checked.strength is None:
        raise InputError("radius must be one number of frames, and strength a number")
    if not frames.size:
        return frames.copy()
    # 16-bit containers often hold 10 or 12 bits.
    depth = max(8, int(frames.max()).bit_length())
    settings = {"depth": depth, "radius": checked.radius}
    wanted = range(len(frames))
    return motion_planes([frames], wanted, **settings, strength=checked.strength, search=search)[0]
