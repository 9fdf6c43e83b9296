"""How a video's work is cut into tasks that keep to the memory budget."""

import math

from streamlev.arrays import Planes, Readable, Shape
from streamlev.engine.memory import USABLE, fit_chunks, given_chunks, require_memory, task_budget
from streamlev.engine.runners.runner import Runner
from streamlev.engine.stack.budget import solve_bytes
from streamlev.engine.video.schedule import Schedule
from streamlev.morphology.markers.fitted import FittedMarker
from streamlev.settings.resources import Resources

AXES = (0, 1, 2)
STORED_AHEAD = 8
"""How many frames may be decoded and stored before any task needs them."""

_LONGEST_LEAD = 16
_LARGEST_BATCH = 8
# Frames held outside any task: the pinned ends of windows, one being read and one being written.
_FRAMES_OUTSIDE_TASKS = 6
# Leveling is about this many times faster than making markers, so one worker keeps up with this
# many. With more workers, planes are cut into chunks to share the leveling too.
_WORKERS_PER_CHUNK = 4
_LEAST_CHUNK_BYTES = 1 << 20
# Enough to keep a window of 8-bit 1080p in memory when no encoder runs. With an encoder, the time
# that scratch files take hardly matters.
_MOST_RESIDENT_BYTES = 600_000_000


class WindowPlan:
    """The size of each task, and where the window's frames are kept.

    `is_resident` means in memory rather than in scratch files. That is chosen if the user named no
    scratch folder and no task has to shrink for it. While a window is leveled, markers are made
    for the `lead` frames after it. A budget too small for one frame's marker is refused.
    """

    def __init__(
        self,
        frame: Planes,
        marker: FittedMarker,
        schedule: Schedule,
        resources: Resources,
        runner: Runner,
        reserved: int,
    ) -> None:
        frame_bytes = sum(plane.nbytes for plane in frame)
        self._resources, self._runner = resources, runner
        self._reserved = reserved + _FRAMES_OUTSIDE_TASKS * frame_bytes
        height, width = frame[0].shape
        costs = [_marking_bytes(n + 1, frame_bytes, marker) for n in range(_LARGEST_BATCH)]
        self._require(costs[0], f"{width}x{height} frames with this recipe")
        stored = _stored_frames(schedule, marker) * frame_bytes
        self.is_resident = (
            resources.scratch is None
            and self._reserved + stored <= _MOST_RESIDENT_BYTES
            and task_budget(resources, runner, self._reserved + stored) >= max(costs[-1], stored)
        )
        self._reserved += stored * self.is_resident
        self._budget = task_budget(resources, runner, self._reserved)
        self._batch = max(sum(cost <= self._budget for cost in costs), 1)
        self.lead = min(schedule.window, _LONGEST_LEAD)

    def batch(self, frames: int) -> int:
        """How many of `frames` go into one marker task, so that every worker gets some."""
        return min(self._batch, math.ceil(max(frames, self.lead) / self._runner.workers))

    def chunks(self, window: Readable) -> Shape:
        """The chunks for one plane of a window: the whole of it, if that will do."""

        def cost(chunks: Shape) -> int:
            return solve_bytes(chunks, window.shape, window.dtype, AXES)

        share = 1.2 * cost(window.shape) / max(self._runner.workers // _WORKERS_PER_CHUNK, 1)
        budget = max(min(self._budget, share), _LEAST_CHUNK_BYTES)
        chunks = given_chunks(self._resources, window.shape, AXES) or fit_chunks(
            window.shape, AXES, lambda chunks: cost(chunks) <= budget
        )
        self._require(cost(chunks), "chunks of this size")
        return chunks

    def _require(self, task_bytes: int, purpose: str) -> None:
        require_memory(task_bytes, self._resources, self._runner, purpose, self._reserved)


def least_bytes(frame_bytes: int, marker: FittedMarker) -> int:
    """The memory that one worker needs, above the baseline."""
    marking = _marking_bytes(1, frame_bytes, marker)
    return _FRAMES_OUTSIDE_TASKS * frame_bytes + math.ceil(marking / USABLE)


def _stored_frames(schedule: Schedule, marker: FittedMarker) -> int:
    """The most references, markers and results that the window's arrays hold at once."""
    window = 1 + schedule.window + schedule.lookahead
    markers = window + _LONGEST_LEAD
    references = markers + STORED_AHEAD + marker.reach[0]
    return references + markers + 2 * window


def _marking_bytes(frames: int, frame_bytes: int, marker: FittedMarker) -> int:
    return round((frames + 2 * marker.reach[0]) * frame_bytes * (1 + marker.copies))
