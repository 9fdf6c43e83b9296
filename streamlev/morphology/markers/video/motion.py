"""Markers that average each frame with its neighbours in time.

Each 16 × 16 tile is found in the frames around it by block matching on a pyramid, and refined to
a fraction of a sample. The matches are then averaged, each as far as its misfit looks like the
footage's noise. What is left out is what an encoder cannot predict, and so pays most for.
"""

from collections.abc import Sequence
from functools import partial
from itertools import takewhile

import numpy as np

from streamlev.arrays import Array, Frames
from streamlev.errors import InputError
from streamlev.kernels.simd.tiles import TILE
from streamlev.morphology.markers.planned import FrameMarker
from streamlev.morphology.markers.video.matches import (
    Matches,
    Tiled,
    find_motion,
    matches_in,
    search_levels,
)
from streamlev.morphology.support.checks import as_samples
from streamlev.recipe import Recipe

# Overlapping tiles and more neighbours take twice the time. That is not worth it where a short
# radius asks for speed, nor in HD, where a tile is small beside the things that move.
# For the same reason, HD is searched at half its size.
_OVERLAP = 4
_QUICK_RADIUS = 2
_LARGE_FRAME = 500_000
_NEIGHBOURS_FOR_CHROMA = 4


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


def plan_motion(
    depth: int, radius: int | Sequence[int], strength: float, *, search: bool = True
) -> FrameMarker:
    if not isinstance(radius, int):
        name = "motion" if search else "temporal"
        raise InputError(f"the {name} marker takes one radius, in frames")
    make = partial(motion_planes, depth=depth, radius=radius, strength=strength, search=search)
    return FrameMarker(make, radius, copies=3)


plan_temporal = partial(plan_motion, search=False)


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
    stride, held = TILE - _OVERLAP if thorough else TILE, min(2 * radius + 1, len(planes[0]))
    tiled = [
        Tiled.empty(plane[0], held, stride, depth, pyramid=search and n == 0)
        for n, plane in enumerate(planes)
    ]
    markers = [np.empty((len(wanted), *plane.shape), plane.frames.dtype) for plane in tiled]
    searched = search_levels(tiled[0], halved_only=is_large) if search else []
    for_chroma = None if thorough else _NEIGHBOURS_FOR_CHROMA
    for slot, frame in enumerate(wanted):
        in_reach = range(frame - radius, frame + radius + 1)
        _bring_in(planes, tiled, in_reach[-1:] if slot else in_reach)
        others = _neighbours(planes[0], frame, radius, thorough)
        found = find_motion(searched, tiled[0], frame, others)
        matched = [matches_in(plane, found, for_chroma) for plane in tiled]
        limits = _error_limits(matched, strength)
        for plane, matches, limit, marker in zip(planes, matched, limits, markers, strict=True):
            if limit:
                matches.average(limit, marker[slot])
            else:
                marker[slot] = plane[frame]
    return markers


def _bring_in(planes: Sequence[Frames], tiled: Sequence[Tiled], frames: range) -> None:
    for plane, ring in zip(planes, tiled, strict=True):
        for frame in range(max(frames.start, 0), min(frames.stop, len(plane))):
            ring.put(frame, plane[frame])


def _error_limits(matched: Sequence[Matches], strength: float) -> list[float]:
    """Each plane's limit. All are 0 if the guide has no noise to lose, or nothing to go by."""
    guide, *rest = matched
    if not len(guide.others) or (noise := guide.noise()).is_smooth:
        return [0] * len(matched)
    noises = [noise, *(matches.noise() for matches in rest)]
    return [each.error_limit(strength, guide.plane.level) for each in noises]


def _neighbours(plane: Frames, frame: int, radius: int, thorough: bool) -> Array:
    """Frames to average with, nearest first. Every other one serves nearly as well as all.

    Repeats of a frame get the same ones, so they stay repeats, which cost an encoder nothing.
    """
    first = _last_repeat(plane, frame, range(frame - 1, max(frame - radius, 0) - 1, -1))
    last = _last_repeat(plane, frame, range(frame + 1, min(frame + radius + 1, len(plane))))
    # Skip duplicate frames at either end of the clip: with references on one side only, a scene cut
    # would be measured as noise.
    is_duplicate_at_end = first < last and (first == 0 or last == len(plane) - 1)
    reach = 0 if is_duplicate_at_end else radius - (last - first)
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
