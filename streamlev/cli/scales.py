"""`streamlev scales`."""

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
from streamlev.jobs.analysis.options import ScaleOptions
from streamlev.settings.catalog import Scope
from streamlev.settings.resources import Resources


@verb("cells.tif cell-scales", "photo.png scales.tif --marker area --factors 1,4,16")
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags_for("options", ScaleOptions)
@recipe_flags(
    Scope.LOCAL, Scope.MEASURED, Scope.WHOLE, without=("preset", "tolerance", "max_error")
)
@flag("--sheet", metavar="PNG", help="The contact sheet; by default OUT.sheet.png.")
@one_image_flags
@flags_for("resources", Resources, only=["memory"])
@overwrite_flag
@console_flags
def scales(source: str, target: str, console: Console, **arguments: Any) -> None:
    """Write ever simpler levelings of a stack, and a contact sheet.

    IN is anything that `stack` reads, and must fit in memory. OUT is a folder, which gets one file
    a scale. If OUT is named like a stack, such as scales.tif, it gets them all along a new axis.
    """
    from streamlev.jobs.analysis.scales import write_scales

    summary = write_scales(source, target, **arguments, progress=console.progress)
    about = summary.details
    console.report(
        summary.as_dict(),
        f"{target}: {len(about['scales'])} scales in {summary.seconds:.1f} s; see {about['sheet']}",
    )
