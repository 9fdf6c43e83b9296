"""`streamlev verify`."""

import math
import time
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import click

from streamlev.cli.console import Console, listed, spanned
from streamlev.cli.flags import console_flags, flag_name, flags_for, stack_option_flags
from streamlev.cli.help import verb
from streamlev.settings.encoding import Excerpt
from streamlev.settings.recipe import STACK_FIELDS, Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions

if TYPE_CHECKING:
    from streamlev.jobs.verify.verdict import Verdict, Violations

_RULE = ("slope", "tolerance", "max_error", "connectivity")
_RADIUS = {"metavar": "N", "help": "The one that video --preset denoise was given, if any."}


@verb("cells.tif clean.ome.zarr", "in.mp4 lossless.mkv --preset denoise")
@click.argument("source", metavar="IN")
@click.argument("result", metavar="OUT")
@flags_for(
    "recipe",
    Recipe,
    only=("preset", "radius", *_RULE, *STACK_FIELDS),
    overrides={"radius": _RADIUS},
)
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

    A stack is checked against the recipe that it records, unless you give one. Otherwise the
    defaults are those of `video` and `stack`. A video must be lossless to pass. Exits with 0 if it
    holds and 1 if not.
    """
    from streamlev.media.stack.registry import is_stack

    began = time.monotonic()
    if is_stack(source):
        from streamlev.jobs.verify.stack import verify_stack

        if given := excerpt.given():
            raise click.UsageError(f"{flag_name(next(iter(given)))} is for video, not stacks.")
        settings = recipe, stack_options, resources, console.progress
        verdict = verify_stack(source, result, *settings, prefers_record=not recipe.given())
        recipe = verdict.recorded or recipe.for_stack()
    elif given := stack_options.given():
        raise click.UsageError(f"{flag_name(next(iter(given)))} is for stacks, not video.")
    else:
        from streamlev.jobs.frame_limits import at_most
        from streamlev.jobs.verify.video import verify_video

        verdict = verify_video(source, result, recipe, excerpt, progress=console.progress)
        recipe = at_most(recipe.for_video(), verdict.measured)
    slopes = verdict.slopes or (recipe.slope or 0,)
    if len(set(slopes)) == 1:
        recipe = replace(recipe, slope=slopes[0])
    summary = {
        "passed": verdict.passed,
        **asdict(verdict),
        "recorded": verdict.recorded is not None,
        "recipe": {name: recipe.as_dict()[name] for name in _RULE},
        "seconds": round(time.monotonic() - began, 3),
    }
    shown = {
        "slope": listed(slopes),
        "tolerance": f"{recipe.tolerance:g}" if recipe.tolerance else "",
        "max_error": "" if recipe.max_error in (None, math.inf) else f"{recipe.max_error:g}",
    } | {name: spanned(*ends) for name, ends in verdict.measured.items()}
    slope = shown["slope"] + (shown["tolerance"] and f" and tolerance {shown['tolerance']}")
    slope += ", as it records" * (verdict.recorded is not None)
    console.report(summary, _describe(verdict, source, result, slope, shown["max_error"]))
    return 0 if verdict.passed else 1


def _describe(verdict: "Verdict", source: str, result: str, slope: str, max_error: str) -> str:
    if verdict.passed:
        bound = max_error and f", within {max_error} levels"
        return (
            f"{result} is a leveling of {source} at slope {slope}{bound}:"
            f" {verdict.changed:,} of {verdict.samples:,} samples changed"
            + f"; spikes or stripes were first taken from {verdict.repaired:,}"
            * bool(verdict.repaired)
            + f"\n  That covers the {verdict.steep_pairs / (verdict.pairs or 1):.2%} of neighbour"
            " pairs that are steeper than the slope; streamlev audit tests the rest."
            * bool(verdict.pairs)
        )

    def described(found: "Violations", rule: str) -> str | None:
        if found.first is None:
            return None
        place = ", ".join(f"{name} {index}" for name, index in found.first.items())
        return f"{found.count:,} of {verdict.samples:,} samples {rule}; the first is at {place}"

    reasons = [
        verdict.mismatch,
        described(verdict.not_leveled, f"break the rule at slope {slope}"),
        described(verdict.moved_too_far, f"moved by more than {max_error} levels"),
        described(verdict.mask_changed, "are missing in one file, and differ in the other"),
    ]
    return "\n  ".join([f"{result} is not a leveling of {source}:", *filter(None, reasons)])
