"""The spatial stage: removes the noise that averaging over time has left in a frame.

It is the block shrinkage of the stacks' `denoised` marker, given the noise left in each tile.
"""

import math

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.frames import FrameNoise
from streamlev.denoising.noise.model import NoiseModel
from streamlev.denoising.stack.design import Design, Geometry
from streamlev.denoising.stack.volume import denoise_plane
from streamlev.denoising.video.matches import Tiled
from streamlev.kernels.denoise.blocks import BLOCK

# Frames are filtered in strips, so that the float32 copies stay small.
_STRIP_ROWS = 256
# A block cannot remove blotches larger than itself, so colour is filtered at half its size too.
_FOR_BRIGHTNESS, _FOR_COLOUR = Geometry(depth=1, halvings=0), Geometry(depth=1, halvings=1)
# The noise left in a tile is underestimated, as the search favours matches with similar noise.
# Colour has less detail to lose.
_MARGIN, _MARGIN_IN_COLOUR = 1.15, 1.3


def shrink_noise(
    marker: Array, noise: FrameNoise, left: Array, plane: Tiled, strength: float, faint: float
) -> None:
    """Filter one plane's `marker` in place.

    `left` is the share of the noise's variance left in each tile. Nothing is done if the mean
    variance left is below `faint`, in squared 8-bit levels. The filter fades in up to twice that,
    so that it cannot flicker on and off.
    """
    levels, variances = noise.model.levels, noise.model.variances
    multiple = left.mean(dtype=np.float64) * np.mean(variances) / plane.level**2 / faint
    if (fade := min(multiple * noise.spectrum.mean() - 1, 1)) <= 0:
        return
    # With a deviation of 1 and a first level of 0, the filter works in the samples' own units.
    model = NoiseModel(
        deviation=1.0,
        levels=(0.0, *np.add(levels, 0.5)),
        variances=(variances[0], *variances),
        plane_spectrum=tuple(map(tuple, noise.spectrum)),
    )
    # Above 1, strength stands for a coarser quantiser rather than for more noise, and counts less.
    factor = math.sqrt(fade * strength * min(strength, 1))
    geometry, margin = (
        (_FOR_COLOUR, _MARGIN_IN_COLOUR) if plane.is_colour else (_FOR_BRIGHTNESS, _MARGIN)
    )
    design = Design.of(model, geometry, margin * factor)
    for axis, length in enumerate(marker.shape):
        centres = np.arange(BLOCK // 2, length + BLOCK, BLOCK)
        left = left.take(centres // plane.stride, axis, mode="clip")
    peak = (1 << plane.depth) - 1
    # Each strip starts on a whole cell of `left`, at every scale.
    cell = BLOCK << geometry.halvings
    source, halo = marker.copy(), math.ceil(geometry.plane_reach / cell) * cell
    for start in range(0, len(marker), _STRIP_ROWS):
        top = max(start - halo, 0)
        strip = source[top : start + _STRIP_ROWS + halo].astype(np.float32)
        denoise_plane(strip, design, left[top // BLOCK :], (top, 0))
        inner = strip[start - top :][:_STRIP_ROWS]
        marker[start : start + _STRIP_ROWS] = np.rint(inner, out=inner).clip(0, peak, out=inner)
