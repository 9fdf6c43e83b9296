"""A stack job's own planning steps, for a dry run. They raise what the run would."""

import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from streamlev.engine.runners.runner import open_threads
from streamlev.jobs.stack.job import StackJob
from streamlev.jobs.stack.run import plan_job
from streamlev.jobs.stack.series import Outputs, Parts
from streamlev.media.stack import plan_writer
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.destination import Destination


class _Planned(Exception):  # noqa: N818
    """Leaves `Outputs.opened` without finishing an output that has no images."""


def rehearse_stack(parts: Parts, recipe: Recipe, resources: Resources) -> None:
    # An output of several images makes its folders as it is planned.
    with tempfile.TemporaryDirectory() as folder, open_threads(1) as runner, suppress(_Planned):
        stand_in = Destination(str(Path(folder, Path(parts.target).name)))
        outputs = Outputs(parts, stand_in, None, replace(resources, scratch=None))
        with outputs.opened() as remaining:
            for part, output in remaining:
                job = StackJob.of(part.stack, parts.options, recipe, part.marker, resources.chunks)
                job.require_local_marker()
                version = output.ome_zarr_version
                writer = plan_writer(job.described(), output.name, ome_zarr_version=version)
                plan_job(job, writer, resources, runner)
            raise _Planned
