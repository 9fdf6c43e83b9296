"""`streamlev verify`."""

import math
import time
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import click

from streamlev.cli.console import Console, listed
from streamlev.cli.flags import console_flags, flag_name, flags_for, stack_option_flags
from streamlev.cli.help import verb
from streamlev.settings.encoding import Excerpt
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions

if TYPE_CHECKING:
    from streamlev.jobs.verify.verdict import Breaches, Verdict


@verb("cells.tif clean.ome.zarr --preset denoise", "in.mp4 lossless.mkv --preset strong")
@click.argument("source", metavar="IN")
@click.argument("result", metavar="OUT")
@flags_for("recipe", Recipe, only=("preset", "slope", "max_error", "connectivity"))
@flags_for("excerpt", Excerpt)
@stack_option_flags
@flags_for("resources", Resources, without=("scratch", "shared_scratch"))
@console_flags
def verify(
    source: str,
    result: str,
    recipe: Recipe,
    excerpt: Excerpt,
    resources: Resources,
    stack_options: StackOptions,
    console: Console,
) -> int:
    """Check that OUT is a leveling of IN.

    The defaults are those of `video` and `stack`, so give the options that made OUT. A video must
    be lossless to pass. Exits with 0 if it holds and 1 if not.
    """
    from streamlev.media.stack.registry import is_stack

    began = time.monotonic()
    recipe = recipe.for_stack() if is_stack(source) else recipe.for_video()
    rule = {name: getattr(recipe, name) for name in ("slope", "max_error", "connectivity")}
    if is_stack(source):
        from streamlev.jobs.verify.stack import verify_stack

        if given := excerpt.given():
            raise click.UsageError(f"{flag_name(next(iter(given)))} is for video, not stacks.")
        verdict = verify_stack(
            source,
            result,
            **rule,
            **stack_options.given(),
            resources=resources,
            progress=console.progress,
        )
    elif given := stack_options.given():
        raise click.UsageError(f"{flag_name(next(iter(given)))} is for stacks, not video.")
    else:
        from streamlev.jobs.verify.video import verify_video

        verdict = verify_video(source, result, **rule, **excerpt.given(), progress=console.progress)
    slopes = verdict.slopes or (rule["slope"] or 0,)
    if len(set(slopes)) == 1:
        recipe = replace(recipe, slope=slopes[0])
    summary = {
        "passed": verdict.passed,
        **asdict(verdict),
        "recipe": {name: recipe.as_dict()[name] for name in rule},
        "seconds": round(time.monotonic() - began, 3),
    }
    console.report(summary, _describe(verdict, source, result, listed(slopes), rule["max_error"]))
    return 0 if verdict.passed else 1


def _describe(verdict: "Verdict", source: str, result: str, slope: str, max_error: float) -> str:
    if verdict.passed:
        bound = "" if max_error == math.inf else f", within {max_error:g} levels"
        return (
            f"{result} is a leveling of {source} at slope {slope}{bound}:"
            f" {verdict.changed:,} of {verdict.samples:,} samples changed"
        )

    def breach(found: "Breaches", rule: str) -> str | None:
        if found.first is None:
            return None
        place = ", ".join(f"{name} {index}" for name, index in found.first.items())
        return f"{found.count:,} of {verdict.samples:,} samples {rule}; the first is at {place}"

    reasons = [
        verdict.mismatch,
        breach(verdict.not_leveled, f"break the rule at slope {slope}"),
        breach(verdict.moved_too_far, f"moved by more than {max_error:g} levels"),
        breach(verdict.mask_changed, "are missing in one file, and differ in the other"),
    ]
    return "\n  ".join([f"{result} is not a leveling of {source}:", *filter(None, reasons)])
