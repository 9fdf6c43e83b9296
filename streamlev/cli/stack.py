"""`streamlev stack`."""

import inspect
import math
from typing import Any

import click

from streamlev.cli.console import Console, listed
from streamlev.cli.flags import (
    console_flags,
    flags_for,
    overwrite_flag,
    recipe_flags,
    stack_option_flags,
)
from streamlev.cli.help import flag, verb
from streamlev.media.stack.registry import readable_formats, writable_endings
from streamlev.settings.catalog import Scope
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions


@verb(
    "cells.tif clean.ome.zarr --preset denoise",
    "ct_slices/ flat.tif --sigma 2 --memory 2GB",
)
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@recipe_flags(Scope.LOCAL, Scope.MEASURED)
@flag(
    "--marker-from",
    metavar="PATH",
    help="Your own marker: a stack shaped like IN.",
    heading=Recipe.heading,
)
@stack_option_flags
@flag(
    "--ome-zarr-version",
    type=click.Choice(["0.4", "0.5"]),
    help="For an OME-Zarr output; by default the input's version, else 0.5.",
    heading="Output",
)
@flags_for("resources", Resources)
@overwrite_flag
@console_flags
def stack(
    source: str, target: str, stack_options: StackOptions, console: Console, **options: Any
) -> None:
    """Simplify an image or stack of any size.

    Channels and time points are leveled one by one.
    """
    from streamlev.jobs.stack.simplify import simplify_stack

    summary = simplify_stack(
        source, target, **stack_options.given(), **options, progress=console.progress
    )
    about = summary.details
    images = about.get("series", [about])
    kinds = dict.fromkeys(
        f"{'×'.join(map(str, image['shape']))} {image['axes']} {image['dtype']},"
        f" leveled over {image['leveled_axes']}"
        for image in images
    )
    several = f"{len(images)} images of " if "series" in about else ""
    contents = next(iter(kinds)) if len(kinds) == 1 else f"{len(kinds)} shapes or types, leveled"
    text = f"{target}: {several}{contents} in {summary.seconds:.1f} s"
    if (noise := about.get("noise")) and len(images) == 1:
        deviation, slope = (listed(each[key] for each in noise) for key in ("deviation", "slope"))
        kinds = dict.fromkeys(about["kinds_of_noise"])
        text += f"; noise {deviation} ({' / '.join(kinds)}); slope {slope}"
    elif noise:
        text += "; --json gives the noise and slope of each"
    if spikes := about.get("spikes"):
        text += f"; {spikes:,} spike{'s' * (spikes > 1)} replaced"
    if (mended := about.get("mended")) is not None:
        share = mended / (sum(math.prod(image["shape"]) for image in images) or 1)
        text += f"; the audit replaced {mended:,} voxels of the marker ({share:.2%})"
    console.report(summary.as_dict(), text)


stack.help = (
    f"{inspect.cleandoc(stack.help or '')} IN is {readable_formats()}."
    f" OUT's format follows from its name, which ends in {writable_endings()}."
)
