"""Flags that several verbs share, made from the classes that define the settings."""

import functools
from collections.abc import Callable, Collection
from dataclasses import fields
from typing import Any, TypeAlias

import click

from streamlev.cli.console import Console
from streamlev.options import Options, switch
from streamlev.resources import Resources

Verb: TypeAlias = Callable[..., Any]

WINDOW_FIELDS = ("window", "lookahead", "horizon", "exact", "segment")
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

overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")


def flags_for(
    argument: str,
    kind: type[Options],
    *,
    only: Collection[str] | None = None,
    without: Collection[str] = (),
) -> Callable[[Verb], Verb]:
    """Give a verb one flag for each field of `kind`, gathered into its parameter `argument`."""
    settings = [
        setting
        for setting in fields(kind)
        if setting.name not in without and (only is None or setting.name in only)
    ]

    def decorate(verb: Verb) -> Verb:
        @functools.wraps(verb)
        def gathered(**values: Any) -> Any:
            typed = {setting.name: values.pop(setting.name) for setting in settings}
            given = {name: value for name, value in typed.items() if value not in (None, False, ())}
            return verb(**values, **{argument: kind(**given)})

        for setting in reversed(settings):
            about = setting.metadata
            default = f" [default: {setting.default}]" if setting.default else ""
            click.option(
                f"--{setting.name.replace('_', '-')}",
                # To click, False here would mean that the value may be left out.
                is_flag=True if about["parse"] is switch else None,
                multiple=about["repeated"],
                metavar=about["metavar"],
                help=about["help"] + default,
            )(gathered)
        return gathered

    return decorate


def console_flags(verb: Verb) -> Verb:
    """Give a verb `--quiet` and `--json`, and an open `Console` as its parameter `console`."""

    @click.option("--quiet", is_flag=True, help="Print only warnings and errors.")
    @click.option("--json", "as_json", is_flag=True, help="Print one summary object on stdout.")
    @functools.wraps(verb)
    def with_console(quiet: bool, as_json: bool, **values: Any) -> Any:
        with Console(quiet=quiet, as_json=as_json) as console:
            return verb(**values, console=console)

    return with_console


def stack_flags(verb: Verb) -> Verb:
    """Give a verb the flags that say how to read a stack: `axes`, `series` and `across_time`."""
    axes = click.option(
        "--axes",
        metavar="LETTERS",
        help="What each axis is, such as CZYX: Z, Y, X, Time, Channel, or Sample of a colour.",
    )
    series = click.option(
        "--series", metavar="N|NAME", help="Which image, if the file holds several; 0 is the first."
    )
    across_time = click.option(
        "--across-time", is_flag=True, help="Level along time too, as if it were space."
    )
    return axes(series(across_time(verb)))


def whole_stack_flags(verb: Verb) -> Verb:
    """The flags of every verb that holds a whole stack in memory."""
    with_memory = flags_for("resources", Resources, only=["memory"])
    return stack_flags(with_memory(overwrite_flag(console_flags(verb))))
