"""Is simplifying worth it on this footage? Trial encodes of samples, with and without."""

import os
import time
from itertools import product

from streamlev.jobs.compare.findings import Findings
from streamlev.jobs.frames import simplify_frames
from streamlev.jobs.summary import Summary
from streamlev.jobs.video.strength import Candidate
from streamlev.jobs.video.trials import TrialCounter, Trials
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.metrics.quality import VMAF_NEG
from streamlev.metrics.samples import Samples, take_samples
from streamlev.metrics.trial import (
    CODEC_TRAITS,
    for_crops,
    plan_trials,
)
from streamlev.progress import Progress, silent
from streamlev.report.frame_pair import FramePair
from streamlev.report.templating import check_page_name
from streamlev.report.video_page import write_video_page
from streamlev.settings.encoding import Encoding, Excerpt
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.destination import staged_output

# Eight x264 trials of this many pixels take about a minute on two cores.
PIXELS = 120_000_000
# Frames around the one that is shown: enough for the marker of any preset.
_FRAMES_AROUND = 12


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
    recipe, resources = Recipe.or_default(recipe), Resources.or_default(resources)
    recipe.for_video()  # Refuses a wrong recipe before any work.
    origin = Source.find(source, excerpt or Excerpt())
    check_page_name(report)

    with (
        staged_output(report, sources=origin.files, overwrite=overwrite) as path,
        VideoReader(origin) as reader,
    ):
        settings, crfs = plan_trials(reader, encoding or Encoding())
        pixels = PIXELS // CODEC_TRAITS[settings.codec.name].slowness
        with take_samples(reader, settings.layout, pixels, resources.scratch) as samples:
            counter = TrialCounter(progress, "comparing", 2 * len(crfs))
            trials = Trials(samples, settings, VMAF_NEG, resources, counter)
            resolved = trials.resolved(Candidate(recipe), crfs[1])
            # This also compiles the kernels, which the estimate of time must not count.
            pair = _most_changed_frame(samples, settings, resolved, resources)
            versions = {"plain": Candidate(Recipe(preset="none")), "simplified": Candidate(recipe)}
            found = iter(trials.score([*product(versions.values(), crfs)]))
            scores = {name: {crf: next(found) for crf in crfs} for name in versions}
        findings = Findings(settings, samples, crfs, scores, trials.at_once)
        summary = findings.summary(resolved, time.monotonic() - began, origin, source, report)
        write_video_page(path, summary.as_dict(), findings.curves(), pair)
    return summary


def _most_changed_frame(
    samples: Samples, settings: EncoderSettings, recipe: Recipe, resources: Resources
) -> FramePair:
    """Of the samples' middle frames, the one that shows the most change."""
    layout, pairs = samples.layout, []
    for sample in samples.parts:
        middle = len(sample) // 2
        first = max(middle - _FRAMES_AROUND, 0)
        frames = [sample[n] for n in range(first, min(middle + _FRAMES_AROUND + 1, len(sample)))]
        simplified = [*simplify_frames(frames, recipe, depth=layout.depth, resources=resources)]
        properties = for_crops(settings, layout).picture
        pairs.append(FramePair(sample[middle], simplified[middle - first], layout, properties))
    return max(pairs, key=lambda pair: pair.change)
