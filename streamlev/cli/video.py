"""`streamlev video`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from streamlev.cli.console import Console, spanned
from streamlev.cli.flags import console_flags, flags_for, overwrite_flag, recipe_flags
from streamlev.cli.help import verb
from streamlev.cli.startup import frozen_for_gc, reuse_freed_memory
from streamlev.settings.catalog import Scope
from streamlev.settings.encoding import Encoding, Excerpt, Goal
from streamlev.settings.options import format_bytes
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources


@verb(
    "in.mp4 out.mp4 --preset denoise --crf 26",
    "in.mp4 out.mp4 --preset auto --min-vmaf 95 --min-saving 10",
    "footage/ smaller/ --preset denoise --min-saving 10",
    "night.mov night.mkv --codec av1",
    "in.mp4 - | x264 --demuxer y4m -o out.264 -",
)
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@recipe_flags(Scope.LOCAL, Scope.VIDEO, with_auto=True)
@flags_for("encoding", Encoding)
@flags_for("goal", Goal)
@flags_for("excerpt", Excerpt)
@flags_for("resources", Resources)
@overwrite_flag
@console_flags
def video(
    source: str,
    target: str,
    recipe: Recipe,
    encoding: Encoding,
    goal: Goal,
    excerpt: Excerpt,
    resources: Resources,
    overwrite: bool,
    console: Console,
) -> int:
    """Simplify and encode a video, keeping its sound and metadata.

    IN is a video file, or numbered images such as frames/%04d.png. OUT's suffix chooses the
    container. Either may be - for Y4M on a pipe. If IN is a folder, so is OUT: it gets the same
    tree of videos, and a second run does only what is left.
    """
    if Path(source).is_dir():
        from streamlev.jobs.batch.folder import folder_job, is_folder_job
        from streamlev.jobs.batch.keys import VideoSettings
        from streamlev.jobs.batch.run import run_batch

        if is_folder_job(source, target):
            given = encoding.given() | goal.given() | excerpt.given()
            settings = recipe, VideoSettings(**given, salvage=True), resources
            job, listing = folder_job(source, target, *settings, overwrite=overwrite)
            batch = run_batch(job, listing, progress=console.progress)
            console.report(batch.as_dict(), batch.as_text())
            return batch.exit_status

    with frozen_for_gc():
        from streamlev.jobs.video.simplify import level_video
        from streamlev.storage.destination import Destination

    # A single heap can fragment, and so exceed a given budget.
    if resources.memory is None:
        reuse_freed_memory()

    destination = Destination(target, overwrite=overwrite)
    try:
        summary = level_video(
            source, destination, recipe, encoding, excerpt, goal, resources, console.progress
        )
    except BrokenPipeError:
        if target != "-":
            raise
        return 0  # The reader closed the pipe early, as `head` does.
    report = summary.as_dict()
    console.report(report, _describe(report), stdout_taken=target == "-")
    return 0


def _describe(report: dict[str, Any]) -> str:
    skipped = report["skipped"] and "{target}: not written: {skipped}".format(**report)
    return "\n  ".join([skipped or _written(report), *_noise(report), *_choices(report)])


def _noise(report: dict[str, Any]) -> Iterator[str]:
    """The noise, if any limit was taken from it."""
    if report["noise"] and (measured := report["measured"]):
        noise = spanned(*(round(report["noise"][end], 1) for end in ("least", "most")))
        limits = (f"{name.replace('_', ' ')} {spanned(*ends)}" for name, ends in measured.items())
        yield f"noise of {noise} levels, so {', '.join(limits)}"


def _choices(report: dict[str, Any]) -> Iterator[str]:
    """What the search found, and the figures behind it."""
    if not (search := report["search"]):
        return
    if search["preset"]:
        recipe = report["recipe"]
        if search["preset"] != recipe["preset"]:
            yield "chose --preset {preset} --strength {strength:g}".format(**recipe)
        else:
            yield "chose --preset {preset}: slope {slope:g}, max error {max_error}".format(**recipe)
    width = max(map(len, search["candidates"]), default=0) + 1
    for name, found in search["candidates"].items():
        if "bd_rate" not in found:
            size = f", about {format_bytes(found['bytes'])}" if found["bytes"] else ""
            yield f"  {name:<{width}}VMAF {found['vmaf']:.1f} at --crf {found['crf']:g}{size}"
        elif found["bd_rate"] is not None:
            yield f"  {name:<{width}}{found['bd_rate']:+.1f}% bytes at equal PSNR"
    if search["crf"] is not None:
        against = "denoised frames" if search["vmaf_reference"] == "denoised" else "source"
        yield (
            f"chose --crf {search['crf']:g}, for a VMAF of about {search['vmaf']:.1f}"
            + f" against the {against}"
        )


def _written(report: dict[str, Any]) -> str:
    size = format_bytes(report["output_bytes"])
    if report["input_bytes"]:
        size += f" (the input has {format_bytes(report['input_bytes'])})"
    strength = report["recipe"]["strength"]
    resumed = f", {report['resumed_frames']} from an earlier run" * bool(report["resumed_frames"])
    return (
        "{target}: {frames} frames of {width}x{height}{resumed}, {strength}{codec}, {size},"
        " in {seconds:.1f} s at {frames_per_second:.1f} frames/s"
    ).format(
        **report,
        size=size,
        strength=f"strength {strength:g}, " if strength else "",
        resumed=resumed,
    )
