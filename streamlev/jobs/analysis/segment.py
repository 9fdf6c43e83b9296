"""Label the regions of a stack, and draw them over it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.jobs.analysis.in_memory import WholeStack, picture_name, placeholder
from streamlev.jobs.analysis.options import SegmentOptions
from streamlev.jobs.analysis.regions import find_regions
from streamlev.jobs.summary import Summary
from streamlev.media.stack import plan_writer, write_stack
from streamlev.progress import Progress, silent
from streamlev.report.preview import Viewer, contact_sheet, outlined
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions

# Bytes a sample of one volume, while its regions are found.
_WATERSHED_BYTES = 150
# Bytes a sample for the grey copy, the labels in two types, and the writer's copy.
_LABEL_BYTES = 20
_SMALLEST_OVERLAY, _LARGEST_OVERLAY = 768, 2048


def write_segments(
    source: str,
    target: str,
    recipe: Recipe,
    options: SegmentOptions,
    *,
    stack_options: StackOptions,
    resources: Resources,
    overlay: str | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Label the regions of each channel at each time, counting from 1 in each."""
    if options.method == "zones" and options.contrast is not None:
        raise InputError("--contrast is for --method toggle; zones are chosen by --min-size")
    whole = WholeStack(source, recipe.for_stack(), stack_options)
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
            labels[index], settings = find_regions(grey[index], recipe, options, whole.spacing)
            found.append({**settings, "regions": int(labels[index].max())})
        narrow = labels.astype(np.promote_types(np.min_scalar_type(labels.max()), np.uint16))
        warnings = write_stack(whole.categories(narrow), staged, name=target)
        _overlay(whole, samples, labels).save(staged_overlay, "PNG")

    regions = sum(volume["regions"] for volume in found)
    if regions == len(volumes):
        warnings.append(
            f"{whole.stack.name}: everything is one region; try a smaller --sigma,"
            f" {'--merge' if found[0]['merge'] else '--tolerance'},"
            f" or {'--min-size' if options.method == 'zones' else '--contrast'}"
        )
    summary = whole.summary(
        warnings, output=target, overlay=overlay, regions=regions, volumes=found
    )
    sigmas = {volume["sigma"] for volume in found}
    sigma = sigmas.pop() if len(sigmas) == 1 else None
    return replace(summary, recipe=replace(summary.recipe, sigma=sigma))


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
