"""A video in, a simplified video out."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av

from streamlev.catalog import Scope
from streamlev.encoding import Encoding, Excerpt
from streamlev.errors import InputError, StreamlevError
from streamlev.jobs.summary import Summary
from streamlev.jobs.video.job import VideoJob, counted
from streamlev.jobs.video.segments import encoded_segments
from streamlev.media.output import staged_output
from streamlev.media.video.codecs import container_for
from streamlev.media.video.encode.configure import check_encoding
from streamlev.media.video.mux.writer import VideoWriter
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.morphology.markers.build import frame_marker, scope_of
from streamlev.progress import Progress, silent
from streamlev.recipe import Recipe
from streamlev.resources import Resources


def simplify_video(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    codec: str | None = None,
    crf: float | None = None,
    encoder_options: Mapping[str, Any] | None = None,
    start: float | str | None = None,
    duration: float | str | None = None,
    fps: Fraction | float | str | None = None,
    salvage: bool = True,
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
        recipe: How to simplify; by default the `clean` preset.
        codec: `"x264"`, `"x265"`, `"av1"`, `"vp9"`, `"ffv1"` or `"prores"`; by default one that
            suits the container.
        crf: The encoder's quality setting. Lower is better and larger.
        encoder_options: FFmpeg options for the encoder, such as `{"preset": "slow"}`, or `pix_fmt`.
        start: Where to begin, in seconds or as a time such as `"1:30"`.
        duration: How much to take, likewise.
        fps: The frame rate of a source that has no timestamps.
        salvage: Whether a damaged source gives the frames that can be read, with a warning. If
            false, damage is an error.
        resources: The memory, workers, cluster and scratch folder to use.
        overwrite: Whether an existing `target` may be replaced.
        progress: Called with `(stage, done, total, unit)` as the work advances.

    Returns:
        The resolved recipe, the job's figures, and warnings that name what could not be kept.
    """
    began = time.monotonic()
    recipe, resources = Recipe.or_default(recipe).for_video(), Resources.or_default(resources)
    encoding = Encoding(codec=codec, crf=crf, encoder_option=encoder_options)
    origin = Source.find(source, Excerpt(start=start, duration=duration, fps=fps))
    container = container_for(target)
    check_encoding(container, encoding)

    warnings = _recipe_warnings(recipe)
    if resources.scheduler and (recipe.exact or origin.is_pipe or container.is_direct):
        warnings.append("--scheduler is not used: --exact, pipes, Y4M and GIF have no segments")
        resources = replace(resources, scheduler=None)

    with _staged(target, origin, overwrite) as path, VideoReader(origin) as reader:
        output, resumed = VideoWriter(reader, container, encoding), 0
        job = VideoJob(origin, output.picture, output.settings, recipe, resources)
        if path is None or container.is_direct:
            with _opened(path) as file, job.leveled(reader.stamped()) as frames:
                output.write_frames(file, counted(frames, progress, 0, reader.frame_count))
        else:
            with encoded_segments(job, reader, target, progress) as (segments, resumed):
                output.write_segments(path, segments, progress)
        if output.damage and not salvage:
            raise StreamlevError(output.damage)

    seconds = time.monotonic() - began
    details = {"source": os.fspath(source), "target": os.fspath(target)}
    figures = _figures(origin, output, resumed, seconds)
    return Summary(recipe, seconds, (*warnings, *output.warnings), details | figures)


def _figures(source: Source, output: VideoWriter, resumed: int, seconds: float) -> dict[str, Any]:
    frames = len(output.journal.pts)
    return {
        "frames": frames,
        "width": output.picture.width,
        "height": output.picture.height,
        "codec": output.settings.codec.name,
        "pixel_format": output.settings.picture.pixel_format,
        "input_bytes": sum(file.stat().st_size for file in source.files) or None,
        "output_bytes": output.size,
        "frames_per_second": round((frames - resumed) / seconds, 2),
        "resumed_frames": resumed,
        "damaged": output.damage is not None,
        "lost_frames": sum(flaw.lost for flaw in output.journal.flaws),
    }


@contextmanager
def _staged(
    target: str | os.PathLike[str], source: Source, overwrite: bool
) -> Iterator[Path | None]:
    """The path to write, or `None` for standard output."""
    if target == "-" and os.isatty(1):
        raise InputError("standard output is a terminal; pipe the Y4M somewhere, or name a file")
    staging = (
        nullcontext()
        if target == "-"
        else staged_output(target, sources=source.files, overwrite=overwrite)
    )
    try:
        with staging as path:
            yield path
    except av.FFmpegError as error:
        if isinstance(error, MemoryError):
            raise
        raise StreamlevError(f"{target}: FFmpeg could not write it: {error.strerror}") from error


def _opened(path: Path | None) -> BinaryIO:
    # Not `sys.stdout`, which would complain at exit of a pipe that its reader has closed.
    return path.open("wb") if path else os.fdopen(os.dup(1), "wb")


def _recipe_warnings(recipe: Recipe) -> list[str]:
    if recipe.exact:
        return []
    if recipe.horizon == "closed":
        return [
            "--horizon closed can create false edges in time between windows;"
            " use --exact to avoid them"
        ]
    if scope_of(recipe) is not Scope.VIDEO and frame_marker(recipe, 8).reach == 0:
        return [
            "an open horizon restores any detail that stands still, since this marker looks at"
            " one frame at a time; give --horizon closed"
        ]
    return []
