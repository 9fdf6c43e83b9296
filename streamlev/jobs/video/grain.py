"""Describe what a recipe removes from a video as AV1 film grain, for the decoder to put back."""

import os
import time
from contextlib import closing

import numpy as np

from streamlev.arrays import Planes
from streamlev.jobs.frames import simplify_frames
from streamlev.jobs.summary import Summary
from streamlev.media.video.codecs import Y4M
from streamlev.media.video.encode.configure import plan_encoding
from streamlev.media.video.encode.grain_table import MOST_POINTS, format_table
from streamlev.media.video.planes import PlaneLayout, subsampling, weave
from streamlev.media.video.properties import VideoProperties
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.metrics.grain import Residuals
from streamlev.metrics.samples import take_samples
from streamlev.progress import Progress, silent
from streamlev.settings.encoding import Encoding, Excerpt
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.destination import staged_output

_PIXELS, _FEWEST_SAMPLES = 100_000_000, 8
# In 8-bit levels. Fainter grain is mostly rounded away.
_FAINT = 0.3


def write_grain_table(
    source: str | os.PathLike[str],
    table: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    excerpt: Excerpt | None = None,
    resources: Resources | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Model the difference between samples of `source` and what `video` writes for them as Y4M."""
    began = time.monotonic()
    recipe, resources = Recipe.or_default(recipe).for_video(), Resources.or_default(resources)
    origin = Source.find(source, excerpt or Excerpt())
    with (
        staged_output(table, sources=origin.files, overwrite=overwrite) as path,
        VideoReader(origin) as reader,
        take_samples(
            reader, _layout(reader), _PIXELS, resources.scratch, _FEWEST_SAMPLES
        ) as samples,
    ):
        layout, done = samples.layout, 0
        residuals = [Residuals(layout.depth) for _ in layout.components]
        for sample in samples.parts:
            leveled = simplify_frames(sample, recipe, depth=layout.depth, resources=resources)
            with closing(leveled):
                for before, after in zip(sample, leveled, strict=True):
                    _add(residuals, weave(before, layout), weave(after, layout), layout)
                    progress("measuring", done := done + 1, samples.frames, "frames")
        planes = [each.fit(most) for each, most in zip(residuals, MOST_POINTS, strict=False)]
        path.write_text(format_table(planes), encoding="ascii", newline="\n")

    found = {
        name: {"deviation": round(each.deviation, 2), "correlation": round(each.correlation, 2)}
        for name, each in zip(layout.components, residuals, strict=True)
    }
    is_faint = residuals[0].deviation < _FAINT
    warnings = ("the recipe removes next to nothing, so the grain will hardly show",) * is_faint
    details = {
        "source": os.fspath(source),
        "table": os.fspath(table),
        "frames": done,
        "grain": found,
    }
    return Summary(recipe, time.monotonic() - began, warnings, details)


def _layout(reader: VideoReader) -> PlaneLayout:
    properties = VideoProperties.of(reader.input.stream, reader.first_frame)
    return plan_encoding(properties, reader.timing.rate, Y4M, Encoding())[0].layout


def _add(residuals: list[Residuals], before: Planes, after: Planes, layout: PlaneLayout) -> None:
    across, down = subsampling(layout.pixel_format)
    for number, (sums, source, leveled) in enumerate(zip(residuals, before, after, strict=True)):
        luma = after[0][::down, ::across] if number else after[0]
        sums.add(np.subtract(source, leveled, dtype=np.int32), luma)
