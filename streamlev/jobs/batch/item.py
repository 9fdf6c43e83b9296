"""One file of a batch: whether it needs doing, and doing it."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from streamlev.errors import InputError, StreamlevError, explain
from streamlev.jobs.batch.job_file import Job
from streamlev.jobs.batch.listing import Pair
from streamlev.jobs.batch.records import Record
from streamlev.jobs.batch.report import Outcome, Status
from streamlev.jobs.summary import Summary
from streamlev.media.stack.parse_cache import ParseCache
from streamlev.media.stack.registry import source_format, target_format
from streamlev.progress import Progress
from streamlev.settings.encoding import Encoding, Excerpt, Goal
from streamlev.settings.limits import MAX_STACK_BYTES
from streamlev.settings.options import inherited
from streamlev.settings.recipe import AUTO, Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ALL_SERIES, StackOptions
from streamlev.storage.claims import BusyError
from streamlev.storage.destination import Destination
from streamlev.storage.fingerprint import fingerprint
from streamlev.storage.identity import Json, changed_parts, job_identity
from streamlev.storage.locations import is_url
from streamlev.storage.remote_output import is_unfinished

if TYPE_CHECKING:
    from streamlev.jobs.stack.series import Parts

# A file in any other format may name further files, as an OME-TIFF or a detached header does.
_SELF_CONTAINED = ("npy", "mrc", "picture")


@dataclass(frozen=True)
class _Assessment:
    wanted: Json
    """The inputs and settings that the output should have been made from."""
    ours: Json | None
    """The record's entry for the output that is there, if a job wrote it."""
    reason: str | None
    """Why the output must be made, or None if it need not be."""
    skipped: str | None = None
    """Why a run with these inputs and settings wrote nothing."""


def recipe_for(job: Job, pair: Pair) -> Recipe:
    if pair.is_stack:
        return job.recipe.for_stack()
    # The auto preset is resolved only by trying the presets on the video.
    return job.recipe if job.recipe.preset == AUTO else job.recipe.for_video()


def assess(job: Job, pair: Pair, *, dry_run: bool) -> Outcome:
    """What a run would do with this file. Only the record of a moved input may be written."""
    try:
        found = _assess(job, pair)
        if found.reason is None and not dry_run:
            _follow_move(pair)
        return _outcome(job, pair, found)
    except Exception as error:
        return _failure(pair, error)


def rehearse(job: Job, pair: Pair, planned: Outcome) -> Outcome:
    """`planned`, or the failure that a run would meet before it levels any of this file."""
    try:
        _rehearse(job, pair)
    except Exception as error:
        return _failure(pair, error)
    return planned


def process(job: Job, pair: Pair, resources: Resources, progress: Progress) -> Outcome:
    """Bring one output up to date. Whatever is wrong with a file, the batch goes on."""
    try:
        with Record(pair.target).claimed():
            # Another run may have made it since the plan was drawn up.
            found = _assess(job, pair)
            if found.reason is None:
                return _outcome(job, pair, found)
            summary, made = _make(job, pair, found, resources, progress)
    except BusyError as error:
        message = str(error).removeprefix(f"{pair.target}: ")
        return Outcome(pair.source, pair.target, Status.BUSY, message)
    except Exception as error:
        return _failure(pair, error)
    outcome = _outcome(job, pair, made)
    return replace(outcome, status=Status.SKIPPED if made.skipped else Status.DONE, summary=summary)


def _assess(job: Job, pair: Pair) -> _Assessment:
    if pair.is_stack:
        target_format(pair.target)
    options = (job.stack if pair.is_stack else job.video).given()
    options.pop("marker_from", None)  # It is among the files.
    wanted = job_identity(_files_read(job, pair), recipe_for(job, pair).given(), options=options)
    record = Record(pair.target)
    for entry in record.skipped_entries():
        if not _changes(job, pair, entry, wanted) and (not pair.copy or Path(pair.copy).exists()):
            return _Assessment(wanted, None, None, str(entry["skipped"]))
    if not record.output_exists() or (is_url(pair.target) and is_unfinished(pair.target)):
        return _Assessment(wanted, None, "new")
    ours = record.current_entry()
    if ours is None:
        problem = "exists, and is not as a job left it"
    elif ours["inputs"][0] != wanted["inputs"][0] and record.has_other_source(pair.source):
        problem = f"was made from another input, {record.source()}"
    else:
        changed = _changes(job, pair, ours, wanted)
        return _Assessment(wanted, ours, f"{' and '.join(changed)} changed" if changed else None)
    if not job.overwrite:
        raise InputError(f"{pair.target} {problem}; move it, or give --overwrite")
    return _Assessment(wanted, ours, "replaces what is there")


def _changes(job: Job, pair: Pair, stored: Json, wanted: Json) -> list[str]:
    """A setting that is newer than the record, and that the job leaves alone, is no change."""
    table = job.stack if pair.is_stack else job.video
    defaults = type(table)().given()
    chosen = {
        "recipe": job.recipe.given().keys(),
        "options": {name for name, value in table.given().items() if value != defaults.get(name)},
    }
    compared = wanted | {
        part: {name: v for name, v in wanted[part].items() if name in {*stored[part], *names}}
        for part, names in chosen.items()
    }
    return changed_parts({part: stored[part] for part in compared}, compared)


def _follow_move(pair: Pair) -> None:
    """Record where the input lies, or its next edit would make it look like another input."""
    record = Record(pair.target)
    if record.has_other_source(pair.source):
        with suppress(BusyError, OSError), record.claimed():
            record.follow(pair.source)


def _files_read(job: Job, pair: Pair) -> list[str]:
    if not pair.is_stack:
        return [pair.source]
    files = [pair.source]
    if Path(pair.source).is_file() and source_format(pair.source) not in _SELF_CONTAINED:
        from streamlev.media.stack import list_series, open_labelled

        how: Json = {"axes": job.stack.axes, "shape": job.stack.shape}
        is_all = job.stack.series == ALL_SERIES
        with ParseCache().active():
            chosen = range(len(list_series(pair.source))) if is_all else [job.stack.series]
            stacks = [open_labelled(pair.source, series=series, **how) for series in chosen]
        files = [*dict.fromkeys(file for stack in stacks for file in stack.files)]
    return files + ([job.stack.marker_from] if job.stack.marker_from else [])


def _make(
    job: Job, pair: Pair, found: _Assessment, resources: Resources, progress: Progress
) -> tuple[Summary, _Assessment]:
    """Returns the summary, and how the output stands afterwards."""
    record, entry = Record(pair.target), dict(found.wanted)

    # Recorded first, or a kill just after the rename would leave an output with no record.
    def announce(staged: str) -> None:
        entry["output"] = fingerprint(staged)
        record.save(pair.source, found.ours, entry)

    overwrite = job.overwrite or found.ours is not None
    destination = Destination(pair.target, overwrite=overwrite, on_finished=announce)
    summary = _level(job, pair, destination, resources, progress)
    if skipped := summary.details.get("skipped"):
        if pair.copy:
            skipped += "; copied as it is"
            _copy(job, pair.source, pair.copy, entry | {"skipped": skipped})
        if pair.copy != pair.target:
            # An output from earlier settings stays, and so does its entry.
            record.save(pair.source, found.ours, entry | {"output": {}, "skipped": skipped})
        return summary, _Assessment(found.wanted, None, None, skipped)
    record.save(pair.source, entry)
    return summary, _Assessment(found.wanted, entry, None)


def _copy(job: Job, source: str, target: str, entry: Json) -> None:
    """It is recorded like any output, so that a run with other settings may replace it."""
    record = Record(target)
    ours = record.current_entry() if record.output_exists() else None

    def announce(staged: str) -> None:
        entry["output"] = fingerprint(staged)
        record.save(source, ours, entry)

    may_replace = job.overwrite or ours is not None
    with Destination(target, (source,), may_replace, True, announce).staged() as staged:
        shutil.copyfile(source, staged.location)
        if job.video.keep_mtime:
            status = Path(source).stat()
            os.utime(staged.location, ns=(status.st_atime_ns, status.st_mtime_ns))
    record.save(source, entry)


def _level(
    job: Job, pair: Pair, destination: Destination, resources: Resources, progress: Progress
) -> Summary:
    """The jobs are imported here, so that a run with nothing to do is quick."""
    if pair.is_stack:
        from streamlev.jobs.stack.simplify import level_stack

        return level_stack(_parts(job, pair), destination, job.recipe, resources, progress)
    from streamlev.jobs.video.simplify import level_video
    from streamlev.media.video.codecs import container_for

    if not job.slurm and container_for(pair.target).is_direct:
        # It has no segments for workers. That is worth a warning only on the user's own cluster.
        resources = replace(resources, scheduler=job.resources.scheduler)
    return level_video(
        pair.source,
        destination,
        job.recipe,
        inherited(job.video, Encoding),
        inherited(job.video, Excerpt),
        inherited(job.video, Goal),
        resources,
        progress,
        salvage=job.video.salvage,
    )


def _parts(job: Job, pair: Pair) -> "Parts":
    from streamlev.jobs.stack.series import Parts

    stack, options = job.stack, inherited(job.stack, StackOptions)
    return Parts(pair.source, options, pair.target, stack.ome_zarr_version, stack.marker_from)


def _rehearse(job: Job, pair: Pair) -> None:
    """Plan as `_level` would, for a worker with one thread."""
    if not is_url(pair.target):
        folder = next(each for each in Path(pair.target).parents if each.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{folder} is not a folder that you can write to; change output")
    # Without a limit of its own, the job has another machine's memory, which is not known here.
    unknown = MAX_STACK_BYTES if job.resources.scheduler else None
    resources = Resources(
        memory=job.worker_memory or unknown, chunks=job.resources.chunks, workers=1
    )
    if pair.is_stack:
        from streamlev.jobs.batch.rehearse_stack import rehearse_stack

        rehearse_stack(_parts(job, pair), job.recipe, resources)
    else:
        from streamlev.jobs.batch.rehearse_video import rehearse_video

        rehearse_video(job, pair, resources)


def _outcome(job: Job, pair: Pair, found: _Assessment) -> Outcome:
    inputs = found.wanted["inputs"][: -1 if pair.is_stack and job.stack.marker_from else None]
    outcome = partial(
        Outcome, pair.source, pair.target, input_bytes=sum(i["bytes"] for i in inputs)
    )
    if found.skipped:
        return replace(outcome(Status.SKIPPED, found.skipped), target=pair.copy or pair.target)
    if found.reason is None and found.ours:
        return outcome(Status.UP_TO_DATE, output_bytes=found.ours["output"]["bytes"])
    return outcome(Status.TO_DO, found.reason)


def _failure(pair: Pair, error: Exception) -> Outcome:
    is_expected = isinstance(error, StreamlevError | OSError | MemoryError)
    message = explain(error) if is_expected else f"{type(error).__name__}: {error}"
    return Outcome(pair.source, pair.target, Status.FAILED, message)
