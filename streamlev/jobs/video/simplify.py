"""A video in, a simplified video out."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av

from streamlev.errors import InputError, StreamlevError
from streamlev.jobs.fitting import frame_marker, is_for_video
from streamlev.jobs.frame_limits import at_most, measured_ranges
from streamlev.jobs.summary import Summary
from streamlev.jobs.video.choice import Chooser
from streamlev.jobs.video.job import VideoJob, counted
from streamlev.jobs.video.noise_report import bound_warnings, noise_figures
from streamlev.jobs.video.saving import NotWorthWriting, Saving
from streamlev.jobs.video.segments import encoded_segments
from streamlev.jobs.video.strength import Candidate
from streamlev.media.video.codecs import Container, container_for
from streamlev.media.video.encode.configure import check_encoding
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.mux.writer import VideoWriter
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.progress import Progress, silent
from streamlev.settings.encoding import Encoding, Excerpt, Goal
from streamlev.settings.recipe import AUTO, Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.destination import Destination

_HELD_BY_NOISE = (
    "this VMAF can be reached only by keeping the source's noise, which costs bytes; to let it go,"
    " give --vmaf-reference denoised"
)


def simplify_video(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    codec: str | None = None,
    crf: float | None = None,
    encoder_options: Mapping[str, Any] | None = None,
    audio: str | None = None,
    start: float | str | None = None,
    duration: float | str | None = None,
    fps: Fraction | float | str | None = None,
    salvage: bool = True,
    min_vmaf: float | None = None,
    vmaf_reference: str | None = None,
    min_saving: float | None = None,
    keep_mtime: bool = False,
    resources: Resources | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Level a video's frames and encode them, keeping its timing, its other streams and its tags.

    After a kill, the same call resumes from the last finished segment.

    Args:
        source: A video file, numbered images such as `frames/%04d.png`, or `"-"` for Y4M on
            standard input.
        target: The file to write, whose suffix chooses the container, or `"-"` for Y4M on
            standard output.
        recipe: How to simplify; by default the `clean` preset. The `denoise` preset takes its
            limits from the noise. The `auto` preset tries several, and no filter, on samples.
        codec: `"x264"`, `"x265"`, `"av1"`, `"vp9"`, `"ffv1"` or `"prores"`; by default one that
            suits the container.
        crf: The encoder's quality setting. Lower is better and larger.
        encoder_options: FFmpeg options for the encoder, such as `{"preset": "slow"}`, or `pix_fmt`.
        audio: `"copy"`, the default; `"none"`; or a codec, with or without a bit rate, such as
            `"aac"` or `"opus:96k"`.
        start: Where to begin, in seconds or as a time such as `"1:30"`.
        duration: How much to take, likewise.
        fps: The frame rate of a source that has no timestamps.
        salvage: Whether a damaged source gives the frames that can be read, with a warning. If
            false, damage is an error.
        min_vmaf: In place of `crf`, use the highest CRF that reaches this mean VMAF, as found on
            samples.
        vmaf_reference: What that is scored against: the `"source"`, or its `"denoised"` frames,
            which is the default for the `denoise` preset.
        min_saving: Write nothing unless the output is this many percent smaller than the source.
            The summary's `details["skipped"]` then gives the reason.
        keep_mtime: Give the output the source's modification time.
        resources: The memory, workers, cluster and scratch folder to use.
        overwrite: Whether an existing `target` may be replaced.
        progress: Called with `(stage, done, total, unit)` as the work advances.

    Returns:
        The resolved recipe, the job's figures, and warnings that name what could not be kept.
        Limits that follow the noise are given at their largest, which holds for every frame.
    """
    return level_video(
        os.fspath(source),
        Destination(os.fspath(target), overwrite=overwrite),
        Recipe.or_default(recipe),
        Encoding(codec=codec, crf=crf, encoder_option=encoder_options, audio=audio),
        Excerpt(start=start, duration=duration, fps=fps),
        Goal(
            min_vmaf=min_vmaf,
            vmaf_reference=vmaf_reference,
            min_saving=min_saving,
            keep_mtime=keep_mtime,
        ),
        Resources.or_default(resources),
        progress,
        salvage=salvage,
    )


def level_video(
    source: str,
    destination: Destination,
    recipe: Recipe,
    encoding: Encoding,
    excerpt: Excerpt,
    goal: Goal,
    resources: Resources,
    progress: Progress,
    *,
    salvage: bool = True,
) -> Summary:
    began, origin, target = time.monotonic(), Source.find(source, excerpt), destination.name
    container = container_for(target)
    check_encoding(container, encoding)
    check_goal(goal, encoding, origin, target)
    warnings = _recipe_warnings(recipe)
    if resources.scheduler and (recipe.exact or origin.is_pipe or container.is_direct):
        warnings.append("--scheduler is not used: --exact, pipes, Y4M and GIF have no segments")
        resources = replace(resources, scheduler=None)

    saving, skipped, resumed = Saving(origin.size, goal.min_saving), None, 0
    try:
        with ExitStack() as stack:
            path = stack.enter_context(_staged(destination, origin))
            reader = stack.enter_context(VideoReader(origin))
            output = VideoWriter(reader, container, encoding)
            chooser = Chooser(origin, output.settings, recipe, encoding, goal, resources, progress)
            chosen = Candidate(recipe)
            if choice := stack.enter_context(chooser.chosen(target)):
                chosen, encoding = choice.applied(recipe, encoding)
                output = VideoWriter(reader, container, encoding)
                warnings += [_HELD_BY_NOISE] * choice.is_held_by_noise
            recipe = chosen.for_encoder(output.settings)
            saving.check_estimate(choice.estimated_bytes if choice else None)

            job = VideoJob(origin, output.picture, output.settings, recipe, resources)
            resumed = _transcode(job, reader, output, container, path, target, progress)

            if output.damage and not salvage:
                raise StreamlevError(output.damage)
            saving.check_result(output.size)
            warnings += bound_warnings(chosen.recipe, output.journal.noise)
            if _is_lossy_twice(reader, output.settings):
                warnings += saving.warnings(output.size)
            if path and goal.keep_mtime:
                modified = max(file.stat().st_mtime_ns for file in origin.files)
                os.utime(path, ns=(time.time_ns(), modified))
    except NotWorthWriting as reason:
        skipped = str(reason)

    seconds, measured = time.monotonic() - began, measured_ranges(recipe, output.journal.noise)
    details = {
        "source": source,
        "target": target,
        **_figures(output, resumed, seconds),
        "noise": noise_figures(recipe, output.journal.noise),
        "measured": measured,
        "input_bytes": saving.source_bytes,
        "output_bytes": 0 if skipped else output.size,
        "skipped": skipped,
        "search": choice and asdict(choice),
    }
    # A skipped output needs no warnings about what it would have lost.
    losses = filter(None, [output.damage]) if skipped else output.warnings
    return Summary(at_most(recipe, measured), seconds, (*warnings, *losses), details)


def _transcode(
    job: VideoJob,
    reader: VideoReader,
    output: VideoWriter,
    container: Container,
    path: Path | None,
    target: str | os.PathLike[str],
    progress: Progress,
) -> int:
    """Write the leveled video to `path`. Returns how many frames an earlier run had encoded."""
    if path is None or container.is_direct:
        with _opened(path) as file, job.leveled(reader.stamped()) as frames:
            output.write_frames(file, counted(frames, progress, 0, reader.frame_count))
        return 0
    with encoded_segments(job, reader, target, progress) as (segments, resumed):
        output.write_segments(path, segments, progress)
    return resumed


def check_goal(goal: Goal, encoding: Encoding, source: Source, target: object) -> None:
    if goal.min_vmaf is not None and encoding.crf is not None:
        raise InputError("--min-vmaf chooses the CRF; give it or --crf, not both")
    if goal.vmaf_reference and goal.min_vmaf is None:
        raise InputError("--vmaf-reference is for --min-vmaf; give that too")
    if (goal.min_saving is not None or goal.keep_mtime) and (source.is_pipe or target == "-"):
        raise InputError("--min-saving and --keep-mtime need files, not pipes, for IN and OUT")
    if goal.min_saving is not None and (source.start or source.duration):
        raise InputError("--min-saving compares whole files; leave out --start and --duration")


def _is_lossy_twice(reader: VideoReader, settings: EncoderSettings) -> bool:
    """Whether a lossy source is encoded again with a codec that is meant to make it small."""
    return bool(reader.input.stream.codec_context.codec.lossy and settings.codec.max_crf)


def _figures(output: VideoWriter, resumed: int, seconds: float) -> dict[str, Any]:
    frames = len(output.journal.pts)
    return {
        "frames": frames,
        "width": output.picture.width,
        "height": output.picture.height,
        "codec": output.settings.codec.name,
        "pixel_format": output.settings.picture.pixel_format,
        "frames_per_second": round((frames - resumed) / seconds, 2),
        "resumed_frames": resumed,
        "damaged": output.damage is not None,
        "lost_frames": sum(flaw.lost for flaw in output.journal.flaws),
    }


@contextmanager
def _staged(destination: Destination, source: Source) -> Iterator[Path | None]:
    """The path to write, or `None` for standard output."""
    if (target := destination.name) == "-" and os.isatty(1):
        raise InputError("standard output is a terminal; pipe the Y4M somewhere, or name a file")
    to_file = replace(destination, sources=tuple(source.files), is_one_file=True)
    try:
        with nullcontext() if target == "-" else to_file.staged() as staged:
            yield Path(staged.location) if staged else None
    except av.FFmpegError as error:
        if isinstance(error, MemoryError):
            raise
        raise StreamlevError(f"{target}: FFmpeg could not write it: {error.strerror}") from error


def _opened(path: Path | None) -> BinaryIO:
    # Not `sys.stdout`, which would complain at exit of a pipe that its reader has closed.
    return path.open("wb") if path else os.fdopen(os.dup(1), "wb")


def _recipe_warnings(recipe: Recipe) -> list[str]:
    """This also refuses a wrong recipe before any work."""
    recipe = (replace(recipe, preset=None) if recipe.preset == AUTO else recipe).for_video()
    if recipe.exact or recipe.max_error == 0:
        return []
    if recipe.horizon == "closed":
        return [
            "--horizon closed can create false edges in time between windows;"
            " use --exact to avoid them"
        ]
    if not is_for_video(recipe) and frame_marker(recipe, 8).reach[0] == 0:
        return [
            "an open horizon restores any detail that does not move, since this marker looks at"
            " one frame at a time; give --horizon closed"
        ]
    return []
