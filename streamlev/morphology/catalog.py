"""The markers that a recipe can name, and what a chunked job must know of each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.morphology.attributes import area, volume
from streamlev.morphology.contrast import dynamics, lowered, raised
from streamlev.morphology.elements import alternating, closing, growing_radii, opening
from streamlev.morphology.filtering import sizes_along
from streamlev.morphology.smoothing import gaussian, gaussian_reach, median, median_box_size
from streamlev.options import number, whole
from streamlev.recipe import MARKERS, Recipe

_BY_ELEMENT = {"opening": opening, "closing": closing, "alternating": alternating}
_BY_HEIGHT = {"lowered": lowered, "raised": raised}
WHOLE_MARKERS: dict[str, Callable[..., Array]] = {
    "area": area,
    "volume": volume,
    "dynamics": dynamics,
}


@dataclass(frozen=True)
class LocalMarker:
    """A marker that looks no farther than `reach` along each axis.

    A block with that much halo therefore gives the same bits as the whole array.
    """

    build: Callable[[Array], Array]
    reach: tuple[int, ...]
    copies: int
    """The most arrays like its input that it holds at once."""

    def __call__(self, array: Array) -> Array:
        return self.build(array)

    def working_bytes(self, dtype: np.dtype[Any]) -> int:
        """The most bytes a voxel that a call allocates, its result included."""
        return self.copies * np.dtype(dtype).itemsize


def local_marker(
    recipe: Recipe,
    ndim: int,
    axes: Sequence[int] | None,
    spacing: Sequence[float] | None = None,
    *,
    level_scale: int = 1,
) -> LocalMarker:
    """The marker of a resolved recipe, for arrays of `ndim` axes that are leveled over `axes`.

    `spacing` has one entry for each of `axes`; one sigma or radius then counts voxels of the finest
    of them. `level_scale` multiplies `height`.
    """
    name = str(recipe.marker)
    if name in _BY_HEIGHT:
        build = partial(_BY_HEIGHT[name], height=(recipe.height or 0) * level_scale)
        return LocalMarker(build, (0,) * ndim, copies=3)
    if name == "gaussian":
        sigma = _in_voxels(recipe.sigma, spacing, float)
        reach = map(gaussian_reach, sizes_along("sigma", sigma, number, ndim, axes))
        return LocalMarker(partial(gaussian, sigma=sigma, axes=axes), tuple(reach), copies=5)
    if name != "median" and name not in _BY_ELEMENT:
        raise _not_local(name)

    radius = _in_voxels(recipe.radius, spacing, lambda size: math.floor(size + 0.5))
    radii = sizes_along("radius", radius, whole(0), ndim, axes)
    if name == "median":
        median_box_size(radii)
        return LocalMarker(partial(median, radius=radius, axes=axes), radii, copies=3)
    # An opening or a closing is two passes of the element; a stage of `alternating` is four.
    passes = 4 * growing_radii(radii) if name == "alternating" else [radii, radii]
    element = recipe.element or "box"
    build = partial(_BY_ELEMENT[name], radius=radius, element=element, axes=axes)
    copies = 9 if element == "box" else 13
    return LocalMarker(build, tuple(map(sum, zip(*passes, strict=True))), copies)


def whole_marker(
    array: Array, recipe: Recipe, axes: Sequence[int] | None, spacing: Sequence[float] | None = None
) -> Array:
    """The marker of a resolved recipe, for an array that is all in memory."""
    name = str(recipe.marker)
    if name not in WHOLE_MARKERS:
        return local_marker(recipe, array.ndim, axes, spacing)(array)
    sizes = {field: getattr(recipe, field) for field in MARKERS[name]}
    return WHOLE_MARKERS[name](array, **sizes, connectivity=recipe.connectivity, axes=axes)


def _in_voxels(size: Any, spacing: Sequence[float] | None, convert: Callable[[float], Any]) -> Any:
    """One size as the same length along every axis. Sizes given for each axis stay as they are."""
    if isinstance(size, Sequence) or spacing is None or not all(0 < s < math.inf for s in spacing):
        return size
    return tuple(convert(size * (min(spacing) / step)) for step in spacing)


def _not_local(name: str) -> InputError:
    if name in WHOLE_MARKERS:
        return InputError(
            f"the {name} marker needs the whole array at once; use it with streamlev scales,"
            " streamlev segment or streamlev.simplify, or choose a local marker such as alternating"
        )
    return InputError(f"the {name} marker is for video; choose another, such as gaussian or median")
