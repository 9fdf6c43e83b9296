"""`streamlev binarize`."""

from typing import Any

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import console_flags, flags_for, one_image_flags, overwrite_flag
from streamlev.cli.help import verb
from streamlev.jobs.analysis.options import BinarizeOptions
from streamlev.settings.resources import Resources


@verb("page.png text.png", "fibres.tif mask.tif --bright --iterations 8")
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags_for("options", BinarizeOptions)
@one_image_flags
@flags_for("resources", Resources, only=["memory"])
@overwrite_flag
@console_flags
def binarize(source: str, target: str, console: Console, **arguments: Any) -> None:
    """Turn an unevenly lit page, image or stack into black and white.

    IN is anything that `stack` reads, and must fit in memory. Colour is taken as grey. OUT gets 0
    and 255, in the format that its name asks for.
    """
    from streamlev.jobs.analysis.binarize import write_binary

    summary = write_binary(source, target, **arguments, progress=console.progress)
    about = summary.details
    least, most = (f"{end(about['sigmas']):.3g}" for end in (min, max))
    sigma = least if least == most else f"{least} to {most}"
    console.report(
        summary.as_dict(),
        f"{target}: {about['black']:.1%} black at --sigma {sigma}, in {summary.seconds:.1f} s",
    )
