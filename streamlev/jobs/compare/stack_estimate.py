"""The time and disk that a whole stack job would take, scaled up from its samples."""

import math
from typing import Any

from streamlev.engine.runners.runner import open_runner
from streamlev.engine.stack.budget import read_widths
from streamlev.grid import Grid
from streamlev.jobs.compare.stack_samples import SampleLeveler
from streamlev.jobs.stack.run import plan_job
from streamlev.media.stack import plan_writer
from streamlev.settings.resources import Resources


def estimate_job(leveler: SampleLeveler, resources: Resources) -> dict[str, Any]:
    """For a zarr output, on this machine."""
    job = leveler.job
    shape = job.stack.array.shape
    with open_runner(resources) as runner:
        plan = plan_job(job, plan_writer(job.stack, "estimate.zarr"), resources, runner)
        grid = Grid(shape, plan.chunks)
        workers = min(runner.workers, len(grid))
    halo = read_widths(plan.chunks, job.volume)
    sides = zip(shape, grid.counts, halo, strict=True)
    with_halos = math.prod(size + 2 * width * (count - 1) for size, count, width in sides)
    seconds = leveler.reading.times(with_halos) + leveler.leveling.times(with_halos)
    seconds += leveler.writing.times(math.prod(shape))
    return {
        "seconds": round(seconds / workers, 1),
        "workers": workers,
        "input_bytes": job.stack.nbytes,
        "output_bytes": round(leveler.stored_bytes.times(math.prod(shape))),
        "scratch_bytes": plan.scratch_bytes,
    }
