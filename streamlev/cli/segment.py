"""`streamlev segment`."""

from typing import Any

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import (
    console_flags,
    flags_for,
    one_image_flags,
    overwrite_flag,
    recipe_flags,
)
from streamlev.cli.help import flag, verb
from streamlev.jobs.analysis.options import SegmentOptions
from streamlev.settings.catalog import Scope
from streamlev.settings.resources import Resources


@verb("nuclei.tif labels.tif", "grains.png labels.tif --sigma 2 --merge 0.7")
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags_for("options", SegmentOptions)
@recipe_flags(
    Scope.LOCAL, Scope.MEASURED, Scope.WHOLE, without=("preset", "tolerance", "max_error")
)
@flag("--overlay", metavar="PNG", help="The picture; by default OUT.overlay.png.")
@one_image_flags
@flags_for("resources", Resources, only=["memory"])
@overwrite_flag
@console_flags
def segment(source: str, target: str, console: Console, **arguments: Any) -> None:
    """Split an image or stack into regions, and draw them over it.

    IN is anything that `stack` reads, and must fit in memory. It is leveled, by default toward a
    Gaussian whose sigma follows the size of its objects. A watershed grows regions from seeds, and
    those with no real edge between them are merged. OUT gets labels that count from 1 in each
    channel at each time; the background is a region too.
    """
    from streamlev.jobs.analysis.segment import write_segments

    summary = write_segments(source, target, **arguments, progress=console.progress)
    about, sigma = summary.details, summary.recipe.sigma
    scale = f" at --sigma {sigma:g}" if isinstance(sigma, int | float) else ""
    console.report(
        summary.as_dict(),
        f"{target}: {about['regions']} regions{scale} in {summary.seconds:.1f} s;"
        f" see {about['overlay']}",
    )
