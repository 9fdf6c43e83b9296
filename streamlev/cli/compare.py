"""`streamlev compare`."""

from pathlib import Path

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import console_flags, flags_for, overwrite_flag
from streamlev.encoding import Encoding, Excerpt
from streamlev.recipe import Recipe
from streamlev.report.wording import video_figures
from streamlev.resources import Resources


@click.command()
@click.argument("source", metavar="IN")
@click.option(
    "--report",
    metavar="PAGE.html",
    help="The page to write; by default, IN's name.compare.html here.",
)
@flags_for("recipe", Recipe, without=("size",))
@flags_for("encoding", Encoding)
@flags_for("excerpt", Excerpt)
@flags_for("resources", Resources, only=("workers", "scratch"))
@overwrite_flag
@console_flags
def compare(
    source: str,
    report: str | None,
    recipe: Recipe,
    encoding: Encoding,
    excerpt: Excerpt,
    resources: Resources,
    overwrite: bool,
    console: Console,
) -> None:
    """Find out whether simplifying saves bytes on this footage.

    Samples of IN are encoded with and without it at four CRFs around --crf, and scored against
    IN itself. The figures are printed, and an HTML page shows the curves and a frame.
    """
    from streamlev.jobs.compare.video import compare_video

    summary = compare_video(
        source,
        report or f"{'stdin' if source == '-' else Path(source).stem}.compare.html",
        recipe,
        encoding=encoding,
        excerpt=excerpt,
        resources=resources,
        overwrite=overwrite,
        progress=console.progress,
    ).as_dict()
    lines = [*video_figures(summary), ("Report", summary["report"])]
    table = "".join(f"\n  {label:<25}{figure}" for label, figure in lines)
    console.report(summary, f"{source}: {summary['verdict']}. {summary['reason']}{table}")
