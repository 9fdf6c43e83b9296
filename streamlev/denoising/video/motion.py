"""Markers that average each frame with its neighbours in time.

Each 16 × 16 tile is found in the frames around it by block matching on a pyramid, and refined to
a fraction of a sample. The matches are then averaged, each as far as its difference from the tile
looks like noise, or is too small for an encoder to code. A spatial filter removes what remains.
"""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Frames, Readable
from streamlev.denoising.video.averaging import motion_planes, reach_of
from streamlev.errors import InputError
from streamlev.morphology.markers.fitted import FittedMarker, MarkedFrames, MarkerContext
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import Radius
from streamlev.settings.options import checked, number, whole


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
    """Without a `radius`, each frame takes one from its noise."""

    def __init__(
        self, context: MarkerContext, radius: Radius | None, strength: float, *, search: bool = True
    ) -> None:
        if not isinstance(radius, int | None):
            name = "motion" if search else "temporal"
            raise InputError(f"the {name} marker takes one radius, in frames")
        # The motion search may look anywhere within a frame.
        self.reach, self.copies = (reach_of(radius), sys.maxsize, sys.maxsize), 2
        self._depth = context.depth
        self._settings: dict[str, Any] = {"radius": radius, "strength": strength, "search": search}

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        return _one_plane(block, **self._settings)

    def of_frames(self, planes: Sequence[Frames], wanted: range) -> MarkedFrames:
        return motion_planes(planes, wanted, depth=self._depth, **self._settings)


fit_temporal = partial(MotionMarker, search=False)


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
    ).planes[0]
