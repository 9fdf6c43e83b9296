"""The log of a segment or a whole video: each frame's PTS, decode errors and dropped metadata."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from streamlev.media.video.encode.splitter import Remainder, Split
from streamlev.media.video.read.damage import Flaw
from streamlev.noise_level import NoiseLevel

_RETIMED = "some timestamps were out of order or repeated, and have been put in order"


@dataclass
class Journal:
    """Times are in the source's ticks. The field names are part of the segment file format."""

    pts: list[int] = field(default_factory=list)
    end: int = 0
    """When the last frame ends."""
    shifts: list[int] = field(default_factory=list)
    """What `Clock` added to the timestamps from each place where they stepped back."""
    flaws: list[Flaw] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    """Warnings about what the output cannot keep."""
    changes: dict[str, int] = field(default_factory=dict)
    """Warnings about changes in mid-stream, each with the PTS of its first frame."""
    noise: list[NoiseLevel] = field(default_factory=list)
    """That of each frame. Earlier releases left it out."""

    def log_frames(self, frames: Iterable[Split]) -> Iterator[Split]:
        """Pass the frames on, and log each."""
        for planes, remainder in frames:
            self._note(remainder)
            yield planes, remainder

    def _note(self, frame: Remainder) -> None:
        stamp = frame.stamp
        self.pts.append(stamp.pts)
        self.noise.append(frame.noise)
        self.end = stamp.pts + stamp.duration
        if stamp.jump is not None:
            self.shifts.append(stamp.jump)
        if stamp.lost_before or stamp.spoiled:
            self.flaws.append(Flaw(stamp.pts, stamp.lost_before, int(stamp.spoiled)))
        if stamp.lost_after or stamp.cut_short:
            self.flaws.append(Flaw(self.end, stamp.lost_after, cut_short=stamp.cut_short))
        self._note_losses([*frame.losses, *[_RETIMED] * stamp.retimed])
        self._note_changes(dict.fromkeys(frame.changes, stamp.pts))

    def extend(self, later: "Journal") -> None:
        self.pts += later.pts
        self.noise += later.noise
        self.end = later.end if later.pts else self.end
        self.shifts += later.shifts
        self.flaws += later.flaws
        self._note_losses(later.losses)
        self._note_changes(later.changes)

    def _note_changes(self, changes: Mapping[str, int]) -> None:
        for change, pts in changes.items():
            self.changes.setdefault(change, pts)

    def _note_losses(self, losses: Iterable[str]) -> None:
        self.losses += [loss for loss in losses if loss not in self.losses]
