"""What became of each file, as JSON and as a table."""

import math
import os
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

from streamlev.jobs.summary import Summary
from streamlev.settings.options import format_bytes
from streamlev.settings.recipe import Recipe

FORMAT_VERSION = 1


class Status(StrEnum):
    """In the table's order, which ends with what needs a look."""

    UP_TO_DATE = "up_to_date"
    SKIPPED = "skipped"
    DONE = "done"
    TO_DO = "to_do"
    BUSY = "busy"
    FAILED = "failed"

    @property
    def label(self) -> str:
        return self.replace("_", " ")


@dataclass(frozen=True)
class Outcome:
    source: str
    target: str
    status: Status
    message: str | None = None
    input_bytes: int = 0
    summary: Summary | None = None
    output_bytes: int | None = None

    def as_dict(self) -> dict[str, Any]:
        return {
            "input": self.source,
            "output": self.target,
            "status": self.status,
            "message": self.message,
            "input_bytes": self.input_bytes,
            "output_bytes": self.output_bytes,
            "summary": self.summary and self.summary.as_dict(),
        }

    def row(self) -> tuple[str, ...]:
        note = self.message or (f"{self.summary.seconds:.1f} s" if self.summary else "")
        note = note.removeprefix(f"{self.source}: ")
        return self.status.label, _short(self.source), _short(self.target), note

    def about(self, message: str) -> str:
        """`message` on one line, naming the input."""
        return _printable(message if self.source in message else f"{self.source}: {message}")


@dataclass
class Report:
    """A batch's plan, which fills in as it runs."""

    job: Path
    recipe: Recipe
    cluster: str
    dry_run: bool
    outcomes: list[Outcome]
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    """The files of a mirrored folder that are no input, each with the reason."""
    seconds: float = 0
    stopped: str | None = None
    """What ended the run early, if anything did."""
    stopped_status: int = 1

    @property
    def exit_status(self) -> int:
        if self.stopped is not None:
            return self.stopped_status
        fine = {Status.UP_TO_DATE, Status.SKIPPED, Status.TO_DO if self.dry_run else Status.DONE}
        return int(any(outcome.status not in fine for outcome in self.outcomes))

    def as_dict(self) -> dict[str, Any]:
        counts = Counter(outcome.status for outcome in self.outcomes)
        of_files = [
            outcome.about(warning)
            for outcome in self.outcomes
            if outcome.summary
            for warning in outcome.summary.warnings
        ]
        return {
            "version": FORMAT_VERSION,
            "job": str(self.job),
            "dry_run": self.dry_run,
            "cluster": self.cluster,
            "exit_status": self.exit_status,
            "stopped": self.stopped,
            "counts": {status: counts[status] for status in Status},
            "files": [outcome.as_dict() for outcome in self.outcomes],
            **({"left_out": self.left_out} if self.left_out else {}),
            "recipe": self.recipe.as_dict(),
            "seconds": round(self.seconds, 3),
            "warnings": [*self.warnings, *of_files],
        }

    def as_text(self) -> str:
        """A row for each file that is not up to date, and the totals."""
        groups = {status: [o for o in self.outcomes if o.status is status] for status in Status}
        listed = [status for status in Status if self.dry_run or status is not Status.UP_TO_DATE]
        rows = [outcome.row() for status in listed for outcome in groups[status]]
        rows += [("left out", _short(path), "", why) for path, why in self.left_out.items()]
        lines = _aligned([("status", "input", "output", ""), *rows]) if rows else []
        totals = ", ".join(f"{len(group)} {s.label}" for s, group in groups.items() if group)
        totals += f", {len(self.left_out)} left out" * bool(self.left_out)
        if not self.dry_run:
            return "\n".join([*lines, f"{totals}, in {self.seconds:.1f} s{self._sizes()}"])
        given = self.recipe.given().items()
        recipe = ", ".join(f"{name} {'none' if v == math.inf else v}" for name, v in given)
        plan = [f"recipe: {recipe}", f"cluster: {self.cluster}"]
        return "\n".join([*plan, *lines, f"{totals}; this was a dry run"])

    def _sizes(self) -> str:
        """The bytes before and after, of the files that have their output."""
        sizes = [(o.input_bytes, o.output_bytes) for o in self.outcomes if o.output_bytes]
        if not sizes:
            return ""
        before, after = (format_bytes(sum(column)) for column in zip(*sizes, strict=True))
        return f"; {before} before, {after} after"


def _short(location: str) -> str:
    return location.removeprefix(f"{Path.cwd()}{os.sep}")


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    rows = [tuple(map(_printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _printable(text: str) -> str:
    """A file's name may hold a line break, or codes that a terminal obeys."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
