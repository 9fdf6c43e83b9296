"""What would a recipe do to this stack? Level a few samples, and show them."""

import math
import os
import shlex
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box
from streamlev.denoising.noise.model import model_at
from streamlev.jobs.compare.stack_bias import light_kept
from streamlev.jobs.compare.stack_estimate import estimate_job
from streamlev.jobs.compare.stack_findings import channel_findings, judge_stack
from streamlev.jobs.compare.stack_samples import (
    LeveledBlock,
    SampleLeveler,
    plane_axes,
    side_boxes,
    slice_boxes,
)
from streamlev.jobs.stack.inputs import figures, open_matching
from streamlev.jobs.stack.job import StackJob
from streamlev.jobs.stack.masks import reference_of
from streamlev.jobs.summary import Summary
from streamlev.media.stack import Stack, open_labelled
from streamlev.media.stack.model import Extra
from streamlev.progress import Progress, silent
from streamlev.report.preview import is_measured
from streamlev.report.stack_page import Cut, write_stack_page
from streamlev.report.templating import check_page_name
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions
from streamlev.storage.destination import staged_output

# A stack of at most this many voxels is leveled whole, so its scores are exact.
WHOLE_SAMPLES = 1 << 24
# Seconds for all channels together. A sample that would overrun is skipped, unless it is the first.
SECONDS = 25
_MOST_CHANNELS = 6
_OUTPUT = "OUT.zarr"


def compare_stack(
    source: str,
    report: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    options: StackOptions | None = None,
    truth: str | None = None,
    marker_from: str | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Try a recipe, by default the `denoise` preset, and write the HTML page `report`."""
    began = time.monotonic()
    recipe, options = _or_denoise(Recipe.or_default(recipe)), StackOptions.or_default(options)
    resources = Resources.or_default(resources)
    check_page_name(report)
    stack = open_labelled(source, **options.for_opening())
    true_stack = None if truth is None else open_matching(truth, stack, "truth")
    job = StackJob.of(stack, options, recipe, marker_from, resources.chunks)
    job.require_local_marker()
    inputs = [*job.files, *(true_stack.files if true_stack else ())]

    with staged_output(report, sources=inputs, overwrite=overwrite) as path:
        leveler = SampleLeveler(job, reference_of(true_stack) if true_stack else None)
        channels, cuts, sampled = _try_channels(leveler, progress)
        verdict, reason = judge_stack(channels)
        details = {
            "source": source,
            "report": os.fspath(report),
            "verdict": verdict,
            "reason": reason,
            **figures(job.stack),
            **job.findings(stack.axes),
            "channels": channels,
            "sampled": sampled,
            "estimate": estimate_job(leveler, resources),
            "command": _command(source, recipe.given() | options.given(), marker_from),
        }
        warnings = job.warnings
        if (count := len(_channels(stack))) > len(channels):
            warnings.append(f"only the first {len(channels)} of {count} channels were tried")
        summary = Summary(job.resolved_recipe(), time.monotonic() - began, tuple(warnings), details)
        write_stack_page(path, summary.as_dict(), cuts, is_inverted=Extra.INVERTED in stack.extras)
    return summary


def _or_denoise(recipe: Recipe) -> Recipe:
    """The `denoise` preset, unless the recipe has another or chooses its own marker."""
    is_chosen = recipe.preset or recipe.marker or recipe.sigma is not None
    return recipe if is_chosen else replace(recipe, preset="denoise")


def _channels(stack: Stack) -> list[dict[str, int]]:
    """Each channel's index along C, and along the components of a colour pixel."""
    sizes = {letter: size for letter, size in stack.sizes.items() if letter in "CS"}
    return [dict(zip(sizes, index, strict=True)) for index in np.ndindex(*sizes.values())]


def _channel_name(stack: Stack, channel: Mapping[str, int]) -> str:
    names = []
    if stack.sizes.get("C", 1) > 1 or "S" not in channel:
        number = channel.get("C", 0)
        names += [f"Channel {number}", *stack.channel_names[number : number + 1]]
    if "S" in channel:
        is_rgb = stack.sizes["S"] in (3, 4) and Extra.COLOR_MODEL not in stack.extras
        colors = dict(enumerate(("Red", "Green", "Blue") * is_rgb))
        names.append(colors.get(channel["S"], f"Sample {channel['S']}"))
    return ", ".join(filter(None, names))


def _try_channels(
    leveler: SampleLeveler, progress: Progress
) -> tuple[list[dict[str, Any]], list[list[Cut]], int]:
    """Each channel's figures and its views, and how many voxels the figures come from."""
    job = leveler.job
    channels = _channels(job.stack)[:_MOST_CHANNELS]
    noise, rule = job.noise, job.volume.rule
    began, sampled = time.monotonic(), 0
    found: list[dict[str, Any]] = []
    cuts = []
    for number, channel in enumerate(channels):
        if found and time.monotonic() > began + SECONDS:
            break
        progress("comparing", number, len(channels), "channels")
        deadline = began + SECONDS * (number + 1) / len(channels)
        views, blocks = _try_channel(leveler, channel, deadline)
        cuts.append([_cut(job.stack, *view) for view in views])
        judged = [_cut(job.stack, replace(v, before=v.repaired), axes) for v, axes in views]
        corner = blocks[0].box
        model = model_at(noise, [side.start for side in corner])
        found.append(
            {
                "name": _channel_name(job.stack, channel),
                **channel_findings(judged, blocks, model, job.axes),
                "slope": float(np.max(rule.within(corner).slope)),
                "bias": light_kept(leveler, views[0][0].box, model),
                "views": [{"axes": cut.axes, **cut.place} for cut in cuts[-1]],
            }
        )
        sampled += sum(block.before.size for block in blocks)
    return found, cuts, sampled


def _try_channel(
    leveler: SampleLeveler, channel: Mapping[str, int], deadline: float
) -> tuple[list[tuple[LeveledBlock, str]], list[LeveledBlock]]:
    """The views with the letters of their rows and columns, and the blocks that were leveled."""
    stack = leveler.job.stack
    drawn, (middle, *others) = plane_axes(stack), slice_boxes(stack, channel)
    blocks, view_of = [], leveler.level
    if math.prod(stack.array.shape) <= WHOLE_SAMPLES:
        sides = zip(stack.sizes.items(), middle, strict=True)
        box = tuple(side if letter in channel else slice(0, size) for (letter, size), side in sides)
        blocks = [leveler.level(box)]
        view_of, deadline = blocks[0].part, math.inf

    def has_time_for(box: Box) -> bool:
        return time.monotonic() + leveler.seconds_for(box) < deadline

    views = [(view_of(middle), drawn)]
    deep = [axis for axis in leveler.job.axes if stack.axes[axis] not in drawn]
    if deep and stack.array.shape[deep[0]] > 1:
        boxes = side_boxes(stack, middle, deep[0], _busiest_row(_cut(stack, *views[0]).after))
        if side := next(filter(has_time_for, boxes), None):
            views.append((view_of(side), stack.axes[deep[0]] + drawn[-1]))
    views += [(view_of(box), drawn) for box in others if has_time_for(box)]
    return views, blocks or [block for block, _ in views]


def _busiest_row(plane: Array) -> int:
    return int(np.where(is_measured(plane), plane, 0).std(axis=1).argmax())


def _cut(stack: Stack, block: LeveledBlock, letters: str) -> Cut:
    """The block as a plane whose rows and columns run along `letters`."""
    axes = [stack.axes.index(letter) for letter in letters]

    def plane(values: Array) -> Array:
        moved = np.moveaxis(values, axes, range(-len(axes), 0))
        return moved.reshape(-1, moved.shape[-1]).astype(np.float64)

    sides = zip(stack.sizes.items(), block.box, strict=True)
    place = {
        letter.lower(): side.start
        for (letter, size), side in sides
        if letter not in "CS" and side != slice(0, size)
    }
    spacing = stack.relative_spacing(axes)
    truth = None if block.truth is None else plane(block.truth)
    aspect = spacing[0] / spacing[-1]
    return Cut(letters[::-1], place, plane(block.before), plane(block.after), truth, aspect)


def _command(source: str, given: Mapping[str, Any], marker_from: str | None) -> str:
    """The `stack` command that runs what was tried, quoted for a POSIX shell."""
    words = ["streamlev", "stack", f"./{source}" if source.startswith("-") else source, _OUTPUT]
    for name, value in {**given, "marker_from": marker_from}.items():
        if value is not None:
            words.append(f"--{name.replace('_', '-')}")
            items = value if isinstance(value, tuple) else [value]
            words += [",".join(map(str, items))] * (value is not True)
    return shlex.join(words)
