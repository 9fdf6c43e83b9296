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
    builder: str
    """`module:function` under `streamlev.morphology.markers`. It takes the settings as keywords.

    A local marker's takes a `MarkerContext`, and returns a `LocalMarker` with its reach and memory.
    A video marker's takes the bit depth, and returns a `FrameMarker`. A whole-array marker's takes
    the array, `connectivity` and `axes`, and returns the marker itself.
    """
    settings: Mapping[str, Any]
    """The recipe's fields that it reads, with their defaults. `scales` multiplies the first."""

    def load(self) -> Callable[..., Any]:
        builder: Callable[..., Any] = resolve_name(f"streamlev.{self.builder}")
        return builder


_ELEMENT = {"radius": 2, "element": "box"}
_AVERAGE = {"radius": 4, "strength": 1}

MARKERS = {
    "denoised": MarkerRow(Scope.MEASURED, "denoising.stack.marker:plan_denoised", {"strength": 1}),
    "gaussian": MarkerRow(Scope.LOCAL, "morphology.markers.smoothing:plan_gaussian", {"sigma": 2}),
    "median": MarkerRow(Scope.LOCAL, "morphology.markers.smoothing:plan_median", {"radius": 1}),
    "motion": MarkerRow(Scope.VIDEO, "denoising.video.motion:plan_motion", _AVERAGE),
    "temporal": MarkerRow(Scope.VIDEO, "denoising.video.motion:plan_temporal", _AVERAGE),
    "opening": MarkerRow(Scope.LOCAL, "morphology.markers.elements:plan_opening", _ELEMENT),
    "closing": MarkerRow(Scope.LOCAL, "morphology.markers.elements:plan_closing", _ELEMENT),
    "alternating": MarkerRow(Scope.LOCAL, "morphology.markers.elements:plan_alternating", _ELEMENT),
    "lowered": MarkerRow(Scope.LOCAL, "morphology.markers.contrast:plan_lowered", {"height": 10}),
    "raised": MarkerRow(Scope.LOCAL, "morphology.markers.contrast:plan_raised", {"height": 10}),
    "area": MarkerRow(Scope.WHOLE, "morphology.markers.attributes:area", {"size": 64}),
    "volume": MarkerRow(Scope.WHOLE, "morphology.markers.attributes:volume", {"size": 1000}),
    "dynamics": MarkerRow(Scope.WHOLE, "morphology.markers.contrast:dynamics", {"height": 10}),
}

MARKER_SETTINGS = frozenset(name for row in MARKERS.values() for name in row.settings)
"""Every field of a recipe that some marker reads."""
