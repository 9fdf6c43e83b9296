"""Repairing missing and backward timestamps, one at a time."""

from collections.abc import Iterable
from fractions import Fraction

# A step back by more than this many frames or packets is a restart of the clock.
_RESTART = 4


class Clock:
    """Passes good timestamps through unchanged, and repairs missing or backward ones.

    Each result is at least `step` after the last. When the timestamps restart, `shift` is added to
    all that follow. It is the next of `shifts`, which lets audio move as the video did, or else
    whatever closes the gap. Large jumps in MPEG streams never get here: see `timeline`.
    """

    def __init__(self, step: int = 1, shifts: Iterable[int] = ()) -> None:
        self.shift = 0
        self.mended = False
        """Whether the last timestamp was out of order."""
        self._step, self._shifts = step, iter(shifts)
        self._last_stated: int | None = None
        self._earliest: int | None = None
        self._expected = Fraction(0)

    def tick(self, stated: int | None, duration: int | Fraction) -> int:
        """The repaired timestamp of the next frame or packet, given what the file says of it."""
        self.mended = False
        exact = self._expected
        if stated is not None:
            if (
                self._last_stated is not None
                and self._last_stated - stated > _RESTART * duration > 0
            ):
                self.shift = next(self._shifts, round(self._expected) - stated)
                self.mended = True
            self._last_stated, exact = stated, Fraction(stated + self.shift)
        if self._earliest is not None and round(exact) < self._earliest:
            exact, self.mended = Fraction(self._earliest), stated is not None
        self._earliest, self._expected = round(exact) + self._step, exact + duration
        return round(exact)


def format_time(seconds: float | Fraction) -> str:
    """A time such as `1:02.50`, which `--start` reads back."""
    minutes, hundredths = divmod(round(max(seconds, 0) * 100), 6000)
    hours, minutes = divmod(minutes, 60)
    return (f"{hours}:{minutes:02}" if hours else str(minutes)) + f":{hundredths / 100:05.2f}"
