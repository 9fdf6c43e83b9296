"""The regions of one volume: measure its scale, level it, grow seeds by watershed, and merge."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.jobs.analysis.options import SegmentOptions
from streamlev.jobs.arrays.simplify import simplify
from streamlev.morphology.markers.fitted import MarkerContext
from streamlev.morphology.markers.smoothing import gaussian
from streamlev.morphology.toolbox.merging import merge_regions, sharp_blur
from streamlev.morphology.toolbox.object_size import object_size
from streamlev.morphology.toolbox.segmentation import grow_from_zones, segment_by_toggle
from streamlev.report.preview import value_range
from streamlev.settings.recipe import Recipe

# Sigma is this share of `object_size`, and so about a fifth of an object's radius.
_SIGMA_OF_SIZE, _LEAST_SIGMA = 1 / 3.5, 0.8
# As shares of the longest side: the largest sigma, and sigma where no size of object stands out.
_LARGEST_SIGMA, _FALLBACK_SIGMA = 1 / 30, 1 / 100
# As shares of the blurred image's range. The tolerance is this rise over a distance of sigma.
_TOLERANCE, _CONTRAST, _LEAST_STEP = 0.015, 0.15, 0.05
# Larger seeds, as without merging or with a given least size, need a wider tolerance.
_COARSE_TOLERANCE = 0.01
# The smallest seed is a square or cube with a side of sigma. Without merging, each seed becomes a
# region, so the side must rule out noise.
_LEAST_SIDE, _UNMERGED_SIDE = 1.5, 4


def find_regions(
    volume: Array, recipe: Recipe, options: SegmentOptions, spacing: Sequence[float]
) -> tuple[Array, dict[str, Any]]:
    """Labels from 1, and the settings that were used, with those not given measured."""
    unit = _Unit(volume)
    image = unit(volume)
    sigma = recipe.sigma if np.any(recipe.sigma) else _measured_sigma(image, spacing)
    if recipe.for_stack().marker == "gaussian" and recipe.sigma is None:
        recipe = replace(recipe, sigma=sigma)
    sigmas = MarkerContext(volume.ndim, None, spacing).sigmas(sigma or 0)
    span = float(np.ptp(gaussian(image, sigmas)))
    # Without a leveling, flat zones are as small as the image's own.
    zone_sigmas = (0.0,) * volume.ndim if recipe.sigma == 0 else sigmas
    options = _with_defaults(options, span * unit.scale, zone_sigmas, volume.shape)

    # Integers would round away the blur of a dim image, and with it the edges to be measured.
    is_rounded = options.merge and volume.dtype.kind != "f"
    real = np.promote_types(volume.dtype, np.float32)
    leveled = simplify(volume.astype(real) if is_rounded else volume, recipe, spacing=spacing)
    flat = unit(leveled)
    tolerance = max(options.tolerance or 0, recipe.slope or 0)
    shared = {"min_size": options.min_size or 1, "connectivity": recipe.connectivity or 1}
    if options.method == "toggle":
        scale = 1 / tolerance if tolerance else math.inf
        height = options.contrast or 0
        labels = segment_by_toggle(leveled, scale, options.iterations, height, **shared)
    else:
        edges = _as_uint16(sharp_blur(flat, sigmas)) if options.merge else leveled
        labels = grow_from_zones(leveled, edges, slope=tolerance, **shared)
    del leveled
    if options.merge:
        least_step = _LEAST_STEP * (span or 1)
        labels = merge_regions(
            labels, image, flat, sigmas, least_step=least_step, strength=options.merge
        )
    return labels, {"sigma": recipe.sigma, **options.given()}


class _Unit:
    """Maps grey levels to float32 from 0 to 1, clipping hot pixels and no-data values."""

    def __init__(self, volume: Array) -> None:
        low, high = value_range(volume)
        # The range leaves out the rarest values, which may be all of a sparse image's objects.
        margin = 3 * (high - low)
        self._low, self._high = low - margin, high + margin
        self.scale = self._high - self._low

    def __call__(self, volume: Array) -> Array:
        clipped = volume.astype(np.float64).clip(self._low, self._high)
        mapped: Array = ((clipped - self._low) / (self.scale or 1)).astype(np.float32)
        return mapped


def _as_uint16(image: Array) -> Array:
    """The watershed sorts floats, but takes these as they are."""
    return (image * np.iinfo(np.uint16).max).astype(np.uint16)


def _measured_sigma(image: Array, spacing: Sequence[float]) -> float:
    longest = max(size * step for size, step in zip(image.shape, spacing, strict=True))
    size = object_size(image, spacing)
    sigma = _SIGMA_OF_SIZE * size if size else _FALLBACK_SIGMA * longest
    return round(max(min(sigma, _LARGEST_SIGMA * longest), _LEAST_SIGMA), 1)


def _with_defaults(
    options: SegmentOptions, span: float, sigmas: Sequence[float], shape: Sequence[int]
) -> SegmentOptions:
    # A given tolerance or contrast already says which steps are edges.
    merges = options.tolerance is None and options.contrast is None
    merge = int(merges) if options.merge is None else options.merge
    sides = [max(sigma, _LEAST_SIDE) if merge else _UNMERGED_SIDE for sigma in sigmas]
    is_fine = merge and options.min_size is None
    tolerance = _TOLERANCE / max(*sigmas, _LEAST_SIGMA) if is_fine else _COARSE_TOLERANCE
    defaults = {
        "tolerance": tolerance * span,
        "contrast": _CONTRAST * span,
        "min_size": round(math.prod(s for s, size in zip(sides, shape, strict=True) if size > 1)),
        "merge": merge,
    }
    return SegmentOptions.from_mapping(defaults | options.given())
