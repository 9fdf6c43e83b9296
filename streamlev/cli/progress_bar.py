"""A progress bar with speed and time left."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn


class ProgressBar:
    """One line on stderr, which shows the current stage."""

    def __init__(self) -> None:
        self._display = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[figures]}", markup=False),
            TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._stage: str | None = None
        self._display.start()

    def show(self, stage: str, done: int, total: int | None, unit: str) -> None:
        if stage != self._stage:
            for finished in self._display.task_ids:
                self._display.remove_task(finished)
            self._task = self._display.add_task(stage, total=total, completed=done, figures="")
            # Resumed work took no time, so it must not count toward the speed.
            self._stage, self._began, self._resumed = stage, time.monotonic(), done
        figures = f"{done} {unit}" if total is None else f"{done}/{total} {unit}"
        if done > self._resumed and (elapsed := time.monotonic() - self._began):
            figures += f", {(done - self._resumed) / elapsed:.1f}/s"
        self._display.update(self._task, completed=done, total=total, figures=figures)

    def close(self) -> None:
        self._display.stop()
