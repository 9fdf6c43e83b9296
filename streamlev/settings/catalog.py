"""The markers that a recipe can name: one row for each.

Nothing heavy is imported here, so that recipes and `--help` load at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from pkgutil import resolve_name
from typing import Any


class Scope(Enum):
    """What a marker must see, which decides the jobs that can use it."""

    LOCAL = auto()
    """A bounded neighbourhood, so it can be built chunk by chunk. Every job takes it."""
    MEASURED = auto()
    """A bounded neighbourhood, and the noise measured on the whole stack. It is not for video."""
    WHOLE = auto()
    """The whole array in memory."""
    VIDEO = auto()
    """All planes of a run of video frames."""


@dataclass(frozen=True)
class MarkerRow:
    scope: Scope
    fitter: str
    """`module:function` under `streamlev`. It takes a `MarkerContext`, the settings as keywords
    and, for a measured marker, `noise`. It returns a `FittedMarker`."""
    settings: Mapping[str, Any]
    """The recipe's fields that it reads, with their defaults. `scales` multiplies the first."""
    revision: int = 1
    """Raise it when the marker's samples change, or a resumed job would mix old ones with new."""

    def load(self) -> Callable[..., Any]:
        fit: Callable[..., Any] = resolve_name(f"streamlev.{self.fitter}")
        return fit


ELEMENTS = ("box", "disk", "lines")

_ELEMENT = {"radius": 2, "element": "box"}
_AVERAGE = {"radius": 4, "strength": 1}

MARKERS = {
    "denoised": MarkerRow(Scope.MEASURED, "denoising.stack.marker:Denoiser", {"strength": 1}, 2),
    "gaussian": MarkerRow(Scope.LOCAL, "morphology.markers.smoothing:fit_gaussian", {"sigma": 2}),
    "median": MarkerRow(Scope.LOCAL, "morphology.markers.smoothing:fit_median", {"radius": 1}),
    "motion": MarkerRow(Scope.VIDEO, "denoising.video.motion:MotionMarker", _AVERAGE, 2),
    "temporal": MarkerRow(Scope.VIDEO, "denoising.video.motion:fit_temporal", _AVERAGE, 2),
    "opening": MarkerRow(Scope.LOCAL, "morphology.markers.elements:fit_opening", _ELEMENT),
    "closing": MarkerRow(Scope.LOCAL, "morphology.markers.elements:fit_closing", _ELEMENT),
    "alternating": MarkerRow(Scope.LOCAL, "morphology.markers.elements:fit_alternating", _ELEMENT),
    "lowered": MarkerRow(Scope.LOCAL, "morphology.markers.contrast:fit_lowered", {"height": 10}),
    "raised": MarkerRow(Scope.LOCAL, "morphology.markers.contrast:fit_raised", {"height": 10}),
    "area": MarkerRow(Scope.WHOLE, "morphology.markers.attributes:fit_area", {"size": 64}),
    "volume": MarkerRow(Scope.WHOLE, "morphology.markers.attributes:fit_volume", {"size": 1000}),
    "dynamics": MarkerRow(Scope.WHOLE, "morphology.markers.contrast:fit_dynamics", {"height": 10}),
}

MARKER_SETTINGS = frozenset(name for row in MARKERS.values() for name in row.settings)
"""Every field of a recipe that some marker reads."""
