"""The rest of the theory of levelings, on arrays of 1 to 3 axes that fit in memory.

`level`, `scale_space`, `flat_zones`, `toggle` and `binarize` are at the top of the package. The
markers are in `streamlev.markers`, and the flows in `streamlev.pde`.
"""

from streamlev.morphology.markers.attributes import (
    area_closing,
    area_opening,
    volume_closing,
    volume_opening,
)
from streamlev.morphology.markers.contrast import extended_maxima, extended_minima
from streamlev.morphology.toolbox.lattice import centre, infimum, supremum
from streamlev.morphology.toolbox.reconstruction import (
    closing_by_reconstruction,
    lower_leveling,
    opening_by_reconstruction,
    two_marker_leveling,
    upper_leveling,
    viscous_leveling,
)
from streamlev.morphology.toolbox.scale_space import pyramid, slope_scale_space, viscous_scale_space
from streamlev.morphology.toolbox.segmentation import segment_by_toggle, segment_by_zones
from streamlev.morphology.toolbox.toggle import scaled_dilation, scaled_erosion
from streamlev.morphology.toolbox.zones import grains, jump_zones

__all__ = [
    "area_closing",
    "area_opening",
    "centre",
    "closing_by_reconstruction",
    "extended_maxima",
    "extended_minima",
    "grains",
    "infimum",
    "jump_zones",
    "lower_leveling",
    "opening_by_reconstruction",
    "pyramid",
    "scaled_dilation",
    "scaled_erosion",
    "segment_by_toggle",
    "segment_by_zones",
    "slope_scale_space",
    "supremum",
    "two_marker_leveling",
    "upper_leveling",
    "viscous_leveling",
    "viscous_scale_space",
    "volume_closing",
    "volume_opening",
]
