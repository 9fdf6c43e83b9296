"""Markers: simplified copies of an array, for `streamlev.level` to move back onto its edges.

Each returns a new array of the same shape and dtype, and a recipe can name each.
"""

from streamlev.morphology.attributes import area, volume
from streamlev.morphology.contrast import dynamics, lowered, raised
from streamlev.morphology.elements import alternating, closing, opening
from streamlev.morphology.motion import motion, temporal
from streamlev.morphology.smoothing import gaussian, median

__all__ = [
    "alternating",
    "area",
    "closing",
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
