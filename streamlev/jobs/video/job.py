"""From decoded frames to leveled ones."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain, groupby, islice, starmap
from typing import TypeVar

from dask.system import CPU_COUNT

from streamlev.arrays import Planes
from streamlev.engine.memory import BASELINE, machine_memory, thread_count
from streamlev.engine.runners.runner import Runner, open_threads
from streamlev.engine.scratch.workspace import open_workspace
from streamlev.engine.video.level import context_frames, least_stream_bytes, level_frames
from streamlev.engine.video.schedule import ENDLESS
from streamlev.media.video.encode.configure import bytes_set_aside, fit_encoder
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.encode.splitter import Remainder, Split, Splitter
from streamlev.media.video.properties import VideoProperties
from streamlev.media.video.read.reader import Stamped
from streamlev.media.video.read.source import Source
from streamlev.progress import Progress
from streamlev.recipe import Recipe
from streamlev.resources import Resources

T = TypeVar("T")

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

    def fitted(self) -> tuple[EncoderSettings, int]:
        """The encoder's settings for this much memory, and the bytes that the codecs then hold."""
        free = int(self.resources.memory or machine_memory()) - BASELINE
        least = least_stream_bytes(self.settings.layout.frame_bytes, self.recipe)
        # Alpha and captions bypass leveling, and are held for every frame in flight.
        waiting = 2 * (self.recipe.window or 0) + context_frames(self.recipe) + _QUEUED_FRAMES
        aside = waiting * bytes_set_aside(self.picture, self.settings)
        room = min(free - aside - least * (self.resources.workers or 1), int(free * _CODECS_SHARE))
        settings, held = fit_encoder(self.settings, room, self.cores)
        return settings, held + aside

    def lead_in(self, first: int) -> int:
        """The first frame to read, so that those from `first` on come out as in one pass."""
        return max(first - context_frames(self.recipe), 0)

    @contextmanager
    def leveled(
        self, frames: Iterator[Stamped], wanted: range = range(ENDLESS)
    ) -> Iterator[Iterator[Split]]:
        """The `wanted` frames, leveled. `frames` begin at the lead-in."""
        with (
            open_workspace(self.resources.scratch) as scratch,
            open_threads(thread_count(self.resources)) as runner,
            closing(self._level_runs(frames, wanted, runner, scratch.location)) as leveled,
        ):
            yield leveled

    def _level_runs(
        self, frames: Iterator[Stamped], wanted: range, runner: Runner, scratch: str
    ) -> Generator[Split]:
        """Each run of frames of one size is a clip of its own."""
        first = self.lead_in(wanted.start)
        splitter = Splitter(self.picture, self.settings)
        enough = islice(frames, min(wanted.stop + context_frames(self.recipe) - first, ENDLESS))
        numbered = enumerate(starmap(splitter.split, enough), first)
        for layout, group in groupby(numbered, lambda item: item[1][1].layout):
            begins, run = _first_index(group)
            if begins >= wanted.stop:
                return
            waiting: deque[Remainder] = deque()
            leveled = level_frames(
                _set_aside(run, wanted, waiting),
                self.recipe,
                depth=layout.depth,
                runner=runner,
                scratch=scratch,
                resources=self.resources,
                reserved=self.fitted()[1],
                first=begins,
                wanted=range(max(begins, wanted.start), wanted.stop),
            )
            with closing(leveled):
                for planes in leveled:
                    yield planes, waiting.popleft()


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
    """Report each frame once it has been taken. `total` is only the header's estimate."""
    progress("leveling", done, total and max(total, done), "frames")
    for count, frame in enumerate(frames, done + 1):
        yield frame
        progress("leveling", count, total and max(total, count), "frames")
