"""The page that `compare` writes for an image or a stack."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import stats

from streamlev.arrays import Array
from streamlev.report.chart import Chart, Dot, Line
from streamlev.report.preview import Window, is_measured, picture, value_range
from streamlev.report.templating import write_page
from streamlev.report.wording import channel_figures, job_figures

_PANEL_WIDTH = 568
# The picture of what was removed spans this many standard deviations either way.
_DEVIATIONS = 3


@dataclass(frozen=True)
class Cut:
    """A plane of one channel before and after leveling, with NaN where a voxel is missing."""

    axes: str
    """Such as XY or XZ."""
    place: Mapping[str, int]
    """Where its first voxel lies, along the axes on which it is not the whole stack."""
    before: Array
    after: Array
    truth: Array | None
    aspect: float
    """A voxel's height over its width."""


def write_stack_page(
    path: Path, summary: Mapping[str, Any], cuts: Sequence[Sequence[Cut]], *, is_inverted: bool
) -> None:
    """`cuts` has, for each of the summary's channels, its middle slice and then the other views."""
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    channels = [
        _channel(figures, own, suffixes, is_inverted)
        for figures, own in zip(summary["channels"], cuts, strict=True)
    ]
    write_page(path, "stack.html", summary, figures=job_figures(summary), channels=channels)


def _channel(
    figures: Mapping[str, Any], cuts: Sequence[Cut], suffixes: Iterator[str], is_inverted: bool
) -> dict[str, Any]:
    limit = float(f"{_DEVIATIONS * max(figures['noise'], figures['removed']) or 1:.2g}")

    def panel(cut: Cut) -> dict[str, Any]:
        return _panel(cut, limit, is_inverted) | {"suffix": next(suffixes)}

    # The slice with the most contrast is shown first, and takes the first ids.
    slices = [cut for cut in cuts if cut.axes == cuts[0].axes]
    slices.sort(key=lambda cut: -np.ptp(value_range(cut.after)))
    panels = {tuple(cut.place.values()): panel(cut) for cut in slices}
    return {
        "name": figures["name"],
        "verdict": figures["verdict"],
        "figures": channel_figures(figures),
        "removed_limit": f"{limit:g}",
        "slices": [panels[place] for place in sorted(panels)],
        "shown": sorted(panels).index(next(iter(panels))),
        "side": next((panel(cut) for cut in cuts if cut.axes != cuts[0].axes), None),
        "chart": _chart(figures["by_brightness"]),
    }


def _panel(cut: Cut, removed_limit: float, is_inverted: bool) -> dict[str, Any]:
    low, high = value_range(cut.before)
    grey = (high, low) if is_inverted else (low, high)
    planes = {"before": (cut.before, grey), "after": (cut.after, grey)}
    with np.errstate(invalid="ignore", over="ignore"):
        planes["removed"] = np.nan_to_num(cut.before - cut.after), (-removed_limit, removed_limit)
    if cut.truth is not None:
        planes["truth"] = _in_levels_of(cut.before, cut.truth), grey
    images = {name: _image(*plane, cut.aspect) for name, plane in planes.items()}
    width, height = images["before"].size
    lengths = dict(zip(cut.axes.lower(), cut.before.shape[::-1], strict=False))
    label = ", ".join(
        f"{letter}={start}" + (f"–{start + lengths[letter] - 1}" if letter in lengths else "")
        for letter, start in cut.place.items()
    )
    return {
        "images": images,
        "width": max(round(_PANEL_WIDTH * min(width / height, 1)), 1),
        "label": label,
        "caption": f"{cut.axes} at {label}" if label else cut.axes,
    }


def _in_levels_of(source: Array, truth: Array) -> Array:
    """The truth with the gain and offset that bring it nearest to the source."""
    valid = is_measured(source) & is_measured(truth)
    if not valid.any() or not np.ptp(truth[valid]):
        return truth
    fit = stats.linregress(truth[valid], source[valid])
    scaled: Array = np.where(valid, truth, np.nan) * fit.slope + fit.intercept
    return scaled


def _image(plane: Array, window: Window, aspect: float) -> Image.Image:
    """A pixel for each voxel, repeated downward where voxels are taller than they are wide."""
    rows, columns = plane.shape
    height = max(min(round(rows * aspect), 2 * _PANEL_WIDTH), rows)
    shown = np.where(np.isnan(plane), window[0], plane)
    return picture(shown, window, (columns, height)).convert("L")


def _chart(bins: Sequence[Mapping[str, float]]) -> Chart | None:
    lines = [
        Line(name, style, [Dot(each["level"], each[name], f"{each[name]:.3g}") for each in bins])
        for name, style in (("noise", "plain"), ("removed", "simplified"))
    ]
    return Chart.of(lines, "brightness", "standard deviation", from_zero=True)
