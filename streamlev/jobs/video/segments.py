"""Encoding a video segment by segment, here or on a cluster, and going on after a kill."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import Any

import av

from streamlev.engine.memory import BASELINE
from streamlev.engine.runners.runner import Runner, open_runner
from streamlev.engine.scratch.workspace import open_workspace
from streamlev.engine.video.schedule import ENDLESS
from streamlev.errors import StreamlevError
from streamlev.jobs.video.job import VideoJob, counted
from streamlev.media.claims import digest
from streamlev.media.fingerprint import fingerprint
from streamlev.media.video.encode.segment_file import FORMAT_VERSION, Segment, write_segment
from streamlev.media.video.read.reader import Bookmark, VideoReader
from streamlev.media.video.read.source import Source
from streamlev.progress import Progress, silent

_log = logging.getLogger(__name__)

# This many decoded frames show whether the packets foretell the frames, or are fields, say.
_FRAMES_TO_CHECK = 3


@contextmanager
def encoded_segments(
    job: VideoJob, reader: VideoReader, target: str | os.PathLike[str], progress: Progress
) -> Iterator[tuple[list[Segment], int]]:
    """The whole picture in segments beside `target`, and how many frames an earlier run left."""
    output = Path(os.path.realpath(target))
    with open_workspace(output.parent, str(output), _identity(job)) as workspace:
        shelf = SegmentFolder(job, Path(workspace.location))
        if resumed := shelf.frames():
            _log.info("going on from frame %d", resumed)
        if job.resources.scheduler:
            _encode_on_cluster(shelf, reader, progress)
        elif not shelf.is_complete():
            known = shelf.timestamps()
            can_seek = bool(known) and reader.seekable_timestamps() is not None
            bookmark = shelf.bookmark(len(shelf.chain), known if can_seek else None)
            shelf.encode(reader, range(resumed, ENDLESS), bookmark, progress)
        if not shelf.is_complete():
            raise StreamlevError(f"{job.source.name} gave different frames when read again")
        yield [segment for segment in shelf.chain if segment.runs], resumed


def _identity(job: VideoJob) -> dict[str, Any] | None:
    """What must be the same for an earlier run's segments to be used. A pipe is never the same."""
    if job.source.is_pipe or job.recipe.exact:
        return None
    source, settings = job.source, job.settings
    return {
        "format": FORMAT_VERSION,
        "versions": [version("streamlev"), av.__version__],
        "input": digest(repr([fingerprint(file) for file in source.files])),
        "excerpt": repr((source.start, source.duration, source.fps)),
        "recipe": job.recipe.as_dict(),
        "encoding": [settings.codec.name, settings.picture.pixel_format, settings.options],
    }


@dataclass
class SegmentFolder:
    """The segments in a folder. `chain` holds those that follow on from the video's start.

    A segment with fewer than `size` frames is the last, even if it has none.
    """

    job: VideoJob
    folder: Path

    def __post_init__(self) -> None:
        self.size = self.job.recipe.segment or ENDLESS
        self.chain: list[Segment] = []

    def path(self, number: int) -> Path:
        return self.folder / f"{number:06}.segment"

    def is_complete(self) -> bool:
        self._extend_chain()
        return bool(self.chain) and len(self.chain[-1].journal.pts) < self.size

    def frames(self) -> int:
        return len(self.timestamps())

    def timestamps(self) -> list[int]:
        self._extend_chain()
        return [pts for segment in self.chain for pts in segment.journal.pts]

    def bookmark(self, number: int, timestamps: Sequence[int] | None) -> Bookmark:
        """Where reading starts for a segment."""
        index = self.job.lead_in(number * self.size)
        return Bookmark(index, timestamps[index] if timestamps else None)

    def encode(
        self, reader: VideoReader, wanted: range, bookmark: Bookmark, progress: Progress
    ) -> None:
        """One pass that writes the segments of the `wanted` frames."""
        settings, _ = self.job.fitted()
        with self.job.leveled(reader.stamped(bookmark), wanted) as leveled:
            frames = counted(leveled, progress, wanted.start, reader.frame_count)
            for first in wanted[:: self.size]:
                path, part = self.path(first // self.size), islice(frames, self.size)
                if (
                    len(write_segment(path, part, first, settings, bookmark).journal.pts)
                    < self.size
                ):
                    return

    def _extend_chain(self) -> None:
        while not self.chain or len(self.chain[-1].journal.pts) == self.size:
            segment = Segment.load(self.path(len(self.chain)))
            if segment is None or not self._is_true(segment.bookmark):
                return
            self.chain.append(segment)

    def _is_true(self, bookmark: Bookmark) -> bool:
        """Whether a seek to the bookmark's timestamp led to the frame with its index."""
        if bookmark.pts is None or bookmark.index == 0:
            return True
        number, offset = divmod(bookmark.index, self.size)
        return self.chain[number].journal.pts[offset] == bookmark.pts


def _encode_on_cluster(shelf: SegmentFolder, reader: VideoReader, progress: Progress) -> None:
    """Guess the timestamps from the packets. If they mislead, decode the video to learn them."""
    with open_runner(shelf.job.resources) as runner:
        for path in (shelf.folder, *shelf.job.source.files[:1]):
            runner.check_sees(str(path))
        shelf = SegmentFolder(_on_one_core(shelf.job, runner), shelf.folder)
        guessed = reader.seekable_timestamps()
        opening = [stamp.pts for _, stamp in islice(reader.stamped(), _FRAMES_TO_CHECK)]
        if guessed and guessed[: len(opening)] == opening:
            _spread(shelf, runner, guessed, progress, can_seek=True)
        if not shelf.is_complete():
            [(_, decoded)] = runner.map(_decoded_timestamps, [shelf.job.source])
            _spread(shelf, runner, decoded, progress, can_seek=guessed is not None)


def _on_one_core(job: VideoJob, runner: Runner) -> VideoJob:
    """The job as one task runs it, with its share of a worker's memory."""
    limits = [int(limit) for limit in (job.resources.memory, runner.memory_limit) if limit]
    share = BASELINE + (min(limits) - BASELINE) // runner.threads_per_process if limits else None
    return replace(
        job, resources=replace(job.resources, scheduler=None, workers=1, memory=share), cores=1
    )


def _spread(
    shelf: SegmentFolder,
    runner: Runner,
    timestamps: list[int],
    progress: Progress,
    *,
    can_seek: bool,
) -> None:
    if shelf.is_complete():
        return
    tasks, total, done = [], len(timestamps), shelf.frames()
    for number in range(len(shelf.chain), total // shelf.size + 1):
        bookmark = shelf.bookmark(number, timestamps if can_seek else None)
        stored = Segment.load(shelf.path(number))
        expected = timestamps[number * shelf.size : (number + 1) * shelf.size]
        if (
            stored
            and stored.journal.pts == expected
            and stored.bookmark.pts in (None, timestamps[stored.bookmark.index])
        ):
            done += len(expected)
        else:
            tasks.append((number, bookmark))
    progress("leveling", done, total, "frames")
    for (number, _), _ in runner.map(partial(_encode_segment, shelf.job, shelf.folder), tasks):
        done += min(total - number * shelf.size, shelf.size)
        progress("leveling", done, total, "frames")


def _encode_segment(job: VideoJob, folder: Path, task: tuple[int, Bookmark]) -> None:
    (number, bookmark), shelf = task, SegmentFolder(job, folder)
    with VideoReader(job.source) as reader:
        wanted = range(number * shelf.size, (number + 1) * shelf.size)
        shelf.encode(reader, wanted, bookmark, silent)


def _decoded_timestamps(source: Source) -> list[int]:
    with VideoReader(source) as reader:
        return [stamp.pts for _, stamp in reader.stamped()]
