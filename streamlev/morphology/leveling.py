"""Levelings.

With `δg` and `εg` the greatest and least of a sample's neighbours, and `f` the reference:

    step(g) = clip(f, min(g, εg + slope), max(g, δg − slope))

The leveling is the limit of `step`, applied to all samples at once, starting from the marker.
After the first step the order of work no longer matters, so the rest *settles* in place.
"""

import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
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
    axes: Sequence[int] | None = None,
) -> Array:
    """Move `marker` toward `reference` until each of its edges is an edge of the reference.

    Wherever two neighbours of the result differ by more than `slope`, the reference differs there
    in the same direction and at least as much. Every sample ends between marker and reference.

    Only the result is allocated, unless the data must be reordered or converted. The method is
    from Meyer and Maragos, "Nonlinear scale-space representation with morphological levelings",
    2000.

    Args:
        reference: The data: bool, integers of up to 32 bits, float32 or float64, without NaN.
        marker: A simplified copy of it. A float marker for integer data is rounded.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: The largest step between neighbours that need not be an edge of the reference.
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
    leveler = Leveler(f, Rule(leveled_axes(f.ndim, axes), connectivity, slope))
    return leveler.settle(leveler.step(m)).astype(original.dtype, copy=False)


def is_leveling(
    reference: ArrayLike,
    result: ArrayLike,
    *,
    connectivity: int = 1,
    slope: float = 0,
    axes: Sequence[int] | None = None,
) -> bool:
    """Whether every edge of `result` above `slope` is an edge of `reference`.

    Args:
        reference: The original data.
        result: The array to check, of the same shape.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        slope: The largest step between neighbours that need not be an edge of the reference.
        axes: The 1 to 3 axes along which samples are neighbours, by default all.

    Returns:
        True if `level(reference, result)` would change nothing.

    >>> is_leveling(np.uint8([1, 9, 1, 8]), np.uint8([1, 1, 1, 8]))
    True
    >>> is_leveling(np.uint8([1, 1, 8, 8]), np.uint8([1, 3, 6, 8]))
    False
    """
    return not violations(
        reference, result, connectivity=connectivity, slope=slope, axes=axes
    ).any()


def violations(
    reference: ArrayLike,
    result: ArrayLike,
    *,
    connectivity: int = 1,
    slope: float | Array = 0,
    axes: Sequence[int] | None = None,
    missing: Array | None = None,
) -> Array:
    """True where `step` would move a sample of `result`. `missing` voxels are left out."""
    f = as_samples(reference, "the reference")
    g = _same_shape(f, result, "the result")
    # Rounding the result to the reference's dtype could hide a violation.
    common = np.result_type(f.dtype, g.dtype)
    if common.itemsize > 4 or common == np.float16:
        common = np.dtype(np.float64)
    f, g = f.astype(common, copy=False), cast_marker(g, common, "the result")
    rule = Rule(leveled_axes(f.ndim, axes), connectivity, slope)
    if missing is None:
        moved: Array = Leveler(f, rule).step(g) != g
        return moved
    real = np.promote_types(common, np.float32)
    f, g = np.where(missing, np.nan, f.astype(real)), g.astype(real)
    return np.where(missing, False, Leveler(f, rule.masked(common)).step(g) != g)


@dataclass(frozen=True)
class Rule:
    """What a result must obey, in the data's own units."""

    axes: tuple[int, ...]
    connectivity: int = 1
    slope: float | Array = 0
    """One number, or an array that broadcasts against the data and has length 1 along `axes`."""
    max_error: float = math.inf
    is_masked: bool = False
    """Whether the reference may hold NaN. Such a voxel stays NaN, and affects no neighbour."""
    around_no_data: tuple[tuple[float, float], ...] = ()
    """The values just below and above each range of no-data values, which no sample may take."""

    def __post_init__(self) -> None:
        if self.connectivity not in (1, 2, 3):
            raise InputError(f"connectivity must be 1, 2 or 3, not {self.connectivity!r}")
        if not isinstance(self.slope, numbers.Real | np.ndarray) or not np.all(self.slope >= 0):
            raise InputError(f"slope must be a number, 0 or more, not {self.slope!r}")

    def masked(self, samples: np.dtype[Any]) -> "Rule":
        """The same rule for `samples` that are held as floats, with NaN where one is missing."""
        if samples.kind == "f":
            return replace(self, is_masked=True)
        # Whole steps keep the result whole.
        slope, max_error = np.floor(self.slope), float(np.floor(self.max_error))
        return replace(self, slope=slope, max_error=max_error, is_masked=True)

    def within(self, box: Box) -> "Rule":
        """The rule for the block at `box` of the data."""
        if not isinstance(self.slope, np.ndarray):
            return self
        sides = zip(box, self.slope.shape, strict=True)
        return replace(self, slope=self.slope[tuple(s if n > 1 else slice(1) for s, n in sides)])

    @property
    def extra_copies(self) -> int:
        """How many more block-sized arrays a `Leveler` may hold because of missing voxels."""
        return 3 * self.is_masked


class Leveler:
    """The stages of a leveling, for arrays already checked to match the reference."""

    def __init__(self, reference: Array, rule: Rule) -> None:
        self.reference, self._rule = reference, rule
        has_gaps = rule.is_masked and find_nan(reference) is not None
        self._missing = np.isnan(reference) if has_gaps else None
        self._dense = None if has_gaps else _DenseLeveler(reference, rule)

    def bound(self, marker: Array) -> Array:
        """The marker within `max_error` of the reference. It may overwrite `marker`.

        The leveling lies between reference and marker, so a limit on the marker holds for it too.
        """
        f, rule = self.reference, self._rule
        for below, above in rule.around_no_data:
            marker = np.where(f <= below, np.minimum(marker, below), np.maximum(marker, above))
        return clip_error(f, marker, rule.max_error)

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
        slopes = np.asarray(rule.slope)
        self._layout = VolumeLayout(reference.shape, reference.dtype, rule.axes, slopes.size > 1)
        self._volumes = read_only(self._layout.pack(reference) if reference.size else reference)
        self._neighbourhood = int(rule.connectivity), self._layout.z_reach
        if slopes.size > 1:
            counts = [1 if axis in rule.axes else n for axis, n in enumerate(reference.shape)]
            slopes = np.broadcast_to(slopes, counts)
        self._slopes = [_typed_slope(slope, reference.dtype) for slope in slopes.flat]

    def step(self, g: Array) -> Array:
        if not g.size:
            return g.copy()
        volumes = read_only(self._layout.pack(g))
        stepped = aligned_like(volumes)
        for (f, slope), before, after in zip(self._with_slopes(), volumes, stepped, strict=True):
            step_all(f, before, after, slope, *self._neighbourhood)
        return self._layout.unpack(stepped)

    def settle(self, g: Array) -> Array:
        if not g.size:
            return g
        volumes = np.require(self._layout.pack(g), requirements="W")
        near = self._neighbourhood
        for (f, slope), volume in zip(self._with_slopes(), volumes, strict=True):
            budget = int(_VISITS_PER_PIECE * volume.nbytes / VECTOR_BYTES)
            if not settle_by_sweeps(f, volume, all_dirty(volume), slope, *near, budget):
                for lowering in (True, False):
                    flood(f, volume, slope, _neighbours(*near), lowering)
        return self._layout.unpack(volumes)

    def _with_slopes(self) -> Iterator[tuple[Array, Any]]:
        return zip(self._volumes, itertools.cycle(self._slopes))


def _same_shape(reference: Array, other: ArrayLike, name: str) -> Array:
    array = np.asarray(other)
    if array.shape != reference.shape:
        raise InputError(f"{name} has shape {array.shape}, but the reference has {reference.shape}")
    return array


def _typed_slope(slope: float, dtype: np.dtype[Any]) -> Any:
    if dtype.kind == "f":
        return dtype.type(min(float(slope), float(np.finfo(dtype).max)))
    # Integers that differ by more than 2.5 differ by more than 2.
    return math.floor(min(float(slope), 256**dtype.itemsize - 1))


def _neighbours(connectivity: int, z_reach: int) -> Array:
    shifts = itertools.product(range(-z_reach, z_reach + 1), (-1, 0, 1), (-1, 0, 1))
    return np.array([shift for shift in shifts if 0 < np.count_nonzero(shift) <= connectivity])
