"""Merging the regions of a watershed until each border that is left is a real edge.

A border's step is the mean signed difference across it, so noise and texture cancel along its
length. It is an edge if that step stands out from the texture and the other edges around it.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamlev.arrays import Array
from streamlev.morphology.markers.elements import dilate_box
from streamlev.morphology.markers.smoothing import gaussian
from streamlev.morphology.toolbox.zones import renumbered

# An edge is at least this many times the RMS texture, and this share of the highest step within
# this many sigmas.
_TIMES_TEXTURE, _SHARE_OF_NEARBY, _NEARBY_SIGMAS = 2.5, 0.4, 3
# A region whose radius is under this many sigmas is probably a sliver on a blurred edge.
_LEAST_RADIUS = 1.3
# Weak borders go first: the limit rises to its final value in this many stages.
_STAGES = 8
# A short border is weak by chance more often, so those under this share of the smaller region's
# outline wait for a second pass through the stages.
_LEAST_CONTACT = 0.15
# The blur of a step that is one sample wide, as a sigma.
_SAMPLE_SIGMA = 0.4
# A staircase of faces overstates the area of a border by this, on average, in 1D, 2D and 3D.
_STAIRCASE = (1, 4 / math.pi, 1.5)


def merge_regions(
    labels: Array,
    image: Array,
    leveled: Array,
    sigmas: Sequence[float],
    *,
    least_step: float,
    strength: float = 1,
) -> Array:
    """Join neighbours that no edge separates, and number what is left from 1.

    `image` and its leveling hold finite floats. Edges are measured after a blur of `sigmas`, one
    for each axis. No step under `least_step` grey levels is an edge. `strength` scales what an
    edge needs.
    """
    if labels.max() == 1:
        return labels
    borders = _Borders.between(labels, image, leveled, sigmas, least_step)
    sizes = np.bincount(labels.ravel())
    owner = np.arange(len(sizes))
    for least_contact, stage in itertools.product((_LEAST_CONTACT, 0), range(1, _STAGES + 1)):
        while borders.first.size:
            merged_sizes = np.bincount(owner, sizes, len(sizes))
            limit = strength * stage / _STAGES
            joining, joined = borders.weakest(merged_sizes, limit, least_contact)
            if not joining.size:
                break
            renamed = np.arange(len(sizes))
            renamed[joining] = joined
            owner, borders = renamed[owner], borders.renamed(renamed)
    return renumbered(owner)[labels]


def sharp_blur(leveled: Array, sigmas: Sequence[float]) -> Array:
    """The leveling with just enough blur to smooth the noise that it keeps along edges."""
    return gaussian(leveled, [sigma / 3 for sigma in sigmas])


@dataclass(frozen=True)
class _Borders:
    """The region adjacency graph: one border between the regions `first[i] < second[i]`."""

    first: Array
    second: Array
    sums: Array
    """Four rows of sums over each border's faces: the step from `first` to `second` in the blurred
    image and in the leveled one, the step that an edge needs, and the blur across the face."""
    ndim: int

    @classmethod
    def between(
        cls, labels: Array, image: Array, leveled: Array, sigmas: Sequence[float], least_step: float
    ) -> Self:
        widths = {
            axis: math.hypot(sigma, _SAMPLE_SIGMA)
            for axis, sigma in enumerate(sigmas)
            if image.shape[axis] > 1
        }
        # A step of height 1, blurred by sigma, has a gradient of 1 / (sigma √(2π)).
        gains = {axis: width * math.sqrt(2 * math.pi) for axis, width in widths.items()}
        blurred, sharp = gaussian(image, sigmas), sharp_blur(leveled, sigmas)
        needed = np.maximum(
            np.hypot(_TIMES_TEXTURE * _texture(image - leveled, sigmas), least_step),
            _SHARE_OF_NEARBY * _highest_nearby_step(blurred, sigmas, gains),
        )
        names, parts = np.arange(labels.max() + 1), []
        # Summing each axis's faces before the next are listed lowers the peak of memory.
        for axis, gain in gains.items():
            here, there = ((slice(None),) * axis + (part,) for part in np.s_[:-1, 1:])
            faces = labels[here] != labels[there]
            sums = np.full((4, np.count_nonzero(faces)), widths[axis], np.float32)
            for row, values in enumerate((blurred, sharp)):
                sums[row] = gain * (values[there][faces] - values[here][faces])
            sums[2] = (needed[here][faces] + needed[there][faces]) / 2
            listed = cls(labels[here][faces], labels[there][faces], sums, len(gains))
            parts.append(vars(listed.renamed(names)))
        first, second, sums = (
            np.hstack([part[name] for part in parts]) for name in ("first", "second", "sums")
        )
        return cls(first, second, sums, len(gains)).renamed(names)

    def renamed(self, names: Array) -> Self:
        """The borders once region `n` is called `names[n]`, summed for each pair of regions."""
        first, second = names[self.first], names[self.second]
        apart = first != second
        first, second, sums = first[apart], second[apart], self.sums[:, apart]
        sums[:2] *= np.sign(second - first)
        pairs, index = np.unique(
            np.minimum(first, second) * len(names) + np.maximum(first, second), return_inverse=True
        )
        summed = np.array([np.bincount(index, row) for row in sums], np.float64)
        return type(self)(pairs // len(names), pairs % len(names), summed, self.ndim)

    def weakest(self, sizes: Array, limit: float, least_contact: float) -> tuple[Array, Array]:
        """Regions whose weakest border is under `limit`, and the larger neighbour across it."""
        sides = np.hstack([self.first, self.second])
        others = np.hstack([self.second, self.first])
        scores = np.tile(self._scores(sizes, least_contact), 2)
        order = np.lexsort((scores, sides))
        weakest = order[np.diff(sides[order], prepend=-1) != 0]
        weakest = weakest[scores[weakest] < limit]
        joining, joined = sides[weakest], others[weakest]
        is_smaller = sizes[joining] + 0.5 * (joining > joined) <= sizes[joined]
        joining, joined = joining[is_smaller], joined[is_smaller]
        # A chain of merges could cross an edge, so a region cannot both merge and absorb another.
        is_safe = ~np.isin(joined, joining)
        return joining[is_safe], joined[is_safe]

    def _scores(self, sizes: Array, least_contact: float) -> Array:
        """Each border's step over what an edge needs: 1 or more for a real one."""
        blurred, sharp, needed, widths = self.sums
        surfaces = sum(np.bincount(side, widths, len(sizes)) for side in (self.first, self.second))
        smaller = np.where(sizes[self.first] < sizes[self.second], self.first, self.second)
        radius = self.ndim * sizes[smaller] / np.take(surfaces, smaller)
        # The blur spreads an edge over the borders beside it, where the leveling is flat.
        step = np.minimum(abs(blurred), abs(sharp)) * _STAIRCASE[self.ndim - 1]
        scores: Array = step / needed * np.minimum(radius / _LEAST_RADIUS, 1) ** 3
        scores[widths < least_contact * np.take(surfaces, smaller)] = np.inf
        return scores


def _texture(removed: Array, sigmas: Sequence[float]) -> Array:
    """The local RMS of what the leveling removed, without the noise that the blur averages out."""
    coarse = gaussian(removed, [sigma / 2 for sigma in sigmas])
    rms: Array = np.sqrt(abs(gaussian(np.square(coarse), [2 * sigma for sigma in sigmas])))
    return rms


def _highest_nearby_step(blurred: Array, sigmas: Sequence[float], gains: dict[int, float]) -> Array:
    squares = np.zeros_like(blurred)
    for axis, gain in gains.items():
        squares += np.square(gain * np.gradient(blurred, axis=axis))
    return dilate_box(np.sqrt(squares), [round(_NEARBY_SIGMAS * sigma) for sigma in sigmas])
