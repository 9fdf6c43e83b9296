"""A video's path through the program: decode, split, mark, level and encode."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby, islice, starmap
from typing import TypeVar

from dask.system import CPU_COUNT

from streamlev.arrays import Planes
from streamlev.engine.memory import BASELINE, machine_memory, thread_count
from streamlev.engine.runners.runner import open_threads
from streamlev.engine.video.budget import least_bytes
from streamlev.engine.video.level import RuleFor, level_frames
from streamlev.engine.video.schedule import ENDLESS, Schedule
from streamlev.jobs.fitting import frame_marker
from streamlev.jobs.frame_limits import frame_rule
from streamlev.media.video.encode.configure import bytes_set_aside, fit_encoder
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.encode.splitter import Remainder, Split, Splitter
from streamlev.media.video.properties import VideoProperties
from streamlev.media.video.read.reader import Stamped
from streamlev.media.video.read.source import Source
from streamlev.morphology.markers.fitted import FittedMarker
from streamlev.noise_level import NoiseLevel
from streamlev.progress import Progress
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.workspace import open_workspace

T = TypeVar("T")
_Level = Callable[..., Generator[tuple[Planes, NoiseLevel]]]

# The codecs may take up to this much of the memory that is left once Python has started.
_CODECS_SHARE = 0.7
_QUEUED_FRAMES = 32


@dataclass(frozen=True)
class VideoJob:
    """All that a worker needs to level and encode any part of a video."""

    source: Source
    picture: VideoProperties
    settings: EncoderSettings
    recipe: Recipe
    resources: Resources
    cores: int = CPU_COUNT

    @contextmanager
    def leveled(
        self, decoded: Iterator[Stamped], wanted: range = range(ENDLESS)
    ) -> Iterator[Iterator[Split]]:
        """The whole path of the `wanted` frames. Every step is lazy, and they run side by side."""
        recipe, depth = self.recipe, self.settings.layout.depth
        # 1. Decode: `decoded` comes from `VideoReader.stamped`, and begins at the lead-in.
        first = self.lead_in(wanted.start)
        decoded = islice(decoded, min(wanted.stop + self._context - first, ENDLESS))
        # 2. Split each frame into planes, and what bypasses leveling: its PTS, alpha and captions.
        frames = enumerate(starmap(Splitter(self.picture, self.settings).split, decoded), first)
        # 3. Mark: the marker is a cleaner copy of each frame, made from the frames around it.
        marker = frame_marker(recipe, depth)
        # 4. Level: move the marker back toward the frames until it obeys the rule.
        rule = partial(frame_rule, recipe, depth)
        with self._engine(marker, rule) as level, closing(_runs(level, frames, wanted)) as leveled:
            # 5. Encode: the caller passes these to `VideoWriter.write_frames` or `write_segment`.
            yield leveled

    def fitted(self) -> tuple[EncoderSettings, int]:
        """The encoder's settings for this much memory, and the bytes that the codecs then hold."""
        free = int(self.resources.memory or machine_memory()) - BASELINE
        least = least_bytes(self.settings.layout.frame_bytes, frame_marker(self.recipe, 8))
        # Alpha and captions bypass leveling, and are held for every frame in flight.
        waiting = 2 * (self.recipe.window or 0) + self._context + _QUEUED_FRAMES
        aside = waiting * bytes_set_aside(self.picture, self.settings)
        room = min(free - aside - least * (self.resources.workers or 1), int(free * _CODECS_SHARE))
        settings, held = fit_encoder(self.settings, room, self.cores)
        return settings, held + aside

    def lead_in(self, first: int) -> int:
        """The first frame to read, so that those from `first` on come out as in one pass."""
        return max(first - self._context, 0)

    @property
    def _context(self) -> int:
        return Schedule.of(self.recipe).context(frame_marker(self.recipe, 8).reach[0])

    @contextmanager
    def _engine(self, marker: FittedMarker, rule_for: RuleFor) -> Iterator[_Level]:
        """`level_frames`, with its threads and its scratch folder."""
        with (
            open_workspace(self.resources.scratch) as scratch,
            open_threads(thread_count(self.resources)) as runner,
        ):
            yield partial(
                level_frames,
                marker=marker,
                rule_for=rule_for,
                schedule=Schedule.of(self.recipe),
                runner=runner,
                scratch=scratch.location,
                resources=self.resources,
                reserved=self.fitted()[1],
            )


def _runs(level: _Level, frames: Iterator[tuple[int, Split]], wanted: range) -> Generator[Split]:
    """Level each run of frames of one size as a clip of its own, and rejoin what bypassed it."""
    for _, group in groupby(frames, lambda item: item[1][1].layout):
        first, run = _first_index(group)
        if first >= wanted.stop:
            return
        waiting: deque[Remainder] = deque()
        kept = range(max(first, wanted.start), wanted.stop)
        with closing(level(_set_aside(run, wanted, waiting), first=first, wanted=kept)) as leveled:
            for planes, noise in leveled:
                yield planes, replace(waiting.popleft(), noise=noise)


def _first_index(frames: Iterator[tuple[int, Split]]) -> tuple[int, Iterator[tuple[int, Split]]]:
    head = next(frames)
    return head[0], chain([head], frames)


def _set_aside(
    frames: Iterable[tuple[int, Split]], wanted: range, waiting: deque[Remainder]
) -> Iterator[Planes]:
    for index, (planes, remainder) in frames:
        if index in wanted:
            waiting.append(remainder)
        yield planes


def counted(frames: Iterable[T], progress: Progress, done: int, total: int | None) -> Iterator[T]:
    """Report progress after each frame is consumed. `total` is only the header's estimate."""
    progress("leveling", done, total and max(total, done), "frames")
    for count, frame in enumerate(frames, done + 1):
        yield frame
        progress("leveling", count, total and max(total, count), "frames")
