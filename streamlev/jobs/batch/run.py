"""A batch from end to end: list the files, find what is out of date, make it, report."""

import itertools
import logging
import time
from pathlib import Path

from streamlev.errors import ClusterLostError, InputError, Terminated, exit_status_after, explain
from streamlev.jobs.batch.item import assess, recipe_for, rehearse
from streamlev.jobs.batch.job_file import Job
from streamlev.jobs.batch.launch import describe_cluster
from streamlev.jobs.batch.listing import Listing, Pair, list_pairs
from streamlev.jobs.batch.report import Outcome, Report, Status
from streamlev.jobs.batch.slurm import check_slurm
from streamlev.progress import Progress, silent
from streamlev.settings.options import format_bytes
from streamlev.settings.recipe import Recipe
from streamlev.storage.locations import filesystem, is_url, reaching, read_json, write_json

_log = logging.getLogger(__name__)


def run_batch(
    job: Job, listing: Listing | None = None, *, dry_run: bool = False, progress: Progress = silent
) -> Report:
    """Bring the job's outputs up to date. However the run ends, the saved report says so.

    A `listing` takes the place of what the job's patterns find.
    """
    began = time.perf_counter()
    pairs, report = _plan(job, listing, dry_run, progress)
    if dry_run:
        report.warnings += _cluster_warnings(job)
        return report
    # A killed run can write no report, and the last run's must not pass for its own.
    report.stopped = "still running, or killed"
    _save(report, job.report)
    try:
        _work(job, pairs, report, progress)
        report.stopped = None
    except ClusterLostError as error:
        _log.error("error: %s", error)
        report.stopped = str(error)
    except BaseException as error:
        by_signal = isinstance(error, KeyboardInterrupt | Terminated)
        report.stopped = "stopped by a signal" if by_signal else explain(error)
        report.stopped_status = exit_status_after(error)
        raise
    finally:
        report.seconds = time.perf_counter() - began
        _save(report, job.report)
    return report


def _plan(
    job: Job, listing: Listing | None, dry_run: bool, progress: Progress
) -> tuple[list[Pair], Report]:
    try:
        pairs, warnings, left_out = listing or list_pairs(job)
        recipes = [recipe_for(job, pair) for pair in pairs]
        _check_videos(job, [pair for pair in pairs if not pair.is_stack])
        _check_report(job.report)
    except InputError as error:
        raise InputError(f"{job.path}: {error}") from None
    outcomes: list[Outcome] = []
    for pair in pairs:
        progress("checking", len(outcomes), len(pairs), "files")
        outcomes.append(_logged(assess(job, pair, dry_run=dry_run)))
    to_do = [row for row, outcome in enumerate(outcomes) if outcome.status is Status.TO_DO]
    if to_do:
        _check_settings(job, recipes[0], pairs)
    for count, row in enumerate(to_do if dry_run else ()):
        progress("planning", count, len(to_do), "files")
        outcomes[row] = _logged(rehearse(job, pairs[row], outcomes[row]))
    cluster = describe_cluster(job.resources, job.slurm)
    return pairs, Report(job.path, recipes[0], cluster, dry_run, outcomes, warnings, left_out)


def _cluster_warnings(job: Job) -> list[str]:
    """Only warnings, since a job is often planned on one machine and run on another."""
    try:
        if job.slurm:
            check_slurm(job.slurm)
    except InputError as error:
        return [f"a run on this machine would fail: {error}"]
    return []


def _work(job: Job, pairs: list[Pair], report: Report, progress: Progress) -> None:
    planned = zip(pairs, report.outcomes, strict=True)
    sizes = {pair: plan.input_bytes for pair, plan in planned if plan.status is Status.TO_DO}
    if not sizes:
        return
    from streamlev.jobs.batch.concurrency import dispatch

    rows = {pair: row for row, pair in enumerate(pairs)}
    counter = itertools.count(1)

    def finished(pair: Pair, outcome: Outcome) -> None:
        report.outcomes[rows[pair]] = _logged(outcome)
        progress("simplifying", next(counter), len(sizes), "files")

    progress("simplifying", 0, len(sizes), "files")
    dispatch(job, sizes, finished)


def _logged(outcome: Outcome) -> Outcome:
    if outcome.status in (Status.FAILED, Status.BUSY):
        _log.error("%s: %s", outcome.status, outcome.about(str(outcome.message)))
    return outcome


def _check_settings(job: Job, recipe: Recipe, pairs: list[Pair]) -> None:
    """Refuse what suits no file. The imports would slow a run that has nothing to do."""
    from streamlev.engine.memory import BASELINE
    from streamlev.jobs.fitting import refuse_video_marker, refuse_whole_marker

    try:
        if (memory := job.worker_memory) is not None and memory <= BASELINE:
            raise InputError(
                f"{format_bytes(memory)} of memory is too little for a worker, which takes"
                f' {format_bytes(BASELINE)} to start; give more, with its unit: memory = "2GB"'
            )
        if not job.stack.marker_from:
            refuse_whole_marker(recipe)
            if all(pair.is_stack for pair in pairs):
                refuse_video_marker(recipe)
    except InputError as error:
        raise InputError(f"{job.path}: {error}") from None


def _check_videos(job: Job, videos: list[Pair]) -> None:
    """Refuse bad settings once, not for each video. A file that is no video fails alone, later."""
    if not videos:
        return
    from streamlev.media.video.codecs import CONTAINERS, container_for
    from streamlev.media.video.encode.configure import check_encoding

    for pair in videos:
        if is_url(pair.source) or is_url(pair.target):
            raise InputError(f"{pair.source} is not a stack, and only zarr may be at a URL")
    by_suffix = {Path(pair.target).suffix.lower(): pair.target for pair in videos}
    for suffix, target in by_suffix.items():
        if suffix in CONTAINERS or job.output.sets_suffix:
            check_encoding(container_for(target), job.video)


def _check_report(location: str) -> None:
    """Refuse to write the report over any file that is not an earlier report."""
    files = filesystem(location)
    with reaching(location):
        if not files.exists(location):
            return
        stored = read_json(location) if files.isfile(location) else None
    if not isinstance(stored, dict) or not {"version", "job", "files"} <= stored.keys():
        raise InputError(f"{location} exists and is not a report; move it, or set another report")


def _save(report: Report, location: str) -> None:
    with reaching(location):
        if not is_url(location):
            Path(location).parent.mkdir(parents=True, exist_ok=True)
        write_json(location, report.as_dict(), indent=2)
