"""What a stretch of frames leaves to remember: their times, and what was wrong or lost."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from streamlev.media.video.encode.splitter import Remainder, Split
from streamlev.media.video.read.damage import Flaw

_RETIMED = "some timestamps were out of order or repeated, and have been put in order"


@dataclass
class Journal:
    """Times are in the source's ticks. `shifts` are the joins of timelines that start over."""

    pts: list[int] = field(default_factory=list)
    end: int = 0
    shifts: list[int] = field(default_factory=list)
    flaws: list[Flaw] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)

    def noting(self, frames: Iterable[Split]) -> Iterator[Split]:
        for planes, remainder in frames:
            self._note(remainder)
            yield planes, remainder

    def _note(self, frame: Remainder) -> None:
        stamp = frame.stamp
        self.pts.append(stamp.pts)
        self.end = stamp.pts + stamp.duration
        if stamp.jump is not None:
            self.shifts.append(stamp.jump)
        if stamp.lost_before or stamp.spoiled:
            self.flaws.append(Flaw(stamp.pts, stamp.lost_before, int(stamp.spoiled)))
        if stamp.lost_after or stamp.cut_short:
            self.flaws.append(Flaw(self.end, stamp.lost_after, cut_short=stamp.cut_short))
        self._note_losses([*frame.losses, *[_RETIMED] * stamp.retimed])

    def extend(self, later: "Journal") -> None:
        self.pts += later.pts
        self.end = later.end if later.pts else self.end
        self.shifts += later.shifts
        self.flaws += later.flaws
        self._note_losses(later.losses)

    def _note_losses(self, losses: Iterable[str]) -> None:
        self.losses += [loss for loss in losses if loss not in self.losses]
