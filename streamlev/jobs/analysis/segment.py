"""Regions of a stack: level it, seed it, and grow the seeds by watershed."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.jobs.analysis.in_memory import WholeStack, picture_name, placeholder
from streamlev.jobs.analysis.options import Seeding
from streamlev.jobs.array import simplify
from streamlev.jobs.summary import Summary
from streamlev.media.stack import plan_writer, save_stack
from streamlev.morphology.toolbox.segmentation import segment_by_toggle, segment_by_zones
from streamlev.progress import Progress, silent
from streamlev.recipe import Recipe
from streamlev.report.preview import Viewer, contact_sheet, outlined, value_range
from streamlev.resources import Resources

# Seeds need larger flat zones than the default marker of a stack makes.
_SIGMA = 4
_TOLERANCE, _CONTRAST = 0.01, 0.15
# The least seed is as large as a square or a cube with this side.
_SEED_SIDE = 4
_WATERSHED_BYTES = 130
# The grey copy, and the labels in two types and as they are written.
_LABEL_BYTES = 20
_SMALLEST_OVERLAY, _LARGEST_OVERLAY = 768, 2048


def write_segments(
    source: str,
    target: str,
    recipe: Recipe,
    seeding: Seeding,
    *,
    resources: Resources,
    overlay: str | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    **reading: Any,
) -> Summary:
    """Label the regions of each channel at each time, counting from 1 in each."""
    if seeding.method == "zones" and seeding.contrast is not None:
        raise InputError("--contrast is for --method toggle; zones are chosen by --min-size")
    if recipe.for_stack().marker == "gaussian" and recipe.sigma is None:
        recipe = replace(recipe, sigma=_SIGMA)
    whole = WholeStack(source, recipe.for_stack(), **reading)
    working = max(whole.marker_bytes(whole.recipe), _WATERSHED_BYTES) * whole.volume_samples
    whole.require_memory(working + _LABEL_BYTES * math.prod(whole.grey_shape), resources, "segment")
    plan_writer(whole.categories(placeholder(whole.grey_shape, np.uint16)), target)
    overlay = picture_name(target, overlay, "overlay")

    with (
        whole.staged(overlay, overwrite) as staged_overlay,
        whole.staged(target, overwrite) as staged,
    ):
        samples = whole.read()
        grey, volumes = whole.grey(samples), whole.volumes()
        labels = np.empty(grey.shape, np.uint32)
        found: list[dict[str, Any]] = []
        for index in volumes:
            progress("segmenting", len(found), len(volumes), "volumes")
            settled = _with_defaults(seeding, grey[index])
            labels[index] = _segment(grey[index], whole, settled)
            found.append({**settled.given(), "regions": int(labels[index].max())})
        narrow = labels.astype(np.promote_types(np.min_scalar_type(labels.max()), np.uint16))
        warnings = save_stack(whole.categories(narrow), staged, name=target)
        _overlay(whole, samples, labels).save(staged_overlay, "PNG")

    regions = sum(volume["regions"] for volume in found)
    if regions == len(volumes):
        warnings.append(
            f"{whole.stack.name}: everything is one region; try a smaller --tolerance, --sigma,"
            f" or {'--min-size' if seeding.method == 'zones' else '--contrast'}"
        )
    return whole.summary(warnings, output=target, overlay=overlay, regions=regions, volumes=found)


def _with_defaults(seeding: Seeding, volume: Array) -> Seeding:
    low, high = value_range(volume)
    defaults = {
        "tolerance": _TOLERANCE * (high - low),
        "contrast": _CONTRAST * (high - low),
        "min_size": _SEED_SIDE ** sum(size > 1 for size in volume.shape),
    }
    return Seeding.from_mapping(defaults | seeding.given())


def _segment(volume: Array, whole: WholeStack, seeding: Seeding) -> Array:
    leveled = simplify(volume, whole.recipe, spacing=whole.spacing)
    tolerance = max(seeding.tolerance or 0, whole.recipe.slope or 0)
    shared = {"min_size": seeding.min_size or 1, "connectivity": whole.recipe.connectivity or 1}
    if seeding.method == "zones":
        return segment_by_zones(leveled, slope=tolerance, **shared)
    sigma = 1 / tolerance if tolerance else math.inf
    return segment_by_toggle(leveled, sigma, seeding.iterations, seeding.contrast or 0, **shared)


def _overlay(whole: WholeStack, samples: Array, labels: Array) -> Image.Image:
    longest = max(whole.stack.sizes.get(letter, 1) for letter in "YX")
    # A whole zoom keeps the pixels even.
    viewer = Viewer(whole.stack, min(longest * -(-_SMALLEST_OVERLAY // longest), _LARGEST_OVERLAY))
    planes = viewer.planes(labels, whole.grey_axes)
    drawn = list(map(outlined, viewer.pictures(samples, samples), planes))
    if len(drawn) == 1:
        return drawn[0]
    captions = [f"{caption}regions" for caption in viewer.captions]
    return contact_sheet(list(zip(captions, drawn, strict=True)), columns=2)
