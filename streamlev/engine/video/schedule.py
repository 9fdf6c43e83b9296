"""Which frames are leveled together, and what is assumed beyond them.

A window holds the last frame that was output, the frames to output next, and a lookahead. A frame
is *pinned* if its samples are fixed while the rest are leveled. With an open horizon, the window's
last frame is pinned to the reference. No later frame can restore more detail than that does, so
frames that were output never need to change.

Segments must be leveled independently, yet agree where they meet. The last frame of a segment, its
*seam*, is therefore leveled first, in a short window with both ends pinned to the reference. The
segments on both sides are then pinned to that result.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from streamlev.settings.recipe import Recipe

ENDLESS = sys.maxsize // 2


@dataclass(frozen=True)
class Window:
    """Level `frames`, and keep `kept`: as output, or as a seam for later windows.

    Frames in `open_ends` are pinned to the reference, and those in `settled` to what an earlier
    window kept of them.
    """

    frames: range
    kept: range
    is_seam: bool = False
    open_ends: tuple[int, ...] = ()
    settled: tuple[int, ...] = ()


@dataclass(frozen=True)
class Schedule:
    window: int
    lookahead: int
    segment: int
    is_open: bool

    @classmethod
    def of(cls, recipe: Recipe) -> "Schedule":
        if recipe.exact:
            return cls(ENDLESS, 0, ENDLESS, is_open=False)
        assert recipe.window is not None
        assert recipe.lookahead is not None
        assert recipe.segment is not None
        return cls(recipe.window, recipe.lookahead, recipe.segment, recipe.horizon == "open")

    def context(self, marker_reach: int) -> int:
        """How many frames on either side of a segment can affect its output."""
        return self.lookahead + 1 + marker_reach

    def windows(self, first: int, wanted: range, clamp: Callable[[int], int]) -> Iterator[Window]:
        """The windows that output `wanted`, of a clip that begins at frame `first`.

        `clamp(stop)` is `stop`, or the end of the clip if that comes sooner.
        """
        start = wanted.start
        has_past = self.is_open and start > first
        if has_past and clamp(start + 1) > start:
            yield self._seam(start - 1, first, clamp)
        while start < wanted.stop and clamp(start + 1) > start:
            segment_stop = (start // self.segment + 1) * self.segment
            stop = min(start + self.window, segment_stop)
            horizon = stop + self.lookahead
            if self.is_open:
                horizon = min(horizon, segment_stop)
            goes_on = clamp(horizon + 1) > horizon
            settled, open_ends = [start - 1] * has_past, []
            if self.is_open and goes_on and horizon == segment_stop:
                yield self._seam(horizon - 1, first, clamp)
                settled.append(horizon - 1)
            elif self.is_open and goes_on:
                open_ends.append(horizon - 1)
            frames = range(start - has_past, clamp(horizon))
            kept = range(start, min(stop, wanted.stop, frames.stop))
            yield Window(frames, kept, open_ends=tuple(open_ends), settled=tuple(settled))
            start, has_past = stop, self.is_open or stop < segment_stop

    def _seam(self, frame: int, first: int, clamp: Callable[[int], int]) -> Window:
        # Stop at the neighbouring seams. Past them, this window could restore less detail in a seam
        # than that seam's own window does, and the two would disagree.
        margin = min(self.lookahead, self.segment)
        frames = range(max(frame - margin, first), clamp(frame + margin + 1))
        return Window(frames, range(frame, frame + 1), True, (frames[0], frames[-1]))
