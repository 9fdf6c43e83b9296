"""A video job's own planning steps, for a dry run. They raise what the run would."""

from dataclasses import replace

from streamlev.engine.runners.runner import open_threads
from streamlev.engine.video.budget import WindowPlan
from streamlev.engine.video.schedule import Schedule
from streamlev.jobs.batch.job_file import Job
from streamlev.jobs.batch.listing import Pair
from streamlev.jobs.fitting import frame_marker
from streamlev.jobs.video.choice import Chooser
from streamlev.jobs.video.job import VideoJob
from streamlev.jobs.video.simplify import check_goal
from streamlev.jobs.video.strength import recipe_for_encoder
from streamlev.media.video.codecs import container_for
from streamlev.media.video.encode.splitter import Splitter
from streamlev.media.video.mux.writer import VideoWriter
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.progress import silent
from streamlev.settings.encoding import Encoding, Excerpt, Goal
from streamlev.settings.options import inherited
from streamlev.settings.recipe import AUTO
from streamlev.settings.resources import Resources


def rehearse_video(job: Job, pair: Pair, resources: Resources) -> None:
    """Decodes the first frame, and opens the encoder."""
    encoding, goal = inherited(job.video, Encoding), inherited(job.video, Goal)
    source = Source.find(pair.source, inherited(job.video, Excerpt))
    container = container_for(pair.target)
    check_goal(goal, encoding, source, pair.target)
    if source.is_pipe:
        return  # Reading would take its data from the run.
    with VideoReader(source) as reader:
        output = VideoWriter(reader, container, encoding)
        settings, recipe = output.settings, job.recipe
        Chooser(source, settings, recipe, encoding, goal, resources, silent).needs_trials()
        if recipe.preset == AUTO:
            return  # The memory that it needs depends on the preset that the trials choose.
        planes, _ = Splitter(output.picture, settings).split(reader.first_frame, reader.first_stamp)
    recipe = recipe_for_encoder(recipe, settings)
    if recipe.exact or container.is_direct:
        # These run in the driver, which a Slurm job's memory does not bind.
        resources = replace(resources, memory=job.resources.memory)
    _, reserved = VideoJob(source, output.picture, settings, recipe, resources).fitted()
    marker = frame_marker(recipe, settings.layout.depth)
    with open_threads(1) as runner:
        WindowPlan(planes, marker, Schedule.of(recipe), resources, runner, reserved)
