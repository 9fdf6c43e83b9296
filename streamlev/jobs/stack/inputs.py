"""Preparing a stack for leveling: its axes, its dtype, and a marker or result to match it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.errors import InputError
from streamlev.media.stack import Stack
from streamlev.media.stack.open import open_as_stored
from streamlev.media.stack.views import reshaped
from streamlev.morphology.support.checks import cast_marker, sample_type

# The kernels lack these types, so they are leveled in the nearest one.
_WORKING_TYPES = {"float16": np.float32, "int64": np.int32, "uint64": np.uint32}


def axes_to_level(stack: Stack, across_time: bool, *sizes: object) -> tuple[int, ...]:
    """The spatial axes, and time on request.

    A Z of one slice is left out, unless one of `sizes`, such as `--sigma`, has a value for it.
    """
    axes = stack.spatial_axes
    if across_time and stack.sizes.get("T", 1) > 1:
        if len(axes) == 3:
            raise InputError(
                f"{stack.name} has time and three axes of space, and a leveling takes three in"
                " all; leave out --across-time"
            )
        axes = tuple(sorted((stack.axes.index("T"), *axes)))
    elif across_time and "T" not in stack.axes:
        raise InputError(f"{stack.name} has no time among its axes {stack.axes}; see --axes")
    is_one_more = any(isinstance(size, Sequence) and len(size) == len(axes) + 1 for size in sizes)
    if is_one_more and len(axes) < 3 and "Z" in stack.axes:
        return tuple(sorted({stack.axes.index("Z"), *axes}))
    return axes


def working_type(stack: Stack) -> np.dtype[Any]:
    dtype = stack.array.dtype
    return sample_type(np.dtype(_WORKING_TYPES.get(dtype.name, dtype)), stack.name)


def position(axes: str, box: Box, index: Sequence[int]) -> dict[str, int | str]:
    """Where an index within `box` lies in the stack."""
    places = zip(axes.lower(), box, index, strict=True)
    return {letter: int(side.start + offset) for letter, side, offset in places}


def describe_place(axes: str, box: Box, index: Sequence[int]) -> str:
    return ", ".join(f"{letter}={at}" for letter, at in position(axes, box, index).items())


@dataclass(frozen=True)
class Converted:
    """`base`, read as another dtype."""

    base: Readable
    dtype: np.dtype[Any]

    @property
    def shape(self) -> Shape:
        return self.base.shape

    @property
    def chunks(self) -> Shape:
        return self.base.chunks

    @property
    def is_sequential(self) -> bool:
        return getattr(self.base, "is_sequential", False)

    def __getitem__(self, box: Box, /) -> Array:
        return self.base[box].astype(self.dtype, copy=False)


def in_type(block: Array, dtype: np.dtype[Any], name: str) -> Array:
    """A block of the stack called `name` as `dtype`. A value out of range is an error."""
    if block.dtype == dtype:
        return block
    is_narrowed = block.dtype.name in _WORKING_TYPES and dtype.kind in "iu"
    subject = f"{name}, which is leveled as {dtype}," if is_narrowed else name
    return cast_marker(block, dtype, subject)


def aligned(other: Stack, stack: Stack) -> Stack | None:
    """`other` with the axes of `stack`, if it has the same extent.

    Formats reorder axes, drop those of length 1, and may hold colour samples as channels. So axes
    are matched by name, and failing that by position.
    """
    if "S" in stack.axes and "S" not in other.axes:
        other = replace(other, axes=other.axes.replace("C", "S"))
    long, other_long = ({a: n for a, n in s.sizes.items() if n > 1} for s in (stack, other))
    if long == other_long and len(other.sizes) == len(other.axes):
        return other.arranged(stack.axes)
    array = reshaped(other.array, stack.array.shape)
    mask = other.mask and reshaped(other.mask, stack.array.shape)
    return None if array is None else replace(other, array=array, mask=mask, axes=stack.axes)


def describe(stack: Stack) -> str:
    return f"{'×'.join(map(str, stack.array.shape))} ({stack.axes})"


def figures(stack: Stack) -> dict[str, Any]:
    """For a summary."""
    return {"shape": list(stack.array.shape), "dtype": stack.array.dtype.name, "axes": stack.axes}


def open_matching(source: Any, stack: Stack, role: str) -> Stack:
    """A marker or a truth for `stack`, with its axes."""
    stored = open_as_stored(source)
    if (matching := aligned(stored, stack)) is None:
        raise InputError(
            f"the {role} {stored.name} is {describe(stored)}, and {stack.name} is"
            f" {describe(stack)}; they must have one shape"
        )
    return matching
