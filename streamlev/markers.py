"""Markers: simplified copies of an array, for `streamlev.level` to move back onto its edges.

Each returns a new array of the same shape and dtype, and a recipe can name each.
"""

from streamlev.denoising.stack.marker import denoised
from streamlev.denoising.video.motion import motion, temporal
from streamlev.morphology.markers.attributes import area, volume
from streamlev.morphology.markers.contrast import dynamics, lowered, raised
from streamlev.morphology.markers.elements import alternating, closing, opening
from streamlev.morphology.markers.smoothing import gaussian, median

__all__ = [
    "alternating",
    "area",
    "closing",
    "denoised",
    "dynamics",
    "gaussian",
    "lowered",
    "median",
    "motion",
    "opening",
    "raised",
    "temporal",
    "volume",
]
