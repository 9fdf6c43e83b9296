"""The page that `audit` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from streamlev.arrays import Array
from streamlev.report.preview import picture, value_range
from streamlev.report.templating import write_page
from streamlev.report.wording import audit_figures, audit_verdict, finding_in_words

SHOWN = 12
_BRIGHTER, _DARKER = (200, 30, 30), (20, 80, 200)


class CloseUp(NamedTuple):
    """A plane around a finding, which lies at `row` and `column`."""

    raw: Array
    result: Array
    scores: Array
    row: int
    column: int


def write_audit_page(path: Path, summary: Mapping[str, Any], close_ups: Sequence[CloseUp]) -> None:
    panels = [
        {
            "caption": finding_in_words(finding, summary["axes"]),
            "images": close_up_pictures(view, summary["threshold"]),
            "left": round(100 * (view.column + 0.5) / view.raw.shape[1], 1),
            "top": round(100 * (view.row + 0.5) / view.raw.shape[0], 1),
        }
        for finding, view in zip(summary["findings"], close_ups, strict=False)
    ]
    verdict, reason = audit_verdict(summary)
    worded = {**summary, "verdict": verdict, "reason": reason}
    write_page(path, "audit.html", worded, figures=audit_figures(summary), panels=panels)


def close_up_pictures(view: CloseUp, threshold: float) -> dict[str, Image.Image]:
    """Raw and result share their grey levels. Scores are pale below the threshold."""
    window, size = value_range(np.stack([view.raw, view.result])), view.raw.shape[::-1]
    raw, result = (picture(np.nan_to_num(plane, nan=window[0]), window, size) for plane in view[:2])
    strength = np.abs(view.scores)[..., None] / threshold
    ink = np.where(strength < 1, 0.3 * strength**2, np.minimum(0.3 + 0.35 * strength, 1))
    colors = np.where(view.scores[..., None] > 0, _BRIGHTER, _DARKER)
    scores = Image.fromarray((255 + (colors - 255) * ink).round().astype(np.uint8))
    return {"Raw": raw, "Result": result, "Score": scores}
