"""Flags that several verbs share, made from the classes that define the settings."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from typing import Any, TypeAlias

from streamlev.cli.console import Console
from streamlev.cli.help import flag
from streamlev.settings.catalog import MARKER_SETTINGS, MARKERS, Scope
from streamlev.settings.options import Options, switch
from streamlev.settings.recipe import AUTO, PRESETS, STACK_FIELDS, VIDEO_PRESETS, Recipe
from streamlev.settings.stack_options import StackOptions

Verb: TypeAlias = Callable[..., Any]

WINDOW_FIELDS = ("window", "lookahead", "horizon", "exact", "segment")

overwrite_flag = flag("--overwrite", is_flag=True, help="Replace the output if it exists.")


def flag_name(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def flags_for(
    argument: str,
    kind: type[Options],
    *,
    only: Collection[str] | None = None,
    without: Collection[str] = (),
    overrides: Mapping[str, Mapping[str, str]] | None = None,
) -> Callable[[Verb], Verb]:
    """Give a verb one flag for each field of `kind`, gathered into its parameter `argument`.

    `overrides` replaces a field's `metavar`, `help` or `heading` for this verb.
    """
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
            about = {
                "heading": kind.heading,
                **setting.metadata,
                **(overrides or {}).get(setting.name, {}),
            }
            default = f" [default: {setting.default}]" if setting.default else ""
            flag(
                flag_name(setting.name),
                # click reads False here as "the flag's value is optional".
                is_flag=True if about["parse"] is switch else None,
                multiple=about["repeated"],
                metavar=about["metavar"],
                help=about["help"] + default,
                heading=about["heading"],
            )(gathered)
        return gathered

    return decorate


def recipe_flags(
    *scopes: Scope, without: Collection[str] = (), with_auto: bool = False
) -> Callable[[Verb], Verb]:
    """Give a verb its parameter `recipe`, offering only the markers and presets of `scopes`."""
    markers = {name: row for name, row in MARKERS.items() if row.scope in scopes}
    meanings = (PRESETS, VIDEO_PRESETS) if Scope.VIDEO in scopes else (PRESETS,)
    presets = [name for name in PRESETS if any(m[name]["marker"] in markers for m in meanings)]
    unused = MARKER_SETTINGS.difference(*(row.settings for row in markers.values()))
    overrides = {name: {"heading": "Sliding window"} for name in WINDOW_FIELDS} | {
        "preset": {"metavar": "|".join(presets + [AUTO] * with_auto)},
        "marker": {"help": f"The simplified copy to level toward: {', '.join(markers)}."},
    }
    hidden = {*without, *unused, *(() if Scope.VIDEO in scopes else WINDOW_FIELDS)}
    if Scope.MEASURED not in scopes or Scope.WHOLE in scopes:
        hidden.update(STACK_FIELDS)
    return flags_for("recipe", Recipe, without=hidden, overrides=overrides)


def console_flags(verb: Verb) -> Verb:
    """Give a verb `--quiet` and `--json`, and an open `Console` as its parameter `console`."""

    @flag("--quiet", is_flag=True, help="Print only warnings and errors.")
    @flag("--json", "as_json", is_flag=True, help="Print one summary object on stdout.")
    @functools.wraps(verb)
    def with_console(quiet: bool, as_json: bool, **values: Any) -> Any:
        with Console(quiet=quiet, as_json=as_json) as console:
            return verb(**values, console=console)

    return with_console


def stack_option_flags(verb: Verb) -> Verb:
    """Give a verb the flags that say how to read a stack, as its parameter `stack_options`."""
    return flags_for("stack_options", StackOptions)(verb)


def one_image_flags(verb: Verb) -> Verb:
    """`stack_option_flags`, for a verb that cannot take `--series all`."""
    series = {
        "metavar": "N|NAME",
        "help": "Which image, if the file holds several; 0 is the first.",
    }
    return flags_for("stack_options", StackOptions, overrides={"series": series})(verb)
