"""Markers that average each frame with its neighbours in time.

Each 16 × 16 tile is found in the frames around it by block matching on a pyramid, and refined to
a fraction of a sample. The matches are then averaged, each as far as its difference from the tile
looks like noise, or is too small for an encoder to code. A spatial filter removes what remains.
"""

import sys
from collections.abc import Sequence
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from streamlev.arrays import Array, Box, Frames, Readable
from streamlev.denoising.video.matches import (
    Matches,
    Tiled,
    find_motion,
    matches_in,
    search_levels,
)
from streamlev.denoising.video.spatial import shrink_noise
from streamlev.errors import InputError
from streamlev.kernels.simd.tiles import TILE
from streamlev.morphology.markers.fitted import FittedMarker, MarkerContext
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import Radius
from streamlev.settings.options import checked, number, whole

_QUICK_RADIUS = 2
_LARGE_FRAME = 500_000
# In 8-bit levels. Frames that differ by more than this noise would explain are taken as unrelated.
_MOST_DEVIATION = 40
# Subsampled colour has little detail to lose, so it is averaged harder than brightness.
_CHROMA_STRENGTH = 2


class _Effort(NamedTuple):
    stride: int
    """The distance between tiles. Below `TILE`, they overlap."""
    frame_step: int
    """1 averages with every frame within the radius, and 2 with every other one."""
    chroma_frames: int | None
    """The most other frames that a subsampled plane is averaged with."""
    faint_noise: float
    """The variance, in squared 8-bit levels, up to which the spatial stage is skipped."""


# The thorough way takes several times as long. That is not worth it where a short radius asks for
# speed, nor in HD, where a tile is small beside the things that move.
_THOROUGH = _Effort(stride=10, frame_step=1, chroma_frames=None, faint_noise=0.2)
_QUICK = _Effort(stride=TILE, frame_step=2, chroma_frames=4, faint_noise=2)


def motion(array: Array, radius: int = 4, strength: float = 1) -> Array:
    """Remove noise from video by averaging each frame with its neighbours, following motion.

    The noise is measured in each frame. What the average leaves of it, as at a scene cut or in a
    single frame, is filtered within the frame.

    Args:
        array: One plane of the video: uint8 or uint16, with axes (frames, y, x).
        radius: How many frames on either side to average with.
        strength: Scales how large a difference between frames is taken for noise. 0 changes
            nothing.

    Returns:
        The marker, with the shape and dtype of `array`.

    >>> noisy = np.random.default_rng(0).normal(128, 5, (9, 32, 32)).astype(np.uint8)
    >>> bool(motion(noisy).std() < noisy.std() / 1.5)
    True
    """
    return _one_plane(array, radius, strength, search=True)


def temporal(array: Array, radius: int = 4, strength: float = 1) -> Array:
    """Like `motion`, but each place is compared only with the same place in other frames.

    Args:
        array: One plane of the video: uint8 or uint16, with axes (frames, y, x).
        radius: How many frames on either side to average with.
        strength: Scales how large a difference between frames is taken for noise. 0 changes
            nothing.

    Returns:
        The marker, with the shape and dtype of `array`.
    """
    return _one_plane(array, radius, strength, search=False)


class MotionMarker(FittedMarker):
    def __init__(
        self, context: MarkerContext, radius: Radius, strength: float, *, search: bool = True
    ) -> None:
        if not isinstance(radius, int):
            name = "motion" if search else "temporal"
            raise InputError(f"the {name} marker takes one radius, in frames")
        # The motion search may look anywhere within a frame.
        self.reach, self.copies = (radius, sys.maxsize, sys.maxsize), 2
        self._depth = context.depth
        self._settings: dict[str, Any] = {"radius": radius, "strength": strength, "search": search}

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        return _one_plane(block, **self._settings)

    def of_frames(self, planes: Sequence[Frames], wanted: range) -> list[Array]:
        return motion_planes(planes, wanted, depth=self._depth, **self._settings)


fit_temporal = partial(MotionMarker, search=False)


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
    effort = _THOROUGH if radius > _QUICK_RADIUS and not is_large else _QUICK
    held = min(2 * radius + 1, len(planes[0]))
    tiled = [
        Tiled.empty(plane[0], held, effort.stride, depth, pyramid=search and n == 0)
        for n, plane in enumerate(planes)
    ]
    markers = [np.empty((len(wanted), *plane.shape), plane.frames.dtype) for plane in tiled]
    # Large frames are searched at half their size, and only refined at full size.
    searched = search_levels(tiled[0], halved_only=is_large) if search else []
    for slot, frame in enumerate(wanted):
        in_reach = range(frame - radius, frame + radius + 1)
        _bring_in(planes, tiled, in_reach[-1:] if slot else in_reach)
        others = _neighbours(planes[0], frame, radius, effort.frame_step)
        found = find_motion(searched, tiled[0], frame, others)
        # A frame among duplicates has no `others` either, but it is frozen and needs no filter.
        is_frozen = held > 1 and not len(others)
        for plane, ring, marker in zip(planes, tiled, markers, strict=True):
            matches = matches_in(ring, found, effort.chroma_frames)
            scaled = strength * (_CHROMA_STRENGTH if ring.shape[1] < tiled[0].shape[1] else 1)
            if is_frozen or not strength or not _filter(matches, scaled, effort, marker[slot]):
                marker[slot] = plane[frame]
    return markers


def _bring_in(planes: Sequence[Frames], tiled: Sequence[Tiled], frames: range) -> None:
    for plane, ring in zip(planes, tiled, strict=True):
        for frame in range(max(frames.start, 0), min(frames.stop, len(plane))):
            ring.put(frame, plane[frame])


def _filter(matches: Matches, strength: float, effort: _Effort, marker: Array) -> bool:
    """Write one plane's `marker`. Return False, with nothing written, if it has no noise."""
    plane, noise = matches.plane, matches.noise()
    if noise is None or min(noise.model.variances) > (_MOST_DEVIATION * plane.level) ** 2:
        return False
    left = matches.average(noise, strength, marker)
    shrink_noise(marker, noise, left, plane, strength, effort.faint_noise)
    return True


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


def _one_plane(array: Array, radius: int, strength: float, *, search: bool) -> Array:
    frames = np.ascontiguousarray(as_samples(array, "array"))
    if frames.ndim != 3 or frames.dtype not in (np.uint8, np.uint16):
        raise InputError(
            "the motion and temporal markers take a uint8 or uint16 array of (frames, y, x),"
            f" not {frames.dtype} of shape {frames.shape}"
        )
    radius, strength = checked("radius", radius, whole(0)), checked("strength", strength, number)
    if not frames.size:
        return frames.copy()
    # 16-bit containers often hold 10 or 12 bits.
    depth = max(8, int(frames.max()).bit_length())
    wanted = range(len(frames))
    return motion_planes(
        [frames], wanted, depth=depth, radius=radius, strength=strength, search=search
    )[0]
