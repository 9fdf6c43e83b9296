"""How a job tells its caller where it is."""

from typing import Protocol


class Progress(Protocol):
    """Called as work advances. A stage's first call gives the work that was already done."""

    def __call__(self, stage: str, done: int, total: int | None, unit: str, /) -> None: ...


def silent(stage: str, done: int, total: int | None, unit: str, /) -> None:
    """Show nothing."""
