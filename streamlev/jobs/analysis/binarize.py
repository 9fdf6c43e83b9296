"""A stack in black and white, by the toggle's local threshold."""

import math

import numpy as np

from streamlev.arrays import Array
from streamlev.jobs.analysis.in_memory import WholeStack, placeholder
from streamlev.jobs.analysis.options import BinarizeOptions
from streamlev.jobs.summary import Summary
from streamlev.media.stack import plan_writer, write_stack
from streamlev.morphology.support.filtering import complement
from streamlev.morphology.toolbox.toggle import binarize
from streamlev.progress import Progress, silent
from streamlev.report.preview import value_range
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions

# Bytes a sample that the toggle allocates.
_TOGGLE_BYTES = 60
# Bytes a sample for the grey copy, the result, and the writer's copy of it.
_MASK_BYTES = 12
# The default 1/sigma: this many standard deviations of the noise, within these shares of the range.
_DEVIATIONS, _LEAST_STEP, _MOST_STEP = 7, 0.05, 0.25
# An image whose range is under this many standard deviations of its noise is blank.
_BLANK = 9
# In Gaussian noise, the smallest 75% of the steps between neighbours average 0.728 deviations.
_QUIET_SHARE, _QUIET_MEAN = 0.75, 0.728


def write_binary(
    source: str,
    target: str,
    options: BinarizeOptions,
    *,
    stack_options: StackOptions,
    resources: Resources,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Write 0 and 255 as uint8. Each channel is thresholded alone at each time."""
    whole = WholeStack(source, Recipe(), stack_options)
    working = _TOGGLE_BYTES * whole.volume_samples + _MASK_BYTES * math.prod(whole.grey_shape)
    whole.require_memory(working, resources, "binarize")
    plan_writer(whole.categories(placeholder(whole.grey_shape, np.uint8)), target)

    with whole.staged(target, overwrite) as staged:
        grey, volumes = whole.grey(whole.read()), whole.volumes()
        binary = np.empty(grey.shape, np.uint8)
        sigmas: list[float] = []
        for index in volumes:
            progress("binarizing", len(sigmas), len(volumes), "volumes")
            volume = complement(grey[index]) if options.bright else grey[index]
            sigmas.append(suggest_sigma(volume) if options.sigma is None else options.sigma)
            background = binarize(volume, sigmas[-1], options.iterations)
            binary[index] = ~background if options.bright else background
        binary *= 255
        warnings = write_stack(whole.categories(binary), staged, name=target)

    if whole.letters == whole.grey_axes == "ZYX" and "Z" not in whole.stack.spacing:
        pages = whole.stack.axes.replace("Z", "P")
        warnings.append(f"{whole.stack.name}: taken as a volume; for pages, give --axes {pages}")
    black = 1 - np.count_nonzero(binary) / binary.size
    return whole.summary(
        warnings, output=target, sigmas=sigmas, iterations=options.iterations, black=black
    )


def suggest_sigma(volume: Array) -> float:
    """The largest sigma at which the toggle treats noise and uneven light as background."""
    low, high = value_range(volume)
    if low == high:
        return 1
    rows = volume.reshape(-1, volume.shape[-1]).astype(np.float64).clip(low, high)
    steps = np.abs(np.diff(rows)).ravel()
    # The large steps are edges. Unlike a median, a mean detects noise of under one grey level.
    quiet = int(_QUIET_SHARE * steps.size)
    noise = float(np.partition(steps, quiet)[:quiet].mean()) / _QUIET_MEAN if quiet else 0
    step, span = _DEVIATIONS * noise, high - low
    if span > _BLANK * noise:
        step = min(max(step, _LEAST_STEP * span), _MOST_STEP * span)
    return 1 / step
