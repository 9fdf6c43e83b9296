"""Checks on what callers pass in."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError

_SUPPORTED = {"b1", "u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"}


def sample_type(dtype: np.dtype[Any], name: str) -> np.dtype[Any]:
    """`dtype` in native byte order, if samples of that type can be leveled."""
    if f"{dtype.kind}{dtype.itemsize}" not in _SUPPORTED:
        raise InputError(
            f"{name} has dtype {dtype}; convert it to bool, an integer of up to 32 bits,"
            " float32 or float64"
        )
    return dtype.newbyteorder("=")


def first_true(mask: Array) -> tuple[int, ...]:
    """The index of the first true sample."""
    return tuple(map(int, np.unravel_index(mask.argmax(), mask.shape)))


def find_nan(array: Array) -> tuple[int, ...] | None:
    """The index of the first NaN, if there is one."""
    if array.dtype.kind == "f" and array.size and np.isnan(array.min()):
        return first_true(np.isnan(array))
    return None


def as_samples(array: ArrayLike, name: str) -> Array:
    """`array` in native byte order, once it is known to have a supported dtype and no NaN."""
    samples = np.asarray(array)
    samples = samples.astype(sample_type(samples.dtype, name), copy=False)
    _refuse_nan(samples, name)
    return samples


def cast_marker(marker: ArrayLike, dtype: np.dtype[Any], name: str = "the marker") -> Array:
    """`marker` as `dtype`. Floats are rounded; a value outside the type's range is an error."""
    values = np.asarray(marker)
    if values.dtype.kind not in "buif":
        raise InputError(f"{name} has dtype {values.dtype}; it must hold real numbers")
    _refuse_nan(values, name)
    if values.size and not np.can_cast(values.dtype, dtype):
        if dtype.kind == "f":
            finite = np.isfinite(values)
            ends = values.min(initial=0, where=finite), values.max(initial=0, where=finite)
            most = float(np.finfo(dtype).max)
            least = -most
        else:
            values = np.rint(values) if values.dtype.kind == "f" else values
            ends = values.min(), values.max()
            least, most = (
                (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
            )
        for end in ends:
            if not least <= end.item() <= most:
                raise InputError(
                    f"{name} holds {end}, which the reference's dtype {dtype} cannot;"
                    f" clip it to {least:g}..{most:g}"
                )
    return values.astype(dtype, copy=False)


def leveled_axes(ndim: int, axes: int | Sequence[int] | None) -> tuple[int, ...]:
    """The axes to level over, sorted and counted from the front; by default all of them."""
    if axes is None:
        axes = range(ndim)
    chosen = list(axes) if np.iterable(axes) else [axes]
    if any(not isinstance(a, numbers.Integral) or not -ndim <= int(a) < ndim for a in chosen):
        raise InputError(f"axes {axes!r} are not all axes of an array with {ndim} dimensions")
    distinct = tuple(sorted({int(axis) % ndim for axis in chosen}))
    if len(distinct) < len(chosen):
        raise InputError(f"axes {axes!r} name one axis twice")
    if not 1 <= len(distinct) <= 3:
        raise InputError(
            f"a leveling needs 1 to 3 axes, not {len(distinct)}; choose them with axes"
        )
    return distinct


def _refuse_nan(array: Array, name: str) -> None:
    if (place := find_nan(array)) is not None:
        raise InputError(f"{name} holds NaN at {place}; NaN has no order, so replace it first")
