"""Running the job of one image: plan its chunks, create the output, level into it, finish."""

import logging
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from streamlev.arrays import Array, Box
from streamlev.engine.memory import task_budget, task_limit
from streamlev.engine.runners.runner import Runner, open_runner
from streamlev.engine.scratch.clear import clear
from streamlev.engine.stack.budget import StackPlan, plan_stack
from streamlev.engine.stack.level import StackLeveling
from streamlev.errors import ClusterLostError
from streamlev.jobs.fitting import mends_marker
from streamlev.jobs.stack.inputs import figures
from streamlev.jobs.stack.job import StackJob, is_read_from_files
from streamlev.jobs.stack.masks import restored
from streamlev.jobs.stack.output import BoxCopier, Output, require_space, writing_bytes
from streamlev.jobs.summary import Summary
from streamlev.media.stack import Stack, plan_writer
from streamlev.media.stack.views import BlockInArray
from streamlev.media.stack.writer import BoxWriter, StackWriter
from streamlev.progress import Progress
from streamlev.settings.resources import Resources
from streamlev.storage.checksums import Written
from streamlev.storage.locations import is_url
from streamlev.storage.workspace import open_workspace

_log = logging.getLogger(__name__)


def plan_job(job: StackJob, writer: StackWriter, resources: Resources, runner: Runner) -> StackPlan:
    unit = None if writer.rewrites_samples else writer.input_unit
    return plan_stack(job.volume, resources, runner, unit, writing_bytes(writer))


def run_job(
    job: StackJob, output: Output, progress: Progress, like: Stack | None = None
) -> Summary:
    """The output gets the metadata of `like`, by default those of the job's input."""
    destination, resources, version = output.destination, output.resources, output.ome_zarr_version
    job.require_local_marker()
    destination.check()
    result = job.described(like)
    writer = plan_writer(result, output.name, ome_zarr_version=version)
    # A run with other axes or another layout may have cut the output into other files.
    is_resumable = result.axes == job.stack.axes and result.layout is job.stack.layout

    # The runner closes first: no task may still be writing when its folder moves or goes.
    with ExitStack() as storage, open_runner(resources) as runner:
        plan = plan_job(job, writer, resources, runner)
        identity = job.identity(version) if is_resumable else None
        parent, shared = resources.scratch or destination.folder, resources.shared_scratch
        scratch = storage.enter_context(
            open_workspace(parent, destination.key, identity, shared=shared)
        )
        publishing = storage.enter_context(ExitStack())
        location, has_earlier_output = publishing.enter_context(destination.staged(scratch))
        leveling = StackLeveling(job.volume, plan, scratch, task_limit(resources, runner))
        check_workers_see(runner, location, job.inputs, scratch.location)
        require_space(writer, location, scratch, leveling.plan.scratch_bytes)

        target = writer.create(location)
        if leveling.ledger.is_written.any() and not (
            has_earlier_output and writer.keeps_earlier_boxes
        ):
            _log.warning("starting afresh: the unfinished output is gone, or has another size")
            leveling.start_afresh()
        elif scratch.resumed:
            leveling.forget_damaged(target.checksum, runner, progress)
        copier = BoxCopier(runner, task_budget(resources, runner), progress)
        if leveling.plan.writes_chunks:
            leveling.run(runner, progress, _ChunkWriter(job.stack, target))
            measured = [value for _, value in sorted(leveling.ledger.measured.items())]
        else:
            leveling.run(runner, progress)
            measured = copier.samples(restored(leveling.result, job.stack), writer, target)
        copier.complete(writer, location, measured, is_resumed=has_earlier_output)

        publishing.close()
        with suppress(ClusterLostError, OSError):
            scratch.finish()
            clear(scratch.location, runner)

    details = {
        "output": output.name,
        **figures(result),
        **job.findings(result.axes),
        "chunks": list(leveling.plan.chunks),
        "rounds": leveling.ledger.rounds,
        "solves": leveling.ledger.solves,
        "resumed": scratch.resumed,
    }
    if "noise" in details:
        details |= {
            "kinds_of_noise": job.kinds_of_noise,
            "spikes": int(leveling.ledger.spikes.sum()),
        }
    if mends_marker(job.recipe):
        details["mended"] = int(leveling.ledger.mended.sum())
    return Summary(job.resolved_recipe(), 0, (*job.warnings, *writer.warnings), details)


def check_workers_see(runner: Runner, staged: str, inputs: list[Stack], *others: str) -> None:
    folders = [] if is_url(staged) else [str(Path(staged).parent)]
    files = [stack.files[0] for stack in inputs if is_read_from_files(stack)]
    for location in (*folders, *others, *files):
        runner.check_sees(location)


@dataclass(frozen=True)
class _ChunkWriter:
    """Writes a finished chunk in the type of `stack`, with its missing voxels as they were."""

    stack: Stack
    target: BoxWriter

    def __call__(self, box: Box, values: Array) -> Written:
        leveled = BlockInArray(self.stack.array.shape, box, values)
        return self.target(box, restored(leveled, self.stack)[box])
