"""Another denoiser's output as the marker, with ours wherever the audit objects to it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.denoising.audit.scores import PLANE_BYTES, WORKING_BYTES, Scorer
from streamlev.morphology.markers.fitted import FittedMarker, StoredMarker

_GROWTH, _FEATHER = 5, 1
"""An object's skirt is too faint to be found, so the replaced part grows by so many voxels. It then
fades over so many on each side, to leave no seam."""


@dataclass(frozen=True)
class MendedMarker(FittedMarker):
    given: FittedMarker
    own: FittedMarker
    scorer: Scorer
    reach: Shape = ()

    def __post_init__(self) -> None:
        tested = np.add(self.scorer.reach, self.scorer.on_axes((_GROWTH + _FEATHER,) * 3, 0))
        object.__setattr__(self, "reach", tuple(np.maximum(tested, self.own.reach).tolist()))

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        return self.mended(block, box, source)[0]

    def mended(self, block: Array, box: Box, source: Readable) -> tuple[Array, Array]:
        """The marker, and a mask of where it is no longer the given one."""
        marker, is_mended = self.given(block, box, source), np.zeros(block.shape, bool)
        scorer, corner = self.scorer, [side.start for side in box]
        for part, channel in scorer.volumes(box) if block.size else ():
            at = tuple(slice(s.start - n, s.stop - n) for s, n in zip(part, corner, strict=True))
            scores = scorer.score(block[at], marker[at], part, part, channel).scores
            is_refuted = np.abs(scores) >= scorer.threshold
            del scores
            if is_refuted.any():
                own = scorer.as_volume(self.own(block[at], part, source))
                given, changed = scorer.as_volume(marker[at]), scorer.as_volume(is_mended[at])
                _blend(given, own, is_refuted, changed)
        return marker, is_mended

    def working_bytes(self, dtype: np.dtype[Any], shape: Shape) -> int:
        order, reach = self.scorer.order, self.scorer.reach
        padding = math.prod(1 + 2 * min(reach[a], 16) / max(shape[a], 1) for a in order)
        scoring = WORKING_BYTES * padding + PLANE_BYTES / math.prod(shape[a] for a in order[:-2])
        return math.ceil(
            dtype.itemsize + 2 + max(scoring, self.own.working_bytes(dtype, shape) + 3)
        )

    def identity(self) -> str | None:
        return self.given.identity()

    def as_input(self, source: Readable) -> Readable | None:
        return self.given.as_input(source)

    def with_input(self, stored: Readable) -> FittedMarker:
        return replace(self, given=StoredMarker(stored))


def _blend(given: Array, own: Array, is_refuted: Array, changed: Array) -> None:
    """Move `given` toward `own` in place, and note in `changed` where it moved."""
    side = 2 * _FEATHER + 1
    shares = ndimage.maximum_filter(is_refuted.view(np.uint8), 2 * _GROWTH + 1)
    for axis in range(3):
        shares = ndimage.correlate1d(shares, np.ones(side), axis, mode="nearest")
    for theirs, ours, share, moved in zip(given, own, shares, changed, strict=True):
        at = (share > 0) & np.isfinite(ours) & (theirs != ours)
        weight = share[at] / side**3
        with np.errstate(invalid="ignore"):
            values = np.where(weight < 1, (1 - weight) * theirs[at] + weight * ours[at], ours[at])
        theirs[at], moved[at] = values if theirs.dtype.kind == "f" else np.rint(values), True
