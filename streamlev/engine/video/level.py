"""The sliding window: frames go in one at a time, and come out leveled.

Three threads run at once. One stores the incoming frames. One moves the window: it has the workers
level this window and make markers for the frames after it. The caller's thread reads the results.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from streamlev.arrays import Planes, whole
from streamlev.engine.halo.records import Records
from streamlev.engine.halo.rounds import Ledger, deliver_rest, run_rounds
from streamlev.engine.halo.tasks import ChunkedLeveling, halo_of
from streamlev.engine.halo.volume import Volume
from streamlev.engine.runners.runner import Runner
from streamlev.engine.scratch.disk import FrameRange, Working
from streamlev.engine.video.budget import AXES, STORED_AHEAD, WindowPlan
from streamlev.engine.video.frame_store import FrameStore, frame_at
from streamlev.engine.video.prefetch import Prefetcher
from streamlev.engine.video.schedule import ENDLESS, Schedule, Window
from streamlev.grid import Grid
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.fitted import FittedMarker, StoredMarker
from streamlev.noise_level import NoiseLevel
from streamlev.settings.resources import Resources
from streamlev.storage.locations import remove_tree

# How long to wait for a blocked source, such as a pipe, when the stream is closed early.
_SOURCE_TIMEOUT_SECONDS = 2

RuleFor: TypeAlias = Callable[[Sequence[NoiseLevel]], Rule]
"""Gives the rule for some frames, from the noise that the marker measured in each."""


def level_frames(
    frames: Iterable[Planes],
    marker: FittedMarker,
    rule_for: RuleFor,
    schedule: Schedule,
    *,
    runner: Runner,
    scratch: str,
    resources: Resources,
    reserved: int = 0,
    first: int = 0,
    wanted: range | None = None,
) -> Generator[tuple[Planes, NoiseLevel]]:
    """Mark and level each frame, and yield it with its noise. `first` numbers the first frame.

    Only the `wanted` frames are yielded. That range starts at `first` or at the start of a segment.
    They come out exactly as in one pass over the whole clip, if `frames` includes the
    schedule's `context` on either side, or all that the clip has. `reserved` is the bytes that the
    caller holds.
    """
    wanted = range(first, ENDLESS) if wanted is None else wanted
    stop = wanted.stop + schedule.context(marker.reach[0])
    incoming = itertools.islice(frames, min(stop - first, ENDLESS))
    if (head := next(incoming, None)) is None:
        return
    plan = WindowPlan(head, marker, schedule, resources, runner, reserved)
    with ExitStack() as stack:
        folder = f"{scratch}/frames-{first}"
        stack.callback(remove_tree, folder)
        store = FrameStore(head, folder, is_resident=plan.is_resident)
        numbered = enumerate(itertools.chain([head], incoming), first)
        storing = itertools.starmap(store.add, numbered)
        stored = stack.enter_context(Prefetcher(storing, STORED_AHEAD, _SOURCE_TIMEOUT_SECONDS))
        drivers = stack.enter_context(ThreadPoolExecutor(len(head) + runner.workers + 1))
        slider = _SlidingWindow(store, stored, marker, plan, rule_for, runner, drivers, first)
        del head
        windows = slider.slide(schedule, wanted)
        finished = stack.enter_context(Prefetcher(windows, 1))
        stack.callback(slider.stop)
        for window in finished:
            yield from ((window.frame(n), window.noise[n]) for n in window.window.kept)
            window.discard()


@dataclass(frozen=True)
class _Finished:
    window: Window
    planes: list[Working]
    noise: dict[int, NoiseLevel]
    folder: str

    def frame(self, index: int) -> Planes:
        return tuple(frame_at(plane, index - self.window.frames.start) for plane in self.planes)

    def discard(self) -> None:
        for plane in self.planes:
            plane.drop(whole(plane.shape))
        remove_tree(self.folder)


@dataclass
class _SlidingWindow:
    """Moves the window along the clip. `drivers` are threads that submit tasks and wait."""

    store: FrameStore
    incoming: Prefetcher[None]
    marker: FittedMarker
    plan: WindowPlan
    rule_for: RuleFor
    runner: Runner
    drivers: ThreadPoolExecutor
    first: int

    def __post_init__(self) -> None:
        self._stopped = threading.Event()
        self._stored = self._asked = self._marked = self._dropped = self.first
        self._marking: deque[Future[dict[int, NoiseLevel]]] = deque()
        self._noise: dict[int, NoiseLevel] = {}
        self._settled: dict[int, Planes] = {}

    def slide(self, schedule: Schedule, wanted: range) -> Iterator[_Finished]:
        self._asked = self._marked = max(wanted.start - schedule.lookahead - 1, self.first)
        last_marked, lead = wanted.stop + schedule.lookahead, self.plan.lead
        for number, window in enumerate(schedule.windows(self.first, wanted, self._wait_for)):
            if window.is_seam and window.kept[0] in self._settled:
                continue
            stop = window.frames.stop
            # Queue some later frames too, so that no worker idles while the last of this window's
            # markers are made.
            self._ask_for_markers(stop)
            self._ask_for_markers(min(stop + lead // 2, last_marked))
            while self._marked < stop:
                self._noise |= self._marking.popleft().result()
                self._marked = max(self._noise) + 1
            folder = f"{self.store.folder}/window{number}"
            finished = self._level(window, folder, min(stop + lead, last_marked))
            # Copy the frame that the next window is pinned to: a view would keep all of this one.
            self._settled[window.kept[-1]] = tuple(map(np.copy, finished.frame(window.kept[-1])))
            if window.is_seam:
                finished.discard()
                continue
            self._forget_before(window.kept[-1])
            yield finished

    def stop(self) -> None:
        """Make `slide`, which runs on another thread, stop as soon as it can."""
        self._stopped.set()
        self.incoming.cancel()

    def _wait_for(self, stop: int) -> int:
        """Wait for the frames before `stop`. Return `stop`, or the clip's end if that is sooner."""
        for _ in itertools.islice(self.incoming, max(stop - self._stored, 0)):
            self._check_running()
            self._stored += 1
        return min(stop, self._stored)

    def _ask_for_markers(self, stop: int) -> None:
        """Queue marker tasks for the frames before `stop`, each once its input is stored."""
        size = self.plan.batch(stop - self._asked)
        for start in range(self._asked, stop, size):
            end = min(start + size, stop)
            available = range(self.first, self._wait_for(end + self.marker.reach[0]))
            if not (batch := range(start, min(end, available.stop))):
                return
            self._marking.append(self.drivers.submit(self._mark, available, batch))
            self._asked = batch.stop

    def _mark(self, available: range, batch: range) -> dict[int, NoiseLevel]:
        self._check_running()
        [(_, noise)] = self.runner.map(partial(self.store.mark, self.marker, available), [batch])
        return dict(zip(batch, noise, strict=True))

    def _level(self, window: Window, folder: str, ahead: int) -> _Finished:
        """Level a window, and meanwhile queue marker tasks for the frames before `ahead`."""
        planes = range(len(self.store.references))
        noise = {frame: self._noise[frame] for frame in window.frames}
        rule = self.rule_for(list(noise.values()))
        levelings = [self._leveling(window, rule, plane, f"{folder}/{plane}") for plane in planes]
        running = [self.drivers.submit(self._settle, leveling) for leveling, _ in levelings]
        self._ask_for_markers(ahead)
        for task in running:
            task.result()
        return _Finished(window, [result for _, result in levelings], noise, folder)

    def _leveling(
        self, window: Window, rule: Rule, plane: int, folder: str
    ) -> tuple[ChunkedLeveling, Working]:
        """One plane's leveling, and the array that it will fill."""
        frames, references = window.frames, self.store.references[plane]
        open_ends = tuple(n - frames.start for n in window.open_ends)
        pinned = {n - frames.start: self._settled[n][plane] for n in window.settled}
        reference, marker = (
            FrameRange(references, frames),
            StoredMarker(FrameRange(self.store.markers[plane], frames)),
        )
        grid = Grid(reference.shape, self.plan.chunks(reference))
        new_result = self.store.new_array(f"{folder}/result", f"result{plane}")
        result = new_result(grid.shape, grid.chunks, reference.dtype)
        volume = Volume(reference, marker, rule, pinned, open_ends)
        records = Records(f"{folder}/records", grid, halo_of(grid.chunks, AXES), reference.dtype)
        return ChunkedLeveling(volume, records, result.__setitem__), result

    def _settle(self, leveling: ChunkedLeveling) -> None:
        ledger = Ledger(len(leveling.grid))
        for stage in (run_rounds, deliver_rest):
            for _ in stage(leveling, ledger, self.runner):
                self._check_running()

    def _forget_before(self, frame: int) -> None:
        self._settled = {n: planes for n, planes in self._settled.items() if n >= frame}
        self._noise = {n: noise for n, noise in self._noise.items() if n >= frame}
        needed = max(min(frame, self._marked - self.marker.reach[0]), self._dropped)
        self.store.drop(range(self._dropped, needed))
        self._dropped = needed

    def _check_running(self) -> None:
        if self._stopped.is_set():
            raise CancelledError
