"""Morphology as partial differential equations, on arrays of 1 to 3 axes.

The flows are round where the grid is square, and can stop at any real scale. Results are float64.
"""

from streamlev.morphology.toolbox.flows import dilate, distance, erode, level, scale_space, volume

__all__ = ["dilate", "distance", "erode", "level", "scale_space", "volume"]
