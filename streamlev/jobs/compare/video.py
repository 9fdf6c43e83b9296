"""Is simplifying worth it on this footage? Trial encodes of samples, with and without."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import av
import numpy as np

from streamlev.arrays import Array, Planes
from streamlev.encoding import Encoding, Excerpt
from streamlev.engine.memory import thread_count
from streamlev.errors import InputError, StreamlevError
from streamlev.jobs.compare.findings import Findings
from streamlev.jobs.frames import simplify_frames
from streamlev.jobs.summary import Summary
from streamlev.media.output import staged_output
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.metrics.sampling import Sampling, frame_times, plan_sampling
from streamlev.metrics.trial import CODEC_TRAITS, Score, plan_trials, try_encoding
from streamlev.progress import Progress, silent
from streamlev.recipe import Recipe
from streamlev.report.frame_pair import FramePair
from streamlev.report.page import render_page
from streamlev.resources import Resources

# Eight x264 trials of this many pixels take about a minute on two cores.
PIXELS = 120_000_000
# VMAF costs as much as the encode, so a sample this large is scored on some frames only. The step
# is odd, so that it does not always land on the same level of the B-frame pyramid.
_MOST_PIXELS_SCORED, _VMAF_STEP = 20_000_000, 3
_MICROSECOND = 1e-6


def compare_video(
    source: str | os.PathLike[str],
    report: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    encoding: Encoding | None = None,
    excerpt: Excerpt | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Measure the change in bytes at equal quality, and write the HTML page `report`."""
    began = time.monotonic()
    recipe, resources = Recipe.or_default(recipe).for_video(), Resources.or_default(resources)
    origin = Source.find(source, excerpt or Excerpt())
    if not os.fspath(report).lower().endswith((".html", ".htm")):
        raise InputError(f"{report}: the report's name must end in .html")

    with (
        staged_output(report, sources=origin.files, overwrite=overwrite) as path,
        VideoReader(origin) as reader,
    ):
        settings, crfs = plan_trials(reader, encoding or Encoding())
        pixels = PIXELS // CODEC_TRAITS[settings.codec.name].slowness
        times = frame_times(reader)
        sampling = plan_sampling(settings.layout, None if times is None else len(times), pixels)
        trials = _Trials(reader, times, sampling, settings, crfs, recipe, resources, progress)
        pair = trials.run()
        summary = trials.findings.summary(recipe, time.monotonic() - began, source, report)
        page = render_page(summary.as_dict(), trials.findings.curves(), pair)
        # A file name need not be valid Unicode.
        path.write_text(page, encoding="utf-8", errors="backslashreplace")
    return summary


@dataclass
class _Trials:
    """Works through the samples, holding one at a time."""

    reader: VideoReader
    times: Array | None
    sampling: Sampling
    settings: EncoderSettings
    crfs: list[float]
    recipe: Recipe
    resources: Resources
    progress: Progress
    findings: Findings = field(init=False)
    _done: int = 0

    def __post_init__(self) -> None:
        self.findings = Findings(
            self.settings,
            self.sampling.cropped,
            self.crfs,
            None if self.times is None else len(self.times),
            thread_count(self.resources),
        )

    def run(self) -> FramePair:
        """Fill in the findings, and return the frame that shows the most change."""
        self._advance(0)
        self._warm_up()
        pairs = []
        for sample in self.sampling.samples:
            start = 0 if self.times is None or not sample.first else float(self.times[sample.first])
            # Rounding must not put the start after the sample's first frame.
            found = self.reader.frames(max(start - _MICROSECOND, 0))
            if frames := self.sampling.read(found, sample):
                is_whole = len(self.sampling.samples) == 1 and len(frames) < sample.frames
                pairs.append(self._try(frames, start, is_whole))
        if not pairs:  # The file ends long before its header says.
            self.findings.total_frames = None
            frames = self.sampling.read(self.reader.frames(), self.sampling.samples[0])
            pairs.append(self._try(frames, 0, is_whole=False))
        return max(pairs, key=lambda pair: pair.change)

    def _warm_up(self) -> None:
        """Compile the kernels now, or the estimate of time would count that."""
        depth = self.settings.layout.depth
        dtype = np.uint8 if depth == 8 else np.uint16
        self._simplify([(f,) for f in np.random.default_rng(0).integers(0, 9, (3, 64, 64), dtype)])

    def _simplify(self, frames: list[Planes]) -> list[Planes]:
        depth = self.settings.layout.depth
        return list(simplify_frames(frames, self.recipe, depth=depth, resources=self.resources))

    def _try(self, frames: list[Planes], start: float, is_whole: bool) -> FramePair:
        began = time.perf_counter()
        simplified = self._simplify(frames)
        self.findings.note_sample(start, len(frames), time.perf_counter() - began, is_whole)
        layout = self.sampling.cropped
        properties = replace(self.settings.picture, width=layout.width, height=layout.height)
        is_large = len(frames) * layout.width * layout.height > _MOST_PIXELS_SCORED
        trial = partial(
            try_encoding,
            reference=frames,
            settings=replace(self.settings, picture=properties),
            out_of=self.findings.total_frames or 0,
            vmaf_every=_VMAF_STEP if is_large else 1,
        )
        self._encode_all(trial, {"plain": frames, "simplified": simplified})
        middle = len(frames) // 2
        return FramePair(frames[middle], simplified[middle], layout, properties)

    def _encode_all(self, trial: "partial[Score]", versions: dict[str, list[Planes]]) -> None:
        pool = ThreadPoolExecutor(self.findings.workers)
        try:
            scores = {
                (version, crf): pool.submit(trial, versions[version], crf=crf)
                for crf, version in product(self.crfs, versions)
            }
            for (version, crf), score in scores.items():
                self.findings.scores[version][crf] += score.result()
                self._advance(1)
        except av.FFmpegError as error:
            name = self.reader.source.name
            raise StreamlevError(f"{name}: a trial encode failed: {error.strerror}") from error
        finally:
            pool.shutdown(cancel_futures=True)

    def _advance(self, encodes: int) -> None:
        self._done += encodes
        total = 2 * len(self.crfs) * len(self.sampling.samples)
        self.progress("comparing", self._done, total, "encodes")
