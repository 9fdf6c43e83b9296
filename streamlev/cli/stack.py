"""`streamlev stack`."""

from typing import Any

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import WINDOW_FIELDS, console_flags, flags_for, overwrite_flag, stack_flags
from streamlev.recipe import Recipe
from streamlev.resources import Resources


@click.command()
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags_for("recipe", Recipe, without=(*WINDOW_FIELDS, "strength", "size"))
@click.option("--marker-from", metavar="PATH", help="Your own marker: a stack shaped like IN.")
@stack_flags
@click.option(
    "--ome-zarr-version",
    type=click.Choice(["0.4", "0.5"]),
    help="For an OME-Zarr output; by default the input's version, else 0.5.",
)
@flags_for("resources", Resources)
@overwrite_flag
@console_flags
def stack(source: str, target: str, console: Console, **options: Any) -> None:
    """Simplify an image or stack of any size.

    IN is TIFF (OME and ImageJ too), OME-Zarr, zarr, MRC, npy, PNG, JPEG or a folder of slices.
    The end of OUT sets its format: .ome.zarr, .zarr, .ome.tif, .tif, .mrc, .npy, .png, or / for a
    folder of slices. Channels and time points are leveled one by one.
    """
    from streamlev.jobs.stack.simplify import simplify_stack

    summary = simplify_stack(source, target, **options, progress=console.progress)
    about = summary.details
    console.report(
        summary.as_dict(),
        f"{target}: {'×'.join(map(str, about['shape']))} {about['axes']} {about['dtype']},"
        f" leveled over {about['leveled_axes']} in {summary.seconds:.1f} s",
    )
