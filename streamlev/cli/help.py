"""A verb's `--help`: its flags under headings, then examples."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import click

_GENERAL = "General"


class Flag(click.Option):
    def __init__(self, *names: Any, heading: str = _GENERAL, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.heading = heading


class Command(click.Command):
    def __init__(self, *name: Any, examples: tuple[str, ...], **settings: Any) -> None:
        super().__init__(*name, **settings)
        self.examples = examples

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                groups[getattr(parameter, "heading", _GENERAL)].append(row)
        for heading in sorted(groups, key=_GENERAL.__eq__):
            with formatter.section(heading):
                formatter.write_dl(groups[heading], col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for example in self.examples:
                # Wrapping would break a line that is there to be copied.
                formatter.write(f"  streamlev {self.name} {example}\n")


def verb(*examples: str) -> Callable[[Callable[..., Any]], click.Command]:
    """Make a function a verb. Each example is what follows the verb's name."""
    return click.command(cls=Command, examples=examples)


def flag(*names: str, **settings: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`click.option`, which also takes the `heading` to list it under."""
    return click.option(*names, cls=Flag, **settings)
