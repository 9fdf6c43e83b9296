"""`streamlev compare`."""

from pathlib import Path
from typing import Any

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import (
    WINDOW_FIELDS,
    console_flags,
    flag_name,
    flags_for,
    one_image_flags,
    overwrite_flag,
    recipe_flags,
)
from streamlev.cli.help import flag, verb
from streamlev.media.stack.registry import format_by_suffix, is_stack, stem_of
from streamlev.report.wording import stack_figures, video_figures
from streamlev.settings.catalog import MARKERS, Scope
from streamlev.settings.encoding import Encoding, Excerpt
from streamlev.settings.recipe import PRESETS, Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions
from streamlev.storage.locations import is_url


@verb(
    "night.mov --preset strong --codec x265",
    "cells.ome.tif",
    "noisy.tif --truth average.tif --strength 0.8 --json",
)
@click.argument("source", metavar="IN")
@flag("--report", metavar="PAGE.html", help="The page; by default IN's name.compare.html here.")
@recipe_flags(Scope.LOCAL, Scope.MEASURED, Scope.VIDEO)
@flags_for("encoding", Encoding, without=("audio",))
@flags_for("excerpt", Excerpt)
@one_image_flags
@flag(
    "--truth",
    metavar="PATH",
    help="A low-noise stack shaped like IN, to score the result against by PSNR and SSIM.",
    heading=StackOptions.heading,
)
@flag(
    "--marker-from",
    metavar="PATH",
    help="Your own marker: a stack shaped like IN.",
    heading=StackOptions.heading,
)
@flags_for("resources", Resources, only=("workers", "scratch"))
@overwrite_flag
@console_flags
def compare(
    source: str,
    report: str | None,
    recipe: Recipe,
    encoding: Encoding,
    excerpt: Excerpt,
    stack_options: StackOptions,
    truth: str | None,
    marker_from: str | None,
    console: Console,
    **shared: Any,
) -> None:
    """Try a recipe on samples of a video or a stack.

    The figures are printed, and an HTML page shows the samples before and after.

    A video is encoded with and without simplifying at four CRFs around --crf, and scored against
    IN itself. A stack is leveled, by default with --preset denoise, and what was removed is
    compared with its noise. A single image is a stack, unless an option for video is given.
    """
    for_video = [*encoding.given(), *excerpt.given(), *_video_fields(recipe)]
    own = {"truth": truth, "marker_from": marker_from}
    for_stack = [*stack_options.given(), *(name for name in own if own[name] is not None)]
    name = "stdin" if source == "-" else stem_of(Path(source).name)
    arguments = source, report or f"{name}.compare.html", recipe

    # Numbered images, such as %04d.png, are named like a stack but are no file.
    is_stored_stack = is_stack(source) and (is_url(source) or Path(source).exists())
    if is_stored_stack and not (for_video and _is_one_image(source)):
        from streamlev.jobs.compare.stack import compare_stack

        _refuse(for_video, "is for video, not stacks")
        shared |= own | {"options": stack_options}
        summary = compare_stack(*arguments, **shared, progress=console.progress).as_dict()
        figures = stack_figures(summary)
    else:
        from streamlev.jobs.compare.video import compare_video

        if Path(source).exists() or not is_stack(source):
            _refuse(for_stack, "is for stacks, not video")
        shared |= {"encoding": encoding, "excerpt": excerpt}
        summary = compare_video(*arguments, **shared, progress=console.progress).as_dict()
        figures = video_figures(summary)
    lines = [*figures, ("Report", summary["report"])]
    table = "".join(f"\n  {label:<24} {figure}".rstrip() for label, figure in lines)
    console.report(summary, f"{source}: {summary['verdict']}. {summary['reason']}{table}")


def _is_one_image(source: str) -> bool:
    """Whether `video` would read this stack too, as a single frame."""
    if (kind := format_by_suffix(source)) != "tiff" or is_url(source):
        return kind == "picture"
    from streamlev.media.stack.formats.tiff.file import has_several_planes

    return not has_several_planes(source)


def _video_fields(recipe: Recipe) -> list[str]:
    """The recipe's fields whose values only a video can use."""
    fields = [name for name in WINDOW_FIELDS if name in recipe.given()]
    marker = recipe.marker or PRESETS.get(recipe.preset or "", {}).get("marker")
    if marker and MARKERS[marker].scope is Scope.VIDEO:
        fields.append(f"marker {marker}" if recipe.marker else f"preset {recipe.preset}")
    elif not marker and recipe.radius is not None:  # Only video's default marker has a radius.
        fields.append("radius without --marker")
    return fields


def _refuse(fields: list[str], reason: str) -> None:
    if fields:
        raise click.UsageError(f"{flag_name(fields[0])} {reason}.")
