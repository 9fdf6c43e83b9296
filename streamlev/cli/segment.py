"""`streamlev segment`."""

from typing import Any

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import LEVELING_FIELDS, flags_for, whole_stack_flags
from streamlev.jobs.analysis.options import Seeding
from streamlev.recipe import Recipe


@click.command()
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags_for("seeding", Seeding)
@flags_for("recipe", Recipe, only=LEVELING_FIELDS)
@click.option("--overlay", metavar="PNG", help="The picture; by default OUT.overlay.png.")
@whole_stack_flags
def segment(source: str, target: str, console: Console, **options: Any) -> None:
    """Split an image or stack into regions, and draw them over it.

    IN is anything that `stack` reads, and must fit in memory. It is leveled, by default toward a
    Gaussian of sigma 4, and a watershed then grows regions from seeds. OUT gets labels that count
    from 1 in each channel at each time; the background is a region too.
    """
    from streamlev.jobs.analysis.segment import write_segments

    summary = write_segments(source, target, **options, progress=console.progress)
    about = summary.details
    console.report(
        summary.as_dict(),
        f"{target}: {about['regions']} regions in {summary.seconds:.1f} s; see {about['overlay']}",
    )
