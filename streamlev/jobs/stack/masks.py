"""Voxels that hold no sample: NaN, a file's no-data value, or a NumPy mask.

The engine knows only NaN. A stack of integers with missing voxels is therefore leveled as floats
that hold each of its values exactly.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable
from streamlev.errors import InputError
from streamlev.jobs.stack.inputs import Converted, describe_place, in_type, working_type
from streamlev.media.stack import Stack
from streamlev.morphology.support.checks import first_true


@dataclass(frozen=True)
class Gaps:
    """How to tell the missing voxels of one stack."""

    stored: np.dtype[Any]
    no_data: Any
    """A scalar of the stored type, or None."""
    mask: Readable | None

    @classmethod
    def of(cls, stack: Stack) -> "Gaps":
        dtype = stack.array.dtype
        return cls(dtype, _as_sample(stack.no_data, dtype), stack.mask)

    @property
    def are_stated(self) -> bool:
        return self.no_data is not None or self.mask is not None

    @property
    def are_possible(self) -> bool:
        return self.are_stated or self.stored.kind == "f"

    @property
    def around_no_data(self) -> tuple[float, float] | None:
        """The nearest values on either side of the no-data value."""
        if self.no_data is None:
            return None
        if self.stored.kind != "f":
            return int(self.no_data) - 1, int(self.no_data) + 1
        with np.errstate(over="ignore"):
            below, above = np.nextafter(self.no_data, np.array([-np.inf, np.inf], self.stored))
        return float(below), float(above)

    def find(self, block: Array, box: Box) -> Array:
        """True where `block`, the stack's samples in `box`, has none."""
        missing = np.isnan(block) if block.dtype.kind == "f" else np.zeros(block.shape, bool)
        if self.no_data is not None:
            missing |= block == self.no_data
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
    # Where the no-data value is the only kind of gap, the source need not be read again.
    is_uniform = gaps.mask is None and gaps.stored.kind != "f"
    return _Restored(leveled, stack.array.dtype, gaps, None if is_uniform else stack.array)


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
    gaps: Gaps
    source: Readable | None

    def __getitem__(self, box: Box, /) -> Array:
        leveled = self.base[box]
        missing = np.isnan(leveled)
        block = np.where(missing, 0, leveled).astype(self.dtype)
        if missing.any():
            block[missing] = self.gaps.no_data if self.source is None else self.source[box][missing]
        return block


def _as_sample(value: float | None, dtype: np.dtype[Any]) -> Any:
    """`value` as a scalar of `dtype`, or None if no sample can equal it."""
    if value is None or math.isnan(value) or dtype.kind == "b":
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            sample = dtype.type(value)
        return sample if math.isinf(sample) == math.isinf(value) else None
    limits = np.iinfo(dtype)
    return dtype.type(value) if limits.min <= value <= limits.max and value % 1 == 0 else None
