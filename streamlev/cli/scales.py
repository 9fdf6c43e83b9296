"""`streamlev scales`."""

from typing import Any

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import Verb, console_flags, flags_for, overwrite_flag
from streamlev.cli.stack import stack_flags
from streamlev.jobs.settings import Scaling
from streamlev.recipe import Recipe
from streamlev.resources import Resources

LEVELING_FIELDS = (
    "marker",
    "sigma",
    "radius",
    "element",
    "height",
    "size",
    "slope",
    "connectivity",
)


def whole_stack_flags(verb: Verb) -> Verb:
    """The flags of every verb that holds a whole stack in memory."""
    with_memory = flags_for("resources", Resources, only=["memory"])
    return stack_flags(with_memory(overwrite_flag(console_flags(verb))))


@click.command()
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags_for("scaling", Scaling)
@flags_for("recipe", Recipe, only=LEVELING_FIELDS)
@click.option("--sheet", metavar="PNG", help="The contact sheet; by default OUT.sheet.png.")
@whole_stack_flags
def scales(source: str, target: str, console: Console, **options: Any) -> None:
    """Write ever simpler levelings of an image or stack, and a contact sheet.

    IN is anything that `stack` reads, and must fit in memory. OUT is a folder, which gets one file
    a scale. If OUT is named like a stack, such as scales.tif, it gets them all along a new axis.
    """
    from streamlev.jobs.scales import write_scales

    summary = write_scales(source, target, **options, progress=console.progress)
    about = summary.details
    console.report(
        summary.as_dict(),
        f"{target}: {len(about['scales'])} scales in {summary.seconds:.1f} s; see {about['sheet']}",
    )
