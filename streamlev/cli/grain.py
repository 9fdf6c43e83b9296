"""`streamlev grain`."""

from typing import Any

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import console_flags, flags_for, overwrite_flag, recipe_flags
from streamlev.cli.help import verb
from streamlev.settings.catalog import Scope
from streamlev.settings.encoding import Excerpt
from streamlev.settings.resources import Resources


@verb("film.mkv film.tbl --preset strong")
@click.argument("source", metavar="IN")
@click.argument("table", metavar="TABLE.tbl")
@recipe_flags(Scope.LOCAL, Scope.VIDEO)
@flags_for("excerpt", Excerpt)
@flags_for("resources", Resources, only=("memory", "workers", "scratch"))
@overwrite_flag
@console_flags
def grain(source: str, table: str, console: Console, **options: Any) -> None:
    """Describe the noise that a recipe removes as AV1 film grain.

    Give the table to aomenc, SVT-AV1, rav1e or grav1synth with the video that the same recipe
    simplified. The decoder then adds grain like the source's, which costs next to no bytes.
    """
    from streamlev.jobs.video.grain import write_grain_table

    summary = write_grain_table(source, table, **options, progress=console.progress)
    about = summary.details
    planes = ", ".join(f"{name} {found['deviation']:g}" for name, found in about["grain"].items())
    text = f"{table}: grain with a deviation of {planes} levels, from {about['frames']} frames"
    console.report(summary.as_dict(), text)
