"""The HTML page. Images are inlined, and its Content Security Policy forbids any fetch."""

import base64
import io
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import jinja2
from PIL import Image

from streamlev.metrics.curves import Curve
from streamlev.metrics.trial import METRICS
from streamlev.report.chart import Chart
from streamlev.report.frame_pair import REMOVED_GAIN, FramePair
from streamlev.report.wording import figures


def render_page(
    summary: Mapping[str, Any], curves: Mapping[str, Mapping[str, Curve]], frames: FramePair
) -> str:
    """`summary` is as `--json` prints it; `curves` has each metric's curve for each version."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    images = frames.images()
    return environment.get_template("page.html").render(
        summary=summary,
        name=PurePath(summary["source"]).name,
        figures=figures(summary),
        charts={METRICS[metric]: Chart.of(pair) for metric, pair in curves.items()},
        images={name: _data_url(image) for name, image in images.items()},
        size=images["before"].size,
        gain=REMOVED_GAIN,
    )


def _data_url(image: Image.Image) -> str:
    file = io.BytesIO()
    image.save(file, "PNG")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
