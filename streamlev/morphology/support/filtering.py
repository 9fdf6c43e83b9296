"""What the filters share: sizes along axes, the complement, and handing volumes to a kernel."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.morphology.support.checks import as_samples, cast_marker, leveled_axes
from streamlev.morphology.support.layout import read_only
from streamlev.settings.options import Parser, checked, per_axis

T = TypeVar("T")
Axes: TypeAlias = Sequence[int] | None
Radius: TypeAlias = int | Sequence[int]

LARGEST_SIZE = 100_000
"""The largest sigma or radius. More is surely a typo, and would take hours."""


def reference_and_marker(
    reference: ArrayLike, marker: ArrayLike, name: str = "the marker"
) -> tuple[Array, Array]:
    """Both checked, with one shape and the reference's dtype."""
    f = as_samples(reference, "the reference")
    m = cast_marker(marker, f.dtype, name)
    if m.shape != f.shape:
        raise InputError(f"{name} has shape {m.shape}, but the reference has {f.shape}")
    return f, m


def sizes_along(
    name: str, size: Any, parse: Parser[Any], ndim: int, axes: Axes = None
) -> tuple[Any, ...]:
    """One size for each of `ndim` axes, and 0 off `axes`, from one size or one for each of them."""
    leveled = leveled_axes(ndim, axes)
    given = checked(name, size, per_axis(parse))
    sizes = given if isinstance(given, tuple) else (given,) * len(leveled)
    if len(sizes) != len(leveled):
        raise InputError(
            f"{name} has {len(sizes)} values for {len(leveled)} axes; give one, or one for each"
        )
    if max(sizes) > LARGEST_SIZE:
        raise InputError(f"{name} must be at most {LARGEST_SIZE}, not {max(sizes):g}")
    as_given = leveled if axes is None else (np.atleast_1d(axes) % ndim).tolist()
    by_axis = dict(zip(as_given, sizes, strict=True))
    return tuple(by_axis.get(axis, 0) for axis in range(ndim))


def complement(samples: Array) -> Array:
    """Reverse the order of the samples exactly, within their type."""
    return 0 - samples if samples.dtype.kind == "f" else ~samples


def as_numbers(samples: Array) -> Array:
    """bool as uint8, without a copy."""
    return samples.view(np.uint8) if samples.dtype == bool else samples


def kernel_input(samples: Array) -> Array:
    """Contiguous, numeric and read-only, so that a kernel is compiled once for each dtype."""
    # A true sample may be any byte but zero.
    numbers = np.minimum(as_numbers(samples), 1) if samples.dtype == bool else samples
    return read_only(np.require(numbers, requirements=["C", "A"]))


def filter_volumes(
    samples: Array, sizes: Sequence[T], apply: Callable[[Array, Array, Sequence[T]], None]
) -> Array:
    """Call `apply(source, result, three_sizes)` on each 3D volume that spans the sized axes."""
    if not samples.size or not any(sizes):
        return samples.copy()
    result = np.empty(samples.shape, samples.dtype)
    # Sized axes go last, so that rows are long even when channels are interleaved.
    order = sorted(range(samples.ndim), key=lambda axis: bool(sizes[axis]))
    missing = (None,) * (3 - samples.ndim)
    sources, targets = (array.transpose(order)[missing] for array in (samples, result))
    padded: list[Any] = [0, 0, *(sizes[axis] for axis in order)]
    for index in np.ndindex(sources.shape[:-3]):
        target = targets[index]
        volume = target if target.flags.c_contiguous else np.empty(target.shape, target.dtype)
        apply(kernel_input(sources[index]), as_numbers(volume), padded[-3:])
        if volume is not target:
            target[...] = volume
    return result
