"""The steps that make each frame's marker, and how much effort goes into them."""

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from streamlev.arrays import Array, Frames
from streamlev.denoising.noise.frames import FrameNoise
from streamlev.denoising.video.matches import Matches, Tiled, find_motion, matches_in, search_levels
from streamlev.denoising.video.spatial import shrink_noise
from streamlev.kernels.simd.tiles import TILE
from streamlev.morphology.markers.fitted import MarkedFrames
from streamlev.noise_level import NoiseLevel

# Without a given radius, the noise is measured within the least, and then decides the radius.
_LEAST_RADIUS, _MOST_RADIUS = 5, 9
# A radius this short asks for speed.
_QUICK_RADIUS = 2
# From this many pixels, a tile is small beside the things that move, and overlap gains nothing.
_LARGE_FRAME, _OVERLAPPING_STRIDE = 500_000, 10
# In 8-bit levels. Up to this noise, a given radius takes only every other one of large frames.
_FAINT_DEVIATION = 2
# Frames that differ by more than this noise would explain are taken as unrelated.
_MOST_DEVIATION = 40
# In squared 8-bit levels. A frame with less unrest than the first was drawn, or an earlier encoder
# took its noise. The next one repeats that encoder's choices cheaply, unless the frame is changed.
_ROUNDING_UNREST, _NOISY_UNREST = 0.2, 0.33
# The variance left, in squared 8-bit levels, up to which the spatial stage is skipped.
_LEFT_IF_THOROUGH, _LEFT_IF_QUICK = 0.1, 2


def radius_for(deviation: float) -> int:
    """Far frames match less well, which matters less the more noise there is to average out."""
    return min(max(round(4 + 3 * deviation), _LEAST_RADIUS), _MOST_RADIUS)


def reach_of(radius: int | None) -> int:
    return _MOST_RADIUS if radius is None else radius


def motion_planes(
    planes: Sequence[Frames],
    wanted: range,
    *,
    depth: int,
    radius: int | None,
    strength: float,
    search: bool,
) -> MarkedFrames:
    """The markers of the frames in `wanted`, as a (frames, y, x) array for each of `planes`.

    The first plane guides the motion of all. A frame's marker depends only on the frames within
    `reach_of(radius)`, and the noise that is measured does not depend on the `strength`.
    """
    if not len(planes[0]):
        return MarkedFrames([np.array(plane) for plane in planes], [])
    averager, reach, noise = _Averager(planes, depth, radius, search=search), reach_of(radius), []
    markers = [np.empty((len(wanted), *p[0].shape), p[0].dtype) for p in planes]
    for slot, frame in enumerate(wanted):
        in_reach = range(frame - reach, frame + reach + 1)
        averager.bring_in(in_reach[-1:] if slot else in_reach)
        noise.append(averager.mark(frame, strength, [marker[slot] for marker in markers]))
    return MarkedFrames(markers, noise)


class _Averager:
    """Holds the frames around the one that is being marked."""

    def __init__(
        self, planes: Sequence[Frames], depth: int, radius: int | None, *, search: bool
    ) -> None:
        self._planes, self._radius, guide = planes, radius, planes[0][0]
        self._near = _LEAST_RADIUS if radius is None else radius
        is_large = guide.size >= _LARGE_FRAME
        is_quick = is_large or self._near <= _QUICK_RADIUS
        stride, self._step = (TILE, 2) if is_quick else (_OVERLAPPING_STRIDE, 1)
        self._held = min(2 * reach_of(radius) + 1, len(planes[0]))
        self._rings = [
            Tiled.empty(
                plane[0],
                self._held,
                stride,
                depth,
                pyramid=search and n == 0,
                is_colour=plane[0].shape[1] < guide.shape[1],
            )
            for n, plane in enumerate(planes)
        ]
        # Large frames are searched at half their size, and only refined at full size.
        self._searched = search_levels(self._rings[0], halved_only=is_large) if search else []

    def bring_in(self, frames: range) -> None:
        for plane, ring in zip(self._planes, self._rings, strict=True):
            for frame in range(max(frames.start, 0), min(frames.stop, len(plane))):
                ring.put(frame, plane[frame])

    def mark(self, frame: int, strength: float, markers: Sequence[Array]) -> NoiseLevel:
        """Write each plane's marker. Return the noise of the noisiest."""
        # 1. Find each tile in the nearest frames.
        others = _neighbours(self._planes[0], frame, self._near, self._step)
        matches = self._matched(frame, others)
        # 2. Measure the noise. A frame among duplicates has no `others`, and needs no filter.
        is_frozen = self._held > 1 and not len(others)
        noises = [None if is_frozen else _noise_of(each) for each in matches]
        most = max((noise.deviation for noise in noises if noise), default=0)
        deviation = round(most / self._rings[0].level, 2)
        fade = _fade(noises, self._rings[0].level)
        # 3. Find the tiles in as many more frames as that noise is worth.
        if (is_thorough := self._is_thorough(deviation)) and strength and fade:
            radius = radius_for(deviation) if self._radius is None else self._radius
            more = np.setdiff1d(_neighbours(self._planes[0], frame, radius, 1), others)
            if len(others) and len(more):
                matches = [*map(Matches.joined, matches, self._matched(frame, more))]
        # 4. Average over time, and filter what is left in space.
        faint = _LEFT_IF_THOROUGH if is_thorough else _LEFT_IF_QUICK
        for plane, found, noise, marker in zip(self._planes, matches, noises, markers, strict=True):
            # In a calm frame, what passes for blotches of colour is mostly motion.
            faded = strength * fade * (fade if found.plane.is_colour else 1)
            if noise and faded:
                left = found.average(noise, faded, marker)
                shrink_noise(marker, noise, left, found.plane, faded, faint)
            else:
                marker[:] = plane[frame]
        return NoiseLevel(
            deviation, bool(most) and _is_at_cut(self._planes[0], frame, others, most)
        )

    def _matched(self, frame: int, others: Array) -> list[Matches]:
        found = find_motion(self._searched, self._rings[0], frame, others)
        return [matches_in(ring, found) for ring in self._rings]

    def _is_thorough(self, deviation: float) -> bool:
        if self._step == 1 or self._radius is None:
            return True
        return self._radius > _QUICK_RADIUS and deviation > _FAINT_DEVIATION


def _fade(noises: Sequence[FrameNoise | None], level: int) -> float:
    """A factor on the strength, which falls to 0 for a frame whose noise is only rounding."""
    own = max((noise.unrest for noise in noises if noise), default=0)
    unrest = own / level**2
    fade = (unrest - _ROUNDING_UNREST) / (_NOISY_UNREST - _ROUNDING_UNREST)
    # Deep samples can hold noise that is faint in 8-bit levels, yet far above their own rounding.
    # At this strength, the changes that are averaged away are about as large as that noise.
    least = math.sqrt(unrest) / 2 if own > 4 else 0
    return min(max(fade, least), 1)


def _is_at_cut(plane: Frames, frame: int, others: Array, deviation: float) -> bool:
    """Whether far more of the frame changes steeply toward one side than toward the other."""
    if len(others) < 2 or not others[0] < frame < others[1]:
        return False
    own, before, after = (plane[n][::4, ::4].astype(np.int32) for n in (frame, *others[:2]))
    less, more = sorted(np.mean(np.abs(own - each) > 4.5 * deviation) for each in (before, after))
    return bool(more > 3 * less + 0.02)


def _noise_of(matches: Matches) -> FrameNoise | None:
    noise, most = matches.noise(), _MOST_DEVIATION * matches.plane.level
    return noise if noise and min(noise.model.variances) <= most * most else None


def _neighbours(plane: Frames, frame: int, radius: int, step: int) -> Array:
    """The frames to average with, nearest first: one in `step`, counted from the farthest.

    Duplicates of a frame get the same ones, so they stay duplicates, which cost an encoder nothing.
    """
    first = _last_duplicate(plane, frame, range(frame - 1, max(frame - radius, 0) - 1, -1))
    last = _last_duplicate(plane, frame, range(frame + 1, min(frame + radius + 1, len(plane))))
    # Skip duplicate frames at either end of the clip: with references on one side only, a scene cut
    # would be measured as noise.
    is_duplicate_at_end = first < last and (first == 0 or last == len(plane) - 1)
    reach = 0 if is_duplicate_at_end else radius - (last - first)
    gaps = range(1, min(reach, len(plane)) + 1)
    used = [gap for gap in gaps if (reach - gap) % step == 0]
    around = [other for gap in used for other in (first - gap, last + gap)]
    return np.array([other for other in around if 0 <= other < len(plane)], np.int64)


def _last_duplicate(plane: Frames, frame: int, onward: range) -> int:
    """The last of the frames `onward` up to which all equal `frame`."""

    def is_duplicate(other: int) -> bool:
        # A few rows tell most frames apart.
        return all(np.array_equal(plane[frame][::step], plane[other][::step]) for step in (64, 1))

    return [frame, *takewhile(is_duplicate, onward)][-1]
