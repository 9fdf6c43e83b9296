"""Timestamps that always rise, whatever the file says."""

from collections.abc import Iterable
from fractions import Fraction

# A step back by more than this many packets is a new timeline, as when recordings are joined.
_JUMP = 4


class Clock:
    """Passes sound timestamps through unchanged, and mends missing or backward ones.

    Each timestamp is at least `step` after the last. Where the timeline starts over, the clock
    adds the next of `shifts`, so that sound can follow the picture; or else it runs straight on.
    """

    def __init__(self, step: int = 1, shifts: Iterable[int] = ()) -> None:
        self.shift = 0
        self.mended = False
        """Whether the last timestamp was out of order."""
        self._step, self._shifts = step, iter(shifts)
        self._claimed: int | None = None
        self._earliest: int | None = None
        self._expected = Fraction(0)

    def tick(self, claimed: int | None, duration: int | Fraction) -> int:
        """The timestamp of the next frame or packet."""
        self.mended = False
        exact = self._expected
        if claimed is not None:
            if self._claimed is not None and self._claimed - claimed > _JUMP * duration > 0:
                self.shift = next(self._shifts, round(self._expected) - claimed)
                self.mended = True
            self._claimed, exact = claimed, Fraction(claimed + self.shift)
        if self._earliest is not None and round(exact) < self._earliest:
            exact, self.mended = Fraction(self._earliest), claimed is not None
        self._earliest, self._expected = round(exact) + self._step, exact + duration
        return round(exact)


def format_time(seconds: float | Fraction) -> str:
    """A time such as `1:02.50`, which `--start` reads back."""
    minutes, hundredths = divmod(round(max(seconds, 0) * 100), 6000)
    hours, minutes = divmod(minutes, 60)
    return (f"{hours}:{minutes:02}" if hours else str(minutes)) + f":{hundredths / 100:05.2f}"
