"""Levelings.

With `δg` and `εg` the greatest and least of a sample's neighbours, and `f` the reference:

    step(g) = clip(f, min(g, εg + slope), max(g, δg − slope))

The leveling is the limit of `step`, applied to all samples at once, starting from the marker.
After the first step the order of work no longer matters, so the rest *settles* in place.

A *tolerance* says that each sample of `f` is known only to within that much. The marker is then
leveled against `clip(marker, f − tolerance, f + tolerance)` in place of `f`.
"""

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array, Box
from streamlev.errors import InputError
from streamlev.kernels.flood import flood
from streamlev.kernels.leveling import all_dirty, settle_by_sweeps, step_all
from streamlev.kernels.simd.vectors import VECTOR_BYTES
from streamlev.morphology.error_bound import clip_error
from streamlev.morphology.support.checks import as_samples, cast_marker, find_nan, leveled_axes
from streamlev.morphology.support.layout import VolumeLayout, aligned_like, read_only

# Switch to the priority queue once the sweeps have cost about as much as it would.
_VISITS_PER_PIECE = 64


def level(
    reference: ArrayLike,
    marker: ArrayLike,
    *,
    connectivity: int = 1,
    slope: float = 0,
    tolerance: float = 0,
    axes: Sequence[int] | None = None,
) -> Array:
    """Move `marker` toward `reference` until each of its edges is an edge of the reference.

    Wherever two neighbours of the result differ by more than `slope`, the reference differs there
    in the same direction and at least as much, less twice the `tolerance`. Every sample ends
    between marker and reference.

    Only the result is allocated, unless there is a tolerance, or the data must be reordered or
    converted. The method is from Meyer and Maragos, "Nonlinear scale-space representation with
    morphological levelings", 2000.

    Args:
        reference: The data: bool, integers of up to 32 bits, float32 or float64, without NaN.
        marker: A simplified copy of it. A float marker for integer data is rounded.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: The largest step between neighbours that need not be an edge of the reference.
        tolerance: How far noise may have moved each sample of the reference.
        axes: The 1 to 3 axes to level over, by default all.

    Returns:
        The leveling, with the reference's shape and dtype.

    The blurred marker below has lost the spike and the edge. The leveling restores the edge:

    >>> level(np.uint8([1, 9, 1, 1, 8, 8, 8]), [3, 3, 3, 4, 5, 7, 8]).tolist()
    [3, 3, 3, 3, 8, 8, 8]
    """
    original = np.asarray(reference)
    f = as_samples(original, "the reference")
    m = cast_marker(_same_shape(f, marker, "the marker"), f.dtype)
    rule = Rule(leveled_axes(f.ndim, axes), connectivity, slope, tolerance=tolerance)
    leveler = Leveler(rule.tolerant(f, m), rule)
    return leveler.settle(leveler.step(m)).astype(original.dtype, copy=False)


def is_leveling(
    reference: ArrayLike,
    result: ArrayLike,
    *,
    connectivity: int = 1,
    slope: float = 0,
    tolerance: float = 0,
    axes: Sequence[int] | None = None,
) -> bool:
    """Whether every edge of `result` above `slope` is an edge of `reference`.

    Args:
        reference: The original data.
        result: The array to check, of the same shape.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: The largest step between neighbours that need not be an edge of the reference.
        tolerance: How far noise may have moved each sample of the reference.
        axes: The 1 to 3 axes along which samples are neighbours, by default all.

    Returns:
        True if `level(reference, result)` would change nothing.

    >>> is_leveling(np.uint8([1, 9, 1, 8]), np.uint8([1, 1, 1, 8]))
    True
    >>> is_leveling(np.uint8([1, 1, 8, 8]), np.uint8([1, 3, 6, 8]))
    False
    """
    f = as_samples(reference, "the reference")
    rule = Rule(leveled_axes(f.ndim, axes), connectivity, slope, tolerance=tolerance)
    return not violations(f, result, rule).any()


def violations(
    reference: Array, result: ArrayLike, rule: "Rule", missing: Array | None = None
) -> Array:
    """True where `step` would move a sample of `result`. `missing` voxels are left out."""
    g = _same_shape(reference, result, "the result")
    # Rounding the result to the reference's dtype could hide a violation.
    common = np.result_type(reference.dtype, g.dtype)
    if common.itemsize > 4 or common == np.float16:
        common = np.dtype(np.float64)
    f, g = reference.astype(common, copy=False), cast_marker(g, common, "the result")
    # No marker is needed: of all references within the tolerance, this one suits the result best.
    f = rule.tolerant(f, g)
    if missing is None:
        moved: Array = Leveler(f, rule).step(g) != g
        return moved
    real = np.promote_types(common, np.float32)
    f, g = np.where(missing, np.nan, f.astype(real)), g.astype(real)
    return np.where(missing, False, Leveler(f, rule.masked(common)).step(g) != g)


LIMITS = ("slope", "tolerance", "max_error")
"""The fields of a rule, and of a recipe, that are in the data's units."""


@dataclass(frozen=True)
class Rule:
    """What a result must obey, in the data's own units.

    Each of the `LIMITS` is one number, or an array that broadcasts against the data. For video,
    it has one value for each frame. A slope may instead have one for each channel.
    """

    axes: tuple[int, ...]
    connectivity: int = 1
    slope: float | Array = 0
    max_error: float | Array = math.inf
    tolerance: float | Array = 0
    is_masked: bool = False
    """Whether the reference may hold NaN. Such a voxel stays NaN, and affects no neighbour."""
    around_no_data: tuple[tuple[float, float], ...] = ()
    """The values just below and above each range of no-data values, which no sample may take."""

    def __post_init__(self) -> None:
        if self.connectivity not in (1, 2, 3):
            raise InputError(f"connectivity must be 1, 2 or 3, not {self.connectivity!r}")
        for name, limit in self._limits().items():
            is_number = isinstance(limit, numbers.Real | np.ndarray)
            if not (is_number and np.all(limit >= 0)):
                raise InputError(f"{name} must be a number, 0 or more, not {limit!r}")

    def masked(self, samples: np.dtype[Any]) -> "Rule":
        """The same rule for `samples` that are held as floats, with NaN where one is missing."""
        if samples.kind == "f":
            return replace(self, is_masked=True)
        # Whole steps keep the result whole.
        whole = {name: np.floor(limit) for name, limit in self._limits().items()}
        return replace(self, **whole, is_masked=True)

    def within(self, box: Box) -> "Rule":
        """The rule for the block at `box` of the data."""
        parts = {
            name: limit[tuple(s if n > 1 else slice(1) for s, n in zip(box, shape, strict=True))]
            for name, limit in self._limits().items()
            if (shape := np.shape(limit))
        }
        return replace(self, **parts) if parts else self

    def bounded(self, reference: Array, marker: Array) -> Array:
        """The marker within `max_error` of the reference. It may overwrite `marker`.

        The leveling lies between reference and marker, so a limit on the marker holds for it too.
        """
        for below, above in self.around_no_data:
            is_below = reference <= below
            marker = np.where(is_below, np.minimum(marker, below), np.maximum(marker, above))
        return clip_error(reference, marker, self.max_error)

    def tolerant(self, reference: Array, marker: Array) -> Array:
        """What to level against: the reference, moved toward the marker by up to the tolerance."""
        if not self.has_tolerance:
            return reference
        return clip_error(reference, marker.copy(), self.tolerance)

    @property
    def has_tolerance(self) -> bool:
        return bool(np.any(self.tolerance))

    @property
    def extra_copies(self) -> int:
        """How many more block-sized arrays are held because of missing voxels or a tolerance."""
        return 3 * self.is_masked + self.has_tolerance

    def _limits(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LIMITS}


class Leveler:
    """The stages of a leveling, for arrays already checked to match the reference.

    That is the reference as `Rule.tolerant` gives it.
    """

    def __init__(self, reference: Array, rule: Rule) -> None:
        self.reference, self._rule = reference, rule
        has_gaps = rule.is_masked and find_nan(reference) is not None
        self._missing = np.isnan(reference) if has_gaps else None
        self._dense = None if has_gaps else _DenseLeveler(reference, rule)

    def step(self, g: Array) -> Array:
        """One simultaneous step, as a new array."""
        return self._dense.step(g) if self._dense else self._around_gaps(_DenseLeveler.step, g)

    def settle(self, g: Array) -> Array:
        """The limit from a `g` that has had its simultaneous step. It may overwrite `g`."""
        return self._dense.settle(g) if self._dense else self._around_gaps(_DenseLeveler.settle, g)

    def _around_gaps(self, stage: Callable[["_DenseLeveler", Array], Array], g: Array) -> Array:
        """Run a stage twice, so that the kernels need not know of missing voxels.

        A sample above the reference falls toward its least neighbour, so +inf cannot affect it.
        One below rises toward its greatest, so -inf cannot. Each run moves one of the two sets.
        """
        f, missing = self.reference, self._missing
        assert missing is not None
        result = f.copy()
        for inert, limit, moves in ((np.inf, np.fmin, np.greater), (-np.inf, np.fmax, np.less)):
            target, start = limit(f, g), g.copy()
            target[missing] = start[missing] = inert
            np.copyto(result, stage(_DenseLeveler(target, self._rule), start), where=moves(g, f))
        return result


class _DenseLeveler:
    """Hands the kernels one volume at a time of a reference that has no missing voxel."""

    def __init__(self, reference: Array, rule: Rule) -> None:
        slope = _typed_slope(rule.slope, reference.dtype)
        self._layout = layout = VolumeLayout(
            reference.shape, reference.dtype, rule.axes, slope.shape
        )
        self._neighbourhood = int(rule.connectivity), layout.z_reach
        if reference.size:
            self._volumes, self._slopes = read_only(layout.pack(reference)), layout.per_plane(slope)

    def step(self, g: Array) -> Array:
        if not g.size:
            return g.copy()
        volumes = read_only(self._layout.pack(g))
        stepped = aligned_like(volumes)
        for arrays in zip(self._volumes, volumes, stepped, self._slopes, strict=True):
            step_all(*arrays, *self._neighbourhood)
        return self._layout.unpack(stepped)

    def settle(self, g: Array) -> Array:
        if not g.size:
            return g
        volumes = np.require(self._layout.pack(g), requirements="W")
        near = self._neighbourhood
        for f, volume, slopes in zip(self._volumes, volumes, self._slopes, strict=True):
            budget = int(_VISITS_PER_PIECE * volume.nbytes / VECTOR_BYTES)
            if not settle_by_sweeps(f, volume, all_dirty(volume), slopes, *near, budget):
                for lowering in (True, False):
                    flood(f, volume, slopes, _neighbours(*near), lowering)
        return self._layout.unpack(volumes)


def _same_shape(reference: Array, other: ArrayLike, name: str) -> Array:
    array = np.asarray(other)
    if array.shape != reference.shape:
        raise InputError(f"{name} has shape {array.shape}, but the reference has {reference.shape}")
    return array


def _typed_slope(slope: float | Array, dtype: np.dtype[Any]) -> Array:
    most = float(np.finfo(dtype).max if dtype.kind == "f" else 256**dtype.itemsize - 1)
    # This rounds down for integers: those that differ by more than 2.5 differ by more than 2.
    limited = np.minimum(np.asarray(slope, np.float64), most)
    return np.asarray(limited, dtype if dtype.kind == "f" else np.int64)


def _neighbours(connectivity: int, z_reach: int) -> Array:
    shifts = itertools.product(range(-z_reach, z_reach + 1), (-1, 0, 1), (-1, 0, 1))
    return np.array([shift for shift in shifts if 0 < np.count_nonzero(shift) <= connectivity])
