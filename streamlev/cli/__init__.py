"""The command line. A verb's module imports its job only when it runs, so help stays quick."""

import atexit
import gc
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import NoReturn

import click

from streamlev.errors import StreamlevError, Terminated, exit_status_after, explain

_VERBS = (
    "video",
    "stack",
    "audit",
    "verify",
    "compare",
    "grain",
    "run",
    "scales",
    "segment",
    "binarize",
)


class _Verbs(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_VERBS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _VERBS:
            return None
        command: click.Command = getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
        return command


@click.group(cls=_Verbs, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="streamlev", message="streamlev %(version)s")
def streamlev() -> None:
    """Remove noise and small detail from video and image stacks, and never move a steep edge."""


def main() -> NoReturn:
    """Run one verb, and turn whatever stops it into a line on stderr and an exit status."""
    # Imports create many long-lived objects, so fewer collections shorten start-up and exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Nothing here uses BLAS, whose idle threads spin at start-up.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)
    try:
        sys.exit(streamlev.main(prog_name="streamlev", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _fail(f"error: {error.format_message()} See --help.", error.exit_code)
    except (StreamlevError, OSError, MemoryError) as error:
        _fail(f"error: {explain(error)}", exit_status_after(error))
    except click.Abort as error:
        # click takes any EOFError for Ctrl-D at a prompt, and we show no prompts.
        if isinstance(error.__cause__, EOFError):
            _fail(f"error: a file ends too early: {explain(error.__cause__)}", 1)
        _fail("interrupted", exit_status_after(KeyboardInterrupt()))
    except Terminated as error:
        _fail("terminated; run the same command again to resume", exit_status_after(error))


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    """The first signal unwinds and tidies up; a second one kills at once."""
    signal.signal(number, signal.SIG_DFL)
    raise KeyboardInterrupt if number == signal.SIGINT else Terminated


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"streamlev: {message}", err=True)
    sys.exit(status)
