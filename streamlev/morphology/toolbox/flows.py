"""Dilation, erosion and leveling as flows in continuous time, and the energies that they change."""

import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.kernels.upwind import dilation_step, leveling_step
from streamlev.morphology.support.checks import as_samples, first_true
from streamlev.morphology.support.filtering import reference_and_marker, sizes_along
from streamlev.morphology.toolbox.scale_space import ascending
from streamlev.settings.options import bound, checked, choice, number

Spacing: TypeAlias = float | Sequence[float]

# The flow has converged when no sample moves by more than this share of the data's range in a step.
_AT_REST = 1e-13


def dilate(
    array: ArrayLike,
    scale: float,
    *,
    element: str = "disk",
    spacing: Spacing = 1,
    step: float | None = None,
) -> Array:
    """Dilate by an element of any real radius `scale`, by growing the array for that long.

    A flat `disk` (a ball in 3D) follows `u_t = |∇u|`; a `sphere`, which also reaches up the grey
    axis, `u_t = √(1 + |∇u|²)`; and a vertical `segment`, `u_t = 1`. Each makes `volume` grow.
    Maragos, theorems 2 and 3.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        scale: The element's radius, which is also how long the flow runs, in the units of
            `spacing`.
        element: `"disk"`, `"sphere"` or `"segment"`.
        spacing: The distance between samples: one number, or one for each axis.
        step: The time step. By default the largest stable one, which at spacing 1 is 1/4 in 2D and
            1/6 in 3D.

    Returns:
        The dilation, as float64.

    >>> dilate([0, 1, 2, 3, 4, 5, 6, 7], 0.5)[2:5].tolist()
    [2.5, 3.5, 4.5]
    """
    element = checked("element", element, choice("element", ("disk", "sphere", "segment")))
    scale = checked("scale", scale, number)
    u = _surface(array, "the array")
    rates, step = _grid(u.ndim, spacing, step)
    if element == "segment":
        return u + scale
    now, after = _as_volume(u), _as_volume(np.empty_like(u))
    steps = math.ceil(scale / step)
    for _ in range(steps):
        dilation_step(now, after, rates, scale / steps, float(element == "sphere"))
        now, after = after, now
    return now.reshape(u.shape)


def erode(
    array: ArrayLike,
    scale: float,
    *,
    element: str = "disk",
    spacing: Spacing = 1,
    step: float | None = None,
) -> Array:
    """Shrink the array for a time `scale`, which makes `volume` fall: the dual of `dilate`.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        scale: The element's radius, which is also how long the flow runs, in the units of
            `spacing`.
        element: `"disk"`, `"sphere"` or `"segment"`.
        spacing: The distance between samples: one number, or one for each axis.
        step: The time step. By default the largest stable one, which at spacing 1 is 1/4 in 2D and
            1/6 in 3D.

    Returns:
        The erosion, as float64.

    >>> erode([0, 1, 2, 3, 4, 5, 6, 7], 0.5)[2:5].tolist()
    [1.5, 2.5, 3.5]
    """
    negative = -_surface(array, "the array")
    return 0 - dilate(negative, scale, element=element, spacing=spacing, step=step)


def level(
    reference: ArrayLike,
    marker: ArrayLike,
    *,
    time: float = math.inf,
    spacing: Spacing = 1,
    step: float | None = None,
) -> Array:
    """Let the marker flow by `u_t = −sign(u − f)·|∇u|`, for a `time` or until it rests.

    It dilates where it is under the reference `f`, erodes where it is over, and never crosses, so
    its `distance` from `f` only falls. It comes to rest on a leveling with connectivity 1: near
    that of `streamlev.level`, which is far faster, but not the same. Meyer and Maragos 2000,
    equations 6, 9 and 10.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        time: When to stop. By default the flow runs until it converges.
        spacing: The distance between samples: one number, or one for each axis.
        step: The time step. By default the largest stable one, which at spacing 1 is 1/4 in 2D and
            1/6 in 3D.

    Returns:
        The marker after that time, as float64.

    >>> level([0, 0, 0, 9, 9, 9], [2, 3, 4, 5, 6, 7]).round(3).tolist()
    [2.0, 2.0, 2.0, 7.0, 7.0, 7.0]
    """
    return scale_space(reference, marker, [time], spacing=spacing, step=step)[0]


def scale_space(
    reference: ArrayLike,
    marker: ArrayLike,
    times: Iterable[float],
    *,
    spacing: Spacing = 1,
    step: float | None = None,
) -> list[Array]:
    """The flow of `level`, stopped at each of `times`. `math.inf` stands for its end.

    Time runs from the marker toward the leveling, and detail returns evenly in all directions.
    Meyer and Maragos 2000, sections 4.2 and 5.2.

    Args:
        reference: The image `f` to simplify: 1 to 3 axes of integers, floats or booleans.
        marker: The image to start from, shaped like the reference.
        times: When to take a copy, from early to late.
        spacing: The distance between samples: one number, or one for each axis.
        step: The time step. By default the largest stable one, which at spacing 1 is 1/4 in 2D and
            1/6 in 3D.

    Returns:
        One float64 array for each time.

    >>> f, marker = [0, 0, 0, 9, 9, 9], [2, 3, 4, 5, 6, 7]
    >>> [round(distance(f, u), 3) for u in scale_space(f, marker, [0, 1, math.inf])]
    [18.0, 14.5, 12.0]
    """
    f, u = _surfaces(reference, marker)
    rates, step = _grid(f.ndim, spacing, step)
    stops = ascending("times", [checked("time", time, bound) for time in times])
    at_rest = _AT_REST * float(np.ptp(u) * step * rates.sum()) if u.size else 0.0
    goal, now, after = _as_volume(f), _as_volume(u), _as_volume(np.empty_like(u))
    clock, scales = 0.0, []
    for stop in stops:
        while clock < stop:
            dt = min(step, stop - clock)
            moving = leveling_step(now, goal, after, rates, float(dt), at_rest)
            now, after = after, now
            clock = math.inf if dt == step and not moving else min(clock + step, stop)
        scales.append(now.reshape(f.shape).copy())
    return scales


def volume(array: ArrayLike) -> float:
    """`∫u`, the energy that `dilate` raises and `erode` lowers. Maragos, equation 9.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.

    Returns:
        The sum of the samples.

    >>> volume([1, 2, 3])
    6.0
    """
    return float(_surface(array, "the array").sum())


def distance(reference: ArrayLike, array: ArrayLike) -> float:
    """`∫|u − f|`, the energy that `level` lowers. Maragos, equation 32.

    Args:
        reference: The image `f`.
        array: The image `u`, shaped like the reference.

    Returns:
        The sum of the absolute differences.

    >>> distance([1, 2, 3], [2, 2, 2])
    2.0
    """
    f, u = _surfaces(reference, array, "the array")
    return float(np.abs(u - f).sum())


def _surface(array: ArrayLike, name: str) -> Array:
    """A float64 copy. Values so large that their gradient would overflow are refused."""
    given = np.asarray(array)
    samples = given if given.dtype.kind in "iu" else as_samples(given, name)
    surface = samples.astype(np.float64, order="C")
    if (huge := np.abs(surface) > 1e150).any():
        place = first_true(huge)
        raise InputError(
            f"{name} holds {surface[place]} at {place}, too large to take a gradient of; clip it"
        )
    return surface


def _surfaces(
    reference: ArrayLike, other: ArrayLike, name: str = "the marker"
) -> tuple[Array, Array]:
    return reference_and_marker(_surface(reference, "the reference"), _surface(other, name), name)


def _as_volume(array: Array) -> Array:
    return array[(None,) * (3 - array.ndim)]


def _grid(ndim: int, spacing: Spacing, step: float | None) -> tuple[Array, float]:
    """One over the spacing along z, y and x, and a stable time step."""
    lengths = sizes_along("spacing", spacing, number, ndim)
    if not all(lengths):
        raise InputError(f"spacing must be above 0, not {spacing!r}")
    rates = np.array([0.0] * (3 - ndim) + [1 / length for length in lengths])
    stable = float(0.5 / rates.sum())
    if step is not None and not 0 < checked("step", step, number) <= stable:
        raise InputError(
            f"step must be above 0 and, to be stable, at most {stable:.6g}, not {step}"
        )
    return rates, step or stable
