"""How much of a dim object's light a recipe keeps: add known ones to a sample, and level it."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from streamlev.arrays import Array, Box
from streamlev.denoising.noise.model import NoiseModel
from streamlev.grid import grow
from streamlev.jobs.compare.stack_samples import SampleLeveler
from streamlev.morphology.markers.fitted import FittedMarker

HEIGHTS = (1.5, 3.0, 6.0)
"""In deviations of the noise at each object's brightness."""
_STRENGTHS, _ENOUGH = (1.0, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1), 0.9
_PITCH, _PLANE_REACH, _DEPTH_REACH = 16, 80, 16
_SPOT_SIGMA, _APERTURE = 1.0, 5
_TRANSIENT_SIGMA, _DECAY = 2.0, 2.0
"""A transient rises within a frame, and falls to 1/e in so many."""


def light_kept(leveler: SampleLeveler, near: Box, model: NoiseModel) -> dict[str, Any] | None:
    """The shares kept of each height, and the greatest strength that keeps 90% of them all.

    None without noise or room, or for a user's marker, which need not answer to added objects.
    """
    job, shape = leveler.job, leveler.job.stack.array.shape
    if job.own_marker is not None or job.stack.array.dtype.kind == "b" or not model.deviation:
        return None
    axes = job.leveled_axes
    reach = [
        (_PLANE_REACH if a in axes[-2:] else _DEPTH_REACH) * (a in axes) for a in range(len(shape))
    ]
    middle = tuple(slice(n := (side.start + side.stop) // 2, n + 1) for side in near)
    box = grow(middle, tuple(reach), shape)
    block = job.volume.repaired()[box]
    time = next((axis for axis in axes if job.stack.axes[axis] == "T"), None)
    trial = _Trial(leveler, block, box, model, time)
    if not trial.centres.size:
        return None
    kept, early = trial.run(job.volume.marker)
    found: dict[str, Any] = {"heights": list(HEIGHTS), "kept": kept}
    if early is not None:
        found["early"] = early
    if job.recipe.marker == "denoised":

        def is_enough(strength: float) -> bool:
            weaker = replace(
                job, recipe=replace(job.recipe, strength=strength), known_noise=job.noise
            )
            return min(map(min, trial.run(weaker.volume.marker)[0].values())) >= _ENOUGH

        found["strength"] = next(filter(is_enough, _STRENGTHS), None)
    return found


class _Trial:
    """A lattice of objects in one block. Each counts by the change that it makes to the result."""

    def __init__(
        self, leveler: SampleLeveler, block: Array, box: Box, model: NoiseModel, time: int | None
    ) -> None:
        self._leveler, self._block, self._box, self._time = leveler, block, box, time
        self._space = [axis for axis in leveler.job.leveled_axes if axis != time]
        places = [range(min(_PITCH, size) // 2, size, _PITCH) for size in block.shape]
        centres = np.array(list(itertools.product(*places)))
        self._aperture = tuple(_APERTURE if a in self._space else 1 for a in range(block.ndim))
        around = tuple(side // 2 for side in self._aperture)
        windows = (grow(tuple(slice(n, n + 1) for n in c), around, block.shape) for c in centres)
        levels = np.array([block[window].mean(dtype=float) for window in windows])
        self._top = np.inf if block.dtype.kind == "f" else np.iinfo(block.dtype).max
        deviations = model.deviation_at(levels)
        has_room = levels + 2 * max(HEIGHTS) * deviations < self._top
        self.centres, self._deviations = centres[has_room].T, deviations[has_room]

    def run(self, marker: FittedMarker) -> tuple[dict[str, list[float]], float | None]:
        """The share kept of each kind and height; and that of a transient seen a frame early."""
        plain, at = self._leveled(marker, self._block), tuple(self.centres)

        def light(change: Array, at: tuple[Array, ...]) -> float:
            return float(ndimage.uniform_filter(np.nan_to_num(change), self._aperture)[at].sum())

        def shares(height: float, sigma: float, *, is_brief: bool) -> tuple[float, float]:
            block = self._with_objects(height, sigma, is_brief=is_brief)
            added = light(block.astype(float) - self._block, at) or np.inf
            change = self._leveled(marker, block) - plain
            before = tuple(n - (axis == self._time) for axis, n in enumerate(at))
            return round(light(change, at) / added, 3), round(light(change, before) / added, 3)

        kept = {"spots": [shares(height, _SPOT_SIGMA, is_brief=False)[0] for height in HEIGHTS]}
        if self._time is None:
            return kept, None
        pairs = [shares(height, _TRANSIENT_SIGMA, is_brief=True) for height in HEIGHTS]
        return kept | {"transients": [peak for peak, _ in pairs]}, max(early for _, early in pairs)

    def _with_objects(self, height: float, sigma: float, *, is_brief: bool) -> Array:
        """Across time, a spot lasts through all frames."""
        added = np.zeros(self._block.shape)
        added[tuple(self.centres)] = height * self._deviations
        offsets = np.arange(_PITCH) - _PITCH // 2
        for axis in self._space:
            added = ndimage.correlate1d(
                added, np.exp(-0.5 * (offsets / sigma) ** 2), axis, mode="constant"
            )
        if self._time is not None:
            course = np.exp(offsets / _DECAY) * (offsets <= 0) if is_brief else np.ones(_PITCH)
            added = ndimage.correlate1d(added, course, self._time, mode="constant")
        added = added if self._block.dtype.kind == "f" else np.rint(added)
        return np.asarray(np.minimum(self._block + added, self._top), self._block.dtype)

    def _leveled(self, marker: FittedMarker, block: Array) -> Array:
        return self._leveler.leveled_toward(marker, block, self._box).astype(float)
