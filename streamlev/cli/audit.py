"""`streamlev audit`."""

import time

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import console_flags, flags_for, one_image_flags, overwrite_flag
from streamlev.cli.help import flag, verb
from streamlev.report.wording import audit_figures, audit_verdict, finding_in_words
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions

_LISTED = 10


@verb("raw.tif n2v.tif --report audit.html", "raw.zarr care.zarr --map scores.zarr --json")
@click.argument("source", metavar="RAW")
@click.argument("result", metavar="RESULT")
@flag("--map", "map_name", metavar="FILE", help="Write the scores as a stack.", heading="Output")
@flag("--report", metavar="PAGE.html", help="Show the strongest findings.", heading="Output")
@one_image_flags
@flags_for("resources", Resources, without=("scratch", "shared_scratch"))
@overwrite_flag
@console_flags
def audit(
    source: str,
    result: str,
    map_name: str | None,
    report: str | None,
    stack_options: StackOptions,
    resources: Resources,
    overwrite: bool,
    console: Console,
) -> int:
    """Find what any denoiser invented or erased.

    A finding is a place where RESULT differs from RAW by more than the noise of RAW explains. Exits
    with 1 if there is one, and with 0 if not.
    """
    from streamlev.jobs.audit.run import audit_stack

    began = time.monotonic()
    found = audit_stack(
        source, result, stack_options, map_name, report, resources, overwrite, console.progress
    )
    names = {"source": source, "result": result, "map": map_name, "report": report}
    summary = found.as_dict() | names | {"seconds": round(time.monotonic() - began, 3)}
    lines = [finding_in_words(vars(each), found.axes) for each in found.findings[:_LISTED]]
    if (more := len(found.findings) - _LISTED) > 0:
        lines.append(f"and {more:,} more, which --json lists")
    figures = [*audit_figures(summary), ("Map", map_name), ("Report", report)]
    lines += [f"{label:<24} {figure}" for label, figure in figures if figure]
    console.report(summary, "\n  ".join([". ".join(audit_verdict(summary)), *lines]))
    return 0 if found else 1
