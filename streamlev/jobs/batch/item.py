"""One file of a batch: whether it needs doing, and doing it."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from streamlev.errors import InputError, StreamlevError, explain
from streamlev.jobs.batch.job_file import Job
from streamlev.jobs.batch.listing import Pair
from streamlev.jobs.batch.records import Json, Record
from streamlev.jobs.batch.report import Outcome, Status
from streamlev.jobs.summary import Summary
from streamlev.media.claims import BusyError
from streamlev.media.fingerprint import fingerprint
from streamlev.media.locations import is_url
from streamlev.media.output import before_publishing
from streamlev.media.stack.registry import source_format, target_format
from streamlev.progress import Progress
from streamlev.recipe import Recipe
from streamlev.resources import Resources


@dataclass(frozen=True)
class _Assessment:
    wanted: Json
    """The inputs and settings that the output should have been made from."""
    ours: Json | None
    """The record's entry for the output that is there, if a job wrote it."""
    reason: str | None
    """Why the output must be made, or None if it is up to date."""


def recipe_for(job: Job, pair: Pair) -> Recipe:
    return job.recipe.for_stack() if pair.is_stack else job.recipe.for_video()


def simplifier(is_stack: bool) -> Callable[..., Summary]:
    """Imported on demand, so that a run with nothing to do is quick."""
    if is_stack:
        from streamlev.jobs.stack.simplify import simplify_stack

        return simplify_stack
    from streamlev.jobs.video.simplify import simplify_video

    return simplify_video


def assess(job: Job, pair: Pair) -> Outcome:
    """What a run would do with this file. Nothing is written."""
    try:
        return _pending(pair, _assess(job, pair))
    except Exception as error:
        return _failure(pair, error)


def process(job: Job, pair: Pair, resources: Resources, progress: Progress) -> Outcome:
    """Bring one output up to date. Whatever is wrong with a file, the batch goes on."""
    try:
        with Record(pair.target).claimed():
            # Another run may have made it since the plan was drawn up.
            found = _assess(job, pair)
            if found.reason is None:
                return _pending(pair, found)
            summary = _make(job, pair, found, resources, progress)
    except BusyError:
        return Outcome(pair.source, pair.target, Status.BUSY, "another run is writing it")
    except Exception as error:
        return _failure(pair, error)
    return Outcome(pair.source, pair.target, Status.DONE, summary=summary)


def _assess(job: Job, pair: Pair) -> _Assessment:
    if pair.is_stack:
        target_format(pair.target)
    wanted = {"inputs": [*map(fingerprint, _files_read(job, pair))], **_settings(job, pair)}
    record = Record(pair.target)
    if not record.output_exists():
        return _Assessment(wanted, None, "new")
    ours = record.vouches()
    if ours is None:
        if not job.overwrite:
            _refuse_to_replace(pair.target)
        return _Assessment(wanted, None, "replaces what is there")
    changed = [name for name, value in wanted.items() if ours.get(name) != value]
    return _Assessment(wanted, ours, f"{' and '.join(changed)} changed" if changed else None)


def _refuse_to_replace(target: str) -> None:
    if not is_url(target):
        raise InputError(
            f"{target} exists, and is not as a job left it; move it, or give --overwrite"
        )
    from streamlev.jobs.stack.destination import Destination

    # In an object store, it may be the part of a stack that a killed run left. That can go.
    Destination(target, [], overwrite=False).check()


def _files_read(job: Job, pair: Pair) -> list[str]:
    files = [pair.source]
    if pair.is_stack and source_format(pair.source) == "tiff":
        from streamlev.media.stack import open_stack

        # One OME-TIFF may stand for a set of files.
        files = [*open_stack(pair.source, axes=job.stack.axes, series=job.stack.series).files]
    return files + ([job.stack.marker_from] if pair.is_stack and job.stack.marker_from else [])


def _settings(job: Job, pair: Pair) -> Json:
    """As JSON gives them back. Fields without a value are left out, so new ones change nothing."""
    options = (job.stack if pair.is_stack else job.video).given()
    options.pop("marker_from", None)
    settings = {"recipe": recipe_for(job, pair).given(), "options": options}
    stored: Json = json.loads(json.dumps(settings, default=str), parse_constant=str)
    return stored


def _make(
    job: Job, pair: Pair, found: _Assessment, resources: Resources, progress: Progress
) -> Summary:
    record, entry = Record(pair.target), dict(found.wanted)

    # Recorded first, or a kill just after the rename would leave an output that is nobody's.
    def announce(staged: Path) -> None:
        entry["output"] = fingerprint(staged)
        record.save(pair.source, found.ours, entry)

    with before_publishing(announce):
        summary = simplifier(pair.is_stack)(
            pair.source,
            pair.target,
            job.recipe,
            **(job.stack.given() if pair.is_stack else job.video.keywords()),
            resources=resources,
            overwrite=job.overwrite or found.ours is not None,
            progress=progress,
        )
    entry["output"] = entry.get("output") or fingerprint(pair.target)
    record.save(pair.source, entry)
    return summary


def _pending(pair: Pair, found: _Assessment) -> Outcome:
    if found.reason is None:
        return Outcome(pair.source, pair.target, Status.UP_TO_DATE)
    size = sum(about["bytes"] for about in found.wanted["inputs"])
    return Outcome(pair.source, pair.target, Status.TO_DO, found.reason, input_bytes=size)


def _failure(pair: Pair, error: Exception) -> Outcome:
    is_foreseen = isinstance(error, StreamlevError | OSError | MemoryError)
    message = explain(error) if is_foreseen else f"{type(error).__name__}: {error}"
    return Outcome(pair.source, pair.target, Status.FAILED, message)
