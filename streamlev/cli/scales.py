"""`streamlev scales`."""

from typing import Any

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import LEVELING_FIELDS, flags_for, whole_stack_flags
from streamlev.jobs.analysis.options import Scaling
from streamlev.recipe import Recipe


@click.command()
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags_for("scaling", Scaling)
@flags_for("recipe", Recipe, only=LEVELING_FIELDS)
@click.option("--sheet", metavar="PNG", help="The contact sheet; by default OUT.sheet.png.")
@whole_stack_flags
def scales(source: str, target: str, console: Console, **options: Any) -> None:
    """Write ever simpler levelings of a stack, and a contact sheet.

    IN is anything that `stack` reads, and must fit in memory. OUT is a folder, which gets one file
    a scale. If OUT is named like a stack, such as scales.tif, it gets them all along a new axis.
    """
    from streamlev.jobs.analysis.scales import write_scales

    summary = write_scales(source, target, **options, progress=console.progress)
    about = summary.details
    console.report(
        summary.as_dict(),
        f"{target}: {len(about['scales'])} scales in {summary.seconds:.1f} s; see {about['sheet']}",
    )
