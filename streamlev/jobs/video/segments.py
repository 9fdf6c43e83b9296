"""Encoding a video segment by segment, here or on a cluster, and resuming after a kill.

A segment's file is named by its number and a digest of its bytes. A late or repeated task thus
cannot change a file that the driver has chosen, and damage shows when a run resumes. The driver
opens only files that it knows to exist, as NFS would cache a "no such file".
"""

import hashlib
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import av

from streamlev.engine.runners.runner import Runner, open_runner
from streamlev.engine.video.schedule import ENDLESS
from streamlev.errors import StreamlevError
from streamlev.jobs.fitting import revision_of
from streamlev.jobs.video.job import VideoJob, counted
from streamlev.jobs.video.one_task import one_task_resources
from streamlev.media.video.encode.segment_file import FORMAT_VERSION, Segment, write_segment
from streamlev.media.video.read.reader import Bookmark, VideoReader
from streamlev.media.video.read.source import Source
from streamlev.progress import Progress, silent
from streamlev.storage.drafts import new_draft, publish
from streamlev.storage.identity import job_identity
from streamlev.storage.workspace import open_workspace

_log = logging.getLogger(__name__)

# Packet PTS are checked against this many decoded frames. Field-coded streams differ.
_FRAMES_TO_CHECK = 3


@contextmanager
def encoded_segments(
    job: VideoJob, reader: VideoReader, target: str | os.PathLike[str], progress: Progress
) -> Iterator[tuple[list[Segment], int]]:
    """The video track in segments beside `target`, and how many frames an earlier run left."""
    output = Path(os.path.realpath(target))
    shared = job.resources.shared_scratch
    with open_workspace(output.parent, str(output), _identity(job), shared=shared) as workspace:
        segments = SegmentFolder(job, Path(workspace.location))
        segments.load_intact()
        if resumed := segments.frames():
            _log.info("resuming from frame %d", resumed)
        if job.resources.scheduler:
            _encode_on_cluster(segments, reader, progress)
        elif not segments.is_complete():
            known = segments.timestamps()
            can_seek = bool(known) and reader.seekable_timestamps() is not None
            bookmark = segments.bookmark(len(segments.chain), known if can_seek else None)
            segments.encode(reader, range(resumed, ENDLESS), bookmark, progress)
        if not segments.is_complete():
            raise StreamlevError(f"{job.source.name} gave different frames when read again")
        yield [segment for segment in segments.chain if segment.runs], resumed


def _identity(job: VideoJob) -> dict[str, Any] | None:
    """What must be the same for an earlier run's segments to be used. None for a pipe."""
    if job.source.is_pipe or job.recipe.exact:
        return None
    source, settings = job.source, job.settings
    return job_identity(
        source.files,
        job.recipe.given(),
        algorithm=revision_of(job.recipe),
        format=FORMAT_VERSION,
        excerpt=repr((source.start, source.duration, source.fps)),
        encoding=[
            av.__version__,
            settings.codec.name,
            settings.picture.pixel_format,
            settings.options,
        ],
    )


class SegmentFolder:
    """The segments in a folder. `chain` holds those that follow on from the video's start.

    A segment with fewer than `size` frames is the last, even if it has none.
    """

    def __init__(self, job: VideoJob, folder: Path) -> None:
        self.job, self.folder = job, folder
        self.size = job.recipe.segment or ENDLESS
        self.stored: dict[int, Segment] = {}
        self.chain: list[Segment] = []

    def load_intact(self) -> None:
        """Take over the segments that an earlier run finished."""
        for path in sorted(self.folder.glob("*.segment")):
            number = path.name.partition(".")[0]
            is_intact = number.isdecimal() and path.name == _name(int(number), path)
            if is_intact and (segment := Segment.load(path)):
                self.stored[int(number)] = segment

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
                number, draft = first // self.size, new_draft(self.folder)
                segment = write_segment(draft, islice(frames, self.size), first, settings, bookmark)
                segment.path = self.folder / _name(number, draft)
                # An equal file may be there, and replacing it would disturb a reader on NFS.
                if segment.path.exists() and segment.path.name == _name(number, segment.path):
                    draft.unlink()
                else:
                    publish(draft, segment.path, durable=True)
                self.stored[number] = segment
                if len(segment.journal.pts) < self.size:
                    return

    def _extend_chain(self) -> None:
        while not self.chain or len(self.chain[-1].journal.pts) == self.size:
            segment = self.stored.get(len(self.chain))
            if segment is None or not self._seek_was_exact(segment.bookmark):
                return
            self.chain.append(segment)

    def _seek_was_exact(self, bookmark: Bookmark) -> bool:
        """Whether a seek to the bookmark's timestamp led to the frame with its index."""
        if bookmark.pts is None or bookmark.index == 0:
            return True
        number, offset = divmod(bookmark.index, self.size)
        return self.chain[number].journal.pts[offset] == bookmark.pts


def _name(number: int, file: Path) -> str:
    with file.open("rb") as opened:
        return f"{number:06}.{hashlib.file_digest(opened, 'sha256').hexdigest()[:16]}.segment"


def _encode_on_cluster(segments: SegmentFolder, reader: VideoReader, progress: Progress) -> None:
    """Take the frames' PTS from the packets. If those prove wrong, decode the video for them."""
    with open_runner(segments.job.resources) as runner:
        for path in (segments.folder, *segments.job.source.files[:1]):
            runner.check_sees(str(path))
        guessed = reader.seekable_timestamps()
        opening = [stamp.pts for _, stamp in islice(reader.stamped(), _FRAMES_TO_CHECK)]
        if guessed and guessed[: len(opening)] == opening:
            _distribute(segments, runner, guessed, progress, can_seek=True)
        if not segments.is_complete():
            [(_, decoded)] = runner.map(_decoded_timestamps, [segments.job.source])
            _distribute(segments, runner, decoded, progress, can_seek=guessed is not None)


def _distribute(
    segments: SegmentFolder,
    runner: Runner,
    timestamps: list[int],
    progress: Progress,
    *,
    can_seek: bool,
) -> None:
    if segments.is_complete():
        return
    tasks, total, done = [], len(timestamps), segments.frames()
    for number in range(len(segments.chain), total // segments.size + 1):
        bookmark = segments.bookmark(number, timestamps if can_seek else None)
        stored = segments.stored.get(number)
        expected = timestamps[number * segments.size : (number + 1) * segments.size]
        if (
            stored
            and stored.journal.pts == expected
            and stored.bookmark.pts in (None, timestamps[stored.bookmark.index])
        ):
            done += len(expected)
        else:
            tasks.append((number, bookmark))
    progress("leveling", done, total, "frames")
    job = replace(
        segments.job, resources=one_task_resources(segments.job.resources, runner), cores=1
    )
    encode = partial(_encode_segment, job, segments.folder)
    for (number, _), segment in runner.map(encode, tasks):
        segments.stored[number] = segment
        done += min(total - number * segments.size, segments.size)
        progress("leveling", done, total, "frames")


def _encode_segment(job: VideoJob, folder: Path, task: tuple[int, Bookmark]) -> Segment:
    (number, bookmark), segments = task, SegmentFolder(job, folder)
    with VideoReader(job.source) as reader:
        wanted = range(number * segments.size, (number + 1) * segments.size)
        segments.encode(reader, wanted, bookmark, silent)
    return segments.stored[number]


def _decoded_timestamps(source: Source) -> list[int]:
    with VideoReader(source) as reader:
        return [stamp.pts for _, stamp in reader.stamped()]
