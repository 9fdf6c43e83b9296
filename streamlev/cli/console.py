"""What a verb prints: results on stdout; progress, notes and warnings on stderr."""

import json
import logging
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import click

if TYPE_CHECKING:
    from streamlev.cli.progress_bar import ProgressBar


class Console(logging.Handler):
    """One verb's output. While open, it also shows what the library logs."""

    def __init__(self, *, quiet: bool, as_json: bool) -> None:
        super().__init__()
        self.quiet = quiet
        self.as_json = as_json
        self._bar: ProgressBar | None = None

    def __enter__(self) -> Self:
        logger = logging.getLogger("streamlev")
        logger.setLevel(logging.WARNING if self.quiet else logging.INFO)
        logger.addHandler(self)
        return self

    def __exit__(self, *error: object) -> None:
        logging.getLogger("streamlev").removeHandler(self)
        self._close_bar()

    def emit(self, record: logging.LogRecord) -> None:
        # A live bar replaces sys.stderr, to keep lines above itself.
        print(f"streamlev: {record.getMessage()}", file=sys.stderr)

    def progress(self, stage: str, done: int, total: int | None, unit: str, /) -> None:
        """Draw a bar, on a terminal only."""
        if self._bar is None:
            if self.quiet or not sys.stderr.isatty():
                return
            from streamlev.cli.progress_bar import ProgressBar

            self._bar = ProgressBar()
        self._bar.show(stage, done, total, unit)

    def report(self, summary: Mapping[str, Any], text: str, *, stdout_taken: bool = False) -> None:
        """Print the summary's warnings, then the summary as JSON or `text` for a person."""
        self._close_bar()
        for warning in summary["warnings"]:
            click.echo(f"streamlev: warning: {warning}", err=True)
        if self.as_json:
            click.echo(json.dumps(summary, allow_nan=False), err=stdout_taken)
        elif not self.quiet:
            # A file name need not be valid Unicode.
            click.echo(text.encode(errors="backslashreplace").decode(), err=stdout_taken)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def listed(figures: Iterable[float]) -> str:
    """One figure, or one for each channel."""
    return ", ".join(f"{figure:g}" for figure in figures)


def spanned(least: float, most: float) -> str:
    """A figure that may vary from frame to frame."""
    return f"{least:g}" if least == most else f"{least:g} to {most:g}"
