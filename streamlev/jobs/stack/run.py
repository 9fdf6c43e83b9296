"""Running a stack job: plan its chunks, then level them into the output."""

import secrets
from contextlib import ExitStack
from typing import Any

from streamlev.engine.halo.tasks import Volume
from streamlev.engine.memory import task_budget, task_limit
from streamlev.engine.runners.runner import Runner, open_runner
from streamlev.engine.stack.budget import StackPlan, plan_stack
from streamlev.engine.stack.level import StackLeveling
from streamlev.jobs.stack.job import StackJob
from streamlev.jobs.stack.output import (
    BoxCopier,
    chunk_unit,
    require_space,
    write_leveling,
    writing_bytes,
)
from streamlev.media.stack.writer import StackWriter
from streamlev.progress import Progress
from streamlev.settings.resources import Resources
from streamlev.storage.destination import Destination
from streamlev.storage.workspace import Workspace, open_workspace


def plan_job(job: StackJob, output: StackWriter, resources: Resources, runner: Runner) -> StackPlan:
    unit = chunk_unit(job.stack.axes, output)
    return plan_stack(_volume(job), resources, runner, unit, writing_bytes(output))


def run_job(
    job: StackJob,
    output: StackWriter,
    destination: Destination,
    resources: Resources,
    progress: Progress,
) -> dict[str, Any]:
    """Returns the summary's figures on the work done."""
    # The runner closes first: no task may still be writing when its folder moves or goes.
    with ExitStack() as storage, open_runner(resources) as runner:
        plan = plan_job(job, output, resources, runner)
        parent, shared = resources.scratch or destination.folder, bool(resources.shared_scratch)
        scratch = storage.enter_context(
            open_workspace(parent, destination.key, job.identity(), shared=shared)
        )
        publishing = storage.enter_context(ExitStack())
        staged = publishing.enter_context(
            destination.resumable(runner, scratch, _output_token(scratch))
        )
        leveling = StackLeveling(
            _volume(job),
            plan,
            scratch,
            task_limit=task_limit(resources, runner),
            output_is_kept=staged.resumed,
        )
        for location in (scratch.location, *(f for each in job.inputs for f in each.files[:1])):
            runner.check_sees(location)
        require_space(scratch, leveling.plan.scratch_bytes, output, staged.location)

        copier = BoxCopier(runner, task_budget(resources, runner), progress)
        write_leveling(job, leveling, output, staged.location, copier)
        publishing.close()
        scratch.finish(runner)

    return {
        "chunks": list(leveling.plan.chunks),
        "rounds": leveling.ledger.rounds,
        "solves": leveling.ledger.solves,
        "resumed": scratch.resumed,
    }


def _volume(job: StackJob) -> Volume:
    return Volume(job.reference(), job.marker(), job.rule())


def _output_token(workspace: Workspace) -> str:
    """A random name that ties a partly written output to the workspace that knows its state."""
    token: str = workspace.load("output") or secrets.token_hex(8)
    workspace.save("output", token)
    return token
