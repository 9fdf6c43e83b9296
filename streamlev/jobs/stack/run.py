"""Running a stack job: plan its chunks, level them, and write the output."""

from contextlib import ExitStack
from typing import Any

from streamlev.engine.memory import task_budget
from streamlev.engine.runners.runner import open_runner
from streamlev.engine.scratch.workspace import open_workspace
from streamlev.engine.stack.budget import plan_stack
from streamlev.engine.stack.level import level_stack
from streamlev.jobs.stack.destination import Destination
from streamlev.jobs.stack.flush import flushing_early
from streamlev.jobs.stack.job import StackJob
from streamlev.jobs.stack.output import BoxCopier, require_space, writing_bytes
from streamlev.media.stack.writer import StackWriter
from streamlev.progress import Progress
from streamlev.resources import Resources


def run_job(
    job: StackJob,
    output: StackWriter,
    destination: Destination,
    resources: Resources,
    progress: Progress,
) -> dict[str, Any]:
    """Returns the summary's figures on the work done."""
    reference, marker, rule = job.reference(), job.marker(), job.rule()
    # The runner closes first: no task may still be writing when its folder moves or goes.
    with ExitStack() as storage, open_runner(resources) as runner:
        writing = writing_bytes(output)
        plan = plan_stack(reference, marker, job.axes, resources, runner, writing_bytes=writing)
        parent = resources.scratch or destination.folder
        scratch = storage.enter_context(open_workspace(parent, destination.key, job.identity()))
        publishing = storage.enter_context(ExitStack())
        staged = publishing.enter_context(destination.staged(runner))
        for location in (scratch.location, *(f for each in job.inputs for f in each.files[:1])):
            runner.check_sees(location)
        require_space(scratch, plan.scratch_bytes, output, staged)

        leveled = level_stack(
            reference, marker, rule, plan, runner=runner, workspace=scratch, progress=progress
        )
        destination.make_way()
        copier = BoxCopier(runner, task_budget(resources, runner), progress)
        with flushing_early(staged):
            output.write(job.result(leveled.array), staged, copier)
        publishing.close()
        scratch.finish(runner)

    return {
        "chunks": list(plan.chunks),
        "rounds": leveled.rounds,
        "solves": leveled.solves,
        "resumed": leveled.resumed,
    }
