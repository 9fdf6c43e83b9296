"""Voxels that hold no sample: NaN, a file's no-data values, or those under the stack's mask.

The engine knows only NaN. A stack of integers with missing voxels is therefore leveled as floats
that hold each of its values exactly.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable
from streamlev.errors import InputError
from streamlev.jobs.stack.inputs import Converted, describe_place, in_type, working_type
from streamlev.media.stack import Stack
from streamlev.media.stack.model import Extra, as_sample
from streamlev.morphology.support.checks import first_true


@dataclass(frozen=True)
class Gaps:
    """How to tell the missing voxels of one stack."""

    stored: np.dtype[Any]
    no_data: tuple[tuple[Any, Any], ...]
    """The ranges of values that mean "no sample", each from its least to its greatest."""
    mask: Readable | None

    @classmethod
    def of(cls, stack: Stack) -> "Gaps":
        dtype, ranges = stack.array.dtype, list(stack.extras.get(Extra.NO_DATA_RANGES, ()))
        if stack.no_data is not None:
            ranges.append((stack.no_data, stack.no_data))
        return cls(dtype, _joined(ranges, dtype), stack.mask)

    @property
    def are_stated(self) -> bool:
        return bool(self.no_data) or self.mask is not None

    @property
    def are_possible(self) -> bool:
        return self.are_stated or self.stored.kind == "f"

    @property
    def only_value(self) -> Any:
        """What every missing voxel holds, or None if they may differ."""
        if self.mask is not None or self.stored.kind == "f" or len(self.no_data) != 1:
            return None
        [(low, high)] = self.no_data
        return low if low == high else None

    @property
    def around_no_data(self) -> tuple[tuple[float, float], ...]:
        """The nearest values on either side of each range of no-data values."""
        return tuple(_around(low, high) for low, high in self.no_data)

    def find(self, block: Array, box: Box) -> Array:
        """True where `block`, the stack's samples in `box`, has none."""
        missing = np.isnan(block) if block.dtype.kind == "f" else np.zeros(block.shape, bool)
        for low, high in self.no_data:
            missing |= block == low if low == high else (low <= block) & (block <= high)
        if self.mask is not None:
            missing |= self.mask[box]
        return missing


def reference_of(stack: Stack) -> Readable:
    """The samples as the engine takes them, with NaN where there is none."""
    gaps, samples = Gaps.of(stack), working_type(stack)
    dtype = np.promote_types(samples, np.float32) if gaps.are_stated else samples
    return _Reference(stack.array, dtype, samples, gaps, stack.name)


def marker_of(marker: Stack, stack: Stack) -> Readable:
    """A user's own marker, likewise. It may lack only the voxels that `stack` lacks."""
    reference = reference_of(stack)
    types = reference.dtype, working_type(stack)
    return _Marker(marker.array, *types, Gaps.of(marker), marker.name, reference, stack.axes)


def restored(leveled: Readable, stack: Stack) -> Readable:
    """The leveling in the stack's own type, with its missing voxels as they were."""
    if not (gaps := Gaps.of(stack)).are_stated:
        return Converted(leveled, stack.array.dtype)
    return _Restored(leveled, stack.array.dtype, gaps.only_value, stack.array)


@dataclass(frozen=True)
class _Reference(Converted):
    sample_type: np.dtype[Any]
    gaps: Gaps
    name: str

    def __getitem__(self, box: Box, /) -> Array:
        block = self.base[box]
        if not self.gaps.are_stated and block.dtype == self.dtype:
            return block
        return self._with_nan(block, self.gaps.find(block, box))

    def _with_nan(self, block: Array, missing: Array) -> Array:
        if not missing.any():
            return in_type(block, self.sample_type, self.name).astype(self.dtype, copy=False)
        # A no-data value need not fit the type that the samples are leveled in.
        samples = np.where(missing, np.zeros((), block.dtype), block)
        values = in_type(samples, self.sample_type, self.name).astype(self.dtype, copy=False)
        values[missing] = np.nan
        return values


@dataclass(frozen=True)
class _Marker(_Reference):
    reference: Readable
    axes: str

    def __getitem__(self, box: Box, /) -> Array:
        block = self.base[box]
        missing = self.gaps.find(block, box)
        if missing.any() and (needed := missing & ~np.isnan(self.reference[box])).any():
            index = first_true(needed)
            held = "NaN" if np.isnan(block[index]) else "no sample"
            raise InputError(
                f"{self.name} holds {held} at {describe_place(self.axes, box, index)}, where the"
                " input has a sample; fill in the marker there"
            )
        return self._with_nan(block, missing)


@dataclass(frozen=True)
class _Restored(Converted):
    fill: Any
    """What every missing voxel holds. If that is None, the source must be read again."""
    source: Readable

    def __getitem__(self, box: Box, /) -> Array:
        leveled = self.base[box]
        missing = np.isnan(leveled)
        block = np.where(missing, 0, leveled).astype(self.dtype)
        if missing.any():
            block[missing] = self.source[box][missing] if self.fill is None else self.fill
        return block


def _joined(
    ranges: Iterable[tuple[float, float]], dtype: np.dtype[Any]
) -> tuple[tuple[Any, Any], ...]:
    """The ranges that samples can have, in order, as scalars of `dtype`. Those that touch merge."""
    held = []
    for first, last in ranges:
        low, high = as_sample(first, dtype), as_sample(last, dtype)
        if low is not None and high is not None and low <= high:
            held.append((dtype.type(low), dtype.type(high)))
    joined: list[tuple[Any, Any]] = []
    for start, end in sorted(held):
        if joined and start.item() <= _around(*joined[-1])[1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return tuple(joined)


def _around(low: Any, high: Any) -> tuple[float, float]:
    if low.dtype.kind != "f":
        return int(low) - 1, int(high) + 1
    with np.errstate(over="ignore"):
        below, above = np.nextafter([low, high], np.array([-np.inf, np.inf], low.dtype))
    return float(below), float(above)
