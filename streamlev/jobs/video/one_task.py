"""What a part of a video job may use when it runs as one task on a cluster's worker."""

from dataclasses import replace

from streamlev.engine.memory import BASELINE
from streamlev.engine.runners.runner import Runner
from streamlev.settings.resources import Resources


def one_task_resources(resources: Resources, runner: Runner) -> Resources:
    """One thread, and its share of the worker's memory."""
    limits = [int(limit) for limit in (resources.memory, runner.memory_limit) if limit]
    share = BASELINE + (min(limits) - BASELINE) // runner.threads_per_process if limits else None
    return replace(resources, scheduler=None, workers=1, memory=share)
