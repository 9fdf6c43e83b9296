"""`audit`: open both stacks, score them a box at a time, and write the map and the page."""

import math
import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box
from streamlev.denoising.noise.robust import significant
from streamlev.engine.memory import given_chunks, require_memory, task_budget
from streamlev.engine.runners.runner import open_runner
from streamlev.errors import InputError
from streamlev.grid import Grid, grow
from streamlev.jobs.arrays.files import copy_stack
from streamlev.jobs.arrays.messages import errors_with_keywords
from streamlev.jobs.audit.findings import Audit, Cells, Finding
from streamlev.jobs.audit.pair import AuditedPair
from streamlev.jobs.stack.job import is_read_from_files
from streamlev.jobs.stack.output import Output
from streamlev.media.stack import Stack, open_labelled, plan_writer
from streamlev.media.stack.collection import open_members
from streamlev.media.stack.formats.dask_arrays import as_dask
from streamlev.media.stack.open import open_as_stored
from streamlev.progress import Progress, silent
from streamlev.report.audit_page import SHOWN, CloseUp, write_audit_page
from streamlev.report.templating import check_page_name
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ALL_SERIES, ShapeLike, StackOptions
from streamlev.storage.destination import Destination, staged_output

_LIMIT_SIGMAS = (1.0, 2.0, 4.0)
_LEAST_VIEW, _MOST_VIEW = 32, 128
"""How far a close-up reaches from its finding."""
_PARTS_KEPT = 64


def audit(
    source: Any,
    result: Any,
    *,
    axes: str | None = None,
    series: int | str | None = None,
    across_time: bool = False,
    pattern: str | None = None,
    shape: ShapeLike | None = None,
    map: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Audit:
    """Find where any denoiser's `result` differs from `source` by more than its noise explains.

    A result in other units is fitted first. One that is shifted, flipped or transposed is an error.

    Args:
        source: The raw data: a path or an array, as `simplify_stack` takes it.
        result: What a denoiser made of it, likewise.
        axes: What each axis of `source` is, such as `"CZYX"`.
        series: The number or name of one of the source's images.
        across_time: Let windows span time too, instead of testing each time point alone.
        pattern: How the files in a folder are named, such as `"P{P}_T{T}.tif"`.
        shape: The axes that a run of pages splits into, slowest first, such as `"T=5,Z=3,C=2"`.
        map: Where to write the scores, as a float32 stack.
        report: Where to write an HTML page that shows the strongest findings.
        resources: The memory, workers and cluster to use.
        overwrite: Whether an existing map or report may be replaced.
        progress: Called with `(stage, done, total, unit)` as the work advances.

    Returns:
        The findings, the scores, and the faintest spots that would have been found.

    >>> raw = np.random.default_rng(0).normal(100, 10, (128, 128))
    >>> result = np.full(raw.shape, 100.0)
    >>> result[40:47, 60:67] += 30
    >>> [(each.position, each.score > 0) for each in audit(raw, result).findings]
    [((43, 63), True)]
    """
    with errors_with_keywords():
        options = StackOptions(
            axes=axes, series=series, across_time=across_time or None, pattern=pattern, shape=shape
        )
        resources = Resources.or_default(resources)
        return audit_stack(source, result, options, map, report, resources, overwrite, progress)


def audit_stack(
    source: Any,
    result: Any,
    options: StackOptions,
    map_name: str | os.PathLike[str] | None,
    report: str | os.PathLike[str] | None,
    resources: Resources,
    overwrite: bool,
    progress: Progress,
) -> Audit:
    raw, stored = _open(source, result, options)
    files = (*raw.files, *stored.files)
    with ExitStack() as outputs:
        if report is not None:
            check_page_name(report)
            page = outputs.enter_context(staged_output(report, sources=files, overwrite=overwrite))
        if map_name is not None:
            (destination := Destination(os.fspath(map_name), files, overwrite)).check()
        pair = AuditedPair.of(raw, stored, options)
        if map_name is not None:
            plan_writer(_map_of(pair), destination.name)  # Refuses a format before the work.
        pair, found = _scan(pair, resources, progress)
        if map_name is not None:
            output = Output(destination, destination.name, None, resources)
            written = copy_stack(_map_of(pair), output, progress)
            found = replace(found, warnings=(*found.warnings, *written.warnings))
        if report is not None:
            summary = found.as_dict() | {"source": raw.name, "result": stored.name}
            write_audit_page(page, summary, [_close_up(pair, f) for f in found.findings[:SHOWN]])
    return found


def _open(source: Any, result: Any, options: StackOptions) -> tuple[Stack, Stack]:
    if options.series == ALL_SERIES:
        raise InputError("an audit takes one image at a time; give --series a number or a name")
    raw = open_labelled(source, **options.for_opening())
    count, members = open_members(result)
    return raw, next(members) if count == 1 else open_as_stored(result, options.series)


def _scan(pair: AuditedPair, resources: Resources, progress: Progress) -> tuple[AuditedPair, Audit]:
    """The pair with the chunks that were chosen, and what was found in them."""
    scorer, cells, raw = pair.scorer, Cells(pair.scorer), pair.stacks[0]
    rows: list[Array] = []
    spikes = striped = 0
    with open_runner(resources) as runner:
        for stack in filter(is_read_from_files, pair.stacks):
            runner.check_sees(stack.files[0])
        if given := given_chunks(resources, pair.shape, tuple(sorted(scorer.order))):
            pair = replace(pair, chunks=given)
        else:
            pair = pair.within_budget(task_budget(resources, runner), runner.workers)
        require_memory(pair.computing_bytes, resources, runner, "auditing these stacks")
        grid = Grid(pair.shape, pair.chunks)
        progress("auditing", 0, len(grid), "chunks")
        results = runner.map(partial(_scan_box, pair, cells), grid.boxes())
        for done, (_, (more, in_spikes, in_stripes)) in enumerate(results, 1):
            rows, spikes, striped = rows + more, spikes + in_spikes, striped + in_stripes
            rows = cells.merged(rows) if len(rows) > _PARTS_KEPT else rows
            progress("auditing", done, len(grid), "chunks")
    scores = as_dask(_map_of(pair), pair.chunks, "audit")
    about = scorer.threshold, raw.axes, _channels(pair), spikes, striped, _warnings(pair)
    return pair, Audit(cells.findings(rows), *about, scores)


def _scan_box(pair: AuditedPair, cells: Cells, box: Box) -> tuple[list[Array], int, int]:
    rows, spikes, striped = [], 0, 0
    for part, scored in pair.scored(box):
        rows += cells.rows(scored, part)
        spikes, striped = spikes + scored.spikes, striped + scored.striped
    return cells.merged(rows), spikes, striped


def _channels(pair: AuditedPair) -> tuple[dict[str, Any], ...]:
    channels, threshold = [], pair.scorer.threshold
    for yardstick, units in zip(pair.scorer.yardsticks, pair.units, strict=True):
        noise = yardstick.model.deviation if yardstick else 0
        limits = [
            {"sigma": s, "height": significant(noise * yardstick.faintest_spot(s, threshold), 3)}
            for s in _LIMIT_SIGMAS
            if yardstick
        ]
        channels.append({"noise": noise, **vars(units), "limits": limits})
    return tuple(channels)


def _warnings(pair: AuditedPair) -> tuple[str, ...]:
    raw = pair.stacks[0]
    warnings = list(raw.warnings)
    for number, yardstick in enumerate(pair.scorer.yardsticks):
        name = raw.name + f", channel {number}," * (math.prod(pair.scorer.channels) > 1)
        if not yardstick:
            warnings.append(f"{name} has no noise to measure, and was not audited")
        elif yardstick.model.leaves_grain:
            warnings.append(f"{name} has noise too coarse to tell from texture, so both count")
    return tuple(warnings)


def _map_of(pair: AuditedPair) -> Stack:
    """The scores, with the raw data's spacing and position."""
    raw = pair.stacks[0]
    like = raw.derived(np.broadcast_to(np.float32(0), pair.shape))
    files = (*raw.files, *pair.stacks[1].files)
    array = pair if pair.chunks else like.array
    return replace(like, array=array, files=files, opened_with=None)


def _close_up(pair: AuditedPair, finding: Finding) -> CloseUp:
    """The plane through a finding."""
    scorer = pair.scorer
    spans = [finding.size[axis] for axis in scorer.order[-2:]]
    reach = min(max(*spans, _LEAST_VIEW), _MOST_VIEW)
    voxel = tuple(slice(index, index + 1) for index in finding.position)
    box = grow(voxel, scorer.on_axes((0, reach, reach), 0), pair.shape)
    raw, result, scores = (scorer.as_volume(view)[0] for view in pair.views(box))
    row, column = [0, *(finding.position[a] - box[a].start for a in scorer.order)][-2:]
    return CloseUp(raw, result, scores, row, column)
