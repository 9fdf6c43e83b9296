"""Is simplifying worth it on this footage? Trial encodes of samples, with and without."""

import os
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product

import av
import numpy as np

from streamlev.arrays import Planes
from streamlev.encoding import Encoding, Excerpt
from streamlev.engine.memory import thread_count
from streamlev.errors import StreamlevError
from streamlev.jobs.compare.findings import Findings
from streamlev.jobs.frames import simplify_frames
from streamlev.jobs.summary import Summary
from streamlev.media.output import staged_output
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.metrics.samples import Samples, StoredSample, take_samples
from streamlev.metrics.trial import (
    CODEC_TRAITS,
    Score,
    for_crops,
    plan_trials,
    try_encoding,
    vmaf_interval,
)
from streamlev.progress import Progress, silent
from streamlev.recipe import Recipe
from streamlev.report.frame_pair import FramePair
from streamlev.report.templating import check_page_name
from streamlev.report.video_page import write_video_page
from streamlev.resources import Resources

# Eight x264 trials of this many pixels take about a minute on two cores.
PIXELS = 120_000_000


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
    check_page_name(report)

    with (
        staged_output(report, sources=origin.files, overwrite=overwrite) as path,
        VideoReader(origin) as reader,
    ):
        settings, crfs = plan_trials(reader, encoding or Encoding())
        pixels = PIXELS // CODEC_TRAITS[settings.codec.name].slowness
        with take_samples(reader, settings.layout, pixels, resources.scratch) as samples:
            findings = Findings(
                settings, samples.layout, crfs, samples.total_frames, thread_count(resources)
            )
            pair = _Comparison(samples, findings, recipe, resources, progress).run()
        summary = findings.summary(recipe, time.monotonic() - began, origin, source, report)
        write_video_page(path, summary.as_dict(), findings.curves(), pair)
    return summary


@dataclass
class _Comparison:
    """Works through the samples, holding one simplified sample at a time."""

    samples: Samples
    findings: Findings
    recipe: Recipe
    resources: Resources
    progress: Progress
    _done: int = 0

    def run(self) -> FramePair:
        """Fill in the findings, and return the frame that shows the most change."""
        self._advance(0)
        self._warm_up()
        return max(map(self._try, self.samples.parts), key=lambda pair: pair.change)

    def _warm_up(self) -> None:
        """Compile the kernels now, or the estimate of time would count that."""
        depth = self.samples.layout.depth
        dtype = np.uint8 if depth == 8 else np.uint16
        self._simplify([(f,) for f in np.random.default_rng(0).integers(0, 9, (3, 64, 64), dtype)])

    def _simplify(self, frames: Iterable[Planes]) -> list[Planes]:
        depth = self.samples.layout.depth
        return list(simplify_frames(frames, self.recipe, depth=depth, resources=self.resources))

    def _try(self, sample: StoredSample) -> FramePair:
        began = time.perf_counter()
        simplified = self._simplify(sample)
        self.findings.note_sample(sample.start, len(sample), time.perf_counter() - began)
        layout = self.samples.layout
        settings = for_crops(self.findings.settings, layout)
        trial = partial(
            try_encoding,
            reference=sample,
            settings=settings,
            out_of=self.samples.total_frames or 0,
            vmaf_every=vmaf_interval(sample, layout),
        )
        self._encode_all(trial, {"plain": sample, "simplified": simplified})
        middle = len(sample) // 2
        return FramePair(sample[middle], simplified[middle], layout, settings.picture)

    def _encode_all(self, trial: "partial[Score]", versions: dict[str, Iterable[Planes]]) -> None:
        pool = ThreadPoolExecutor(self.findings.workers)
        try:
            scores = {
                (version, crf): pool.submit(trial, versions[version], crf=crf)
                for crf, version in product(self.findings.crfs, versions)
            }
            for (version, crf), score in scores.items():
                self.findings.scores[version][crf] += score.result()
                self._advance(1)
        except av.FFmpegError as error:
            raise StreamlevError(f"a trial encode failed: {error.strerror}") from error
        finally:
            pool.shutdown(cancel_futures=True)

    def _advance(self, encodes: int) -> None:
        self._done += encodes
        total = 2 * len(self.findings.crfs) * len(self.samples.parts)
        self.progress("comparing", self._done, total, "encodes")
