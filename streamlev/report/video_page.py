"""The page that `compare` writes for a video."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamlev.metrics.curves import Curve
from streamlev.metrics.trial import METRICS
from streamlev.report.chart import Chart, Dot, Line
from streamlev.report.frame_pair import REMOVED_GAIN, FramePair
from streamlev.report.templating import write_page
from streamlev.report.wording import video_figures

_PAGE_WIDTH = 960


def write_video_page(
    path: Path,
    summary: Mapping[str, Any],
    curves: Mapping[str, Mapping[str, Curve]],
    frames: FramePair,
) -> None:
    """`curves` has each metric's curve for each version."""
    images = frames.images()
    size = images["before"].size
    write_page(
        path,
        "video.html",
        summary,
        figures=video_figures(summary),
        charts=[_chart(METRICS[metric], pair) for metric, pair in curves.items()],
        images=images,
        width=size[0] * max(_PAGE_WIDTH // max(size), 1),
        gain=REMOVED_GAIN,
    )


def _chart(metric: str, curves: Mapping[str, Curve]) -> Chart | None:
    lines = [
        Line(version, version, [Dot(p.size, p.quality, f"CRF {p.crf}") for p in curve.points])
        for version, curve in curves.items()
    ]
    return Chart.of(lines, "kbit/s", metric)
