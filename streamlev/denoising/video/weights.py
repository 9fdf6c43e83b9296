"""How far a match may differ from its tile, and still be averaged with it.

Two things explain a difference: the noise, and changes too small for an encoder to code. The
strength scales the second, and below 1 both. All limits are in squared 8-bit levels.
"""

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.blocks import dct_matrix
from streamlev.denoising.noise.frames import FrameNoise
from streamlev.kernels.motion.blend import BRIGHTNESSES, Limits, Scale

# In multiples of the noise's variance: for a whole tile, and for one frequency, which varies more.
_TILE_NOISE, _FREQUENCY_NOISE = 5, 50
# The largest change in one frequency that goes uncoded at strength 1.
_UNCODED = 220
# Factors on that: for a whole tile, for the mean of a 4 × 4 block, which holds blotches, and for a
# tile's own brightness. Encoders code the last cheaply, so removing it gains little.
_IN_TILE, _IN_BLOCK_MEAN, _IN_OFFSET = 0.3, 4, 1.5
# A real change grows with time, so a match's fit loses this much for each frame that it lies away.
_DOUBT_PER_FRAME = 0.04
# See `kernels.motion.blend`.
_HELD_BACK = 14

_PAIR = np.array([[1, 1], [1, -1]])
# How much of each frequency of an 8-point DCT falls into each of a 4-point Hadamard transform.
_OVERLAP = np.square(
    (dct_matrix(8).astype(np.float64).reshape(8, 2, 1, 4) * np.kron(_PAIR, _PAIR) / 2).sum(axis=3)
).mean(axis=1)


def weights_for(noise: FrameNoise, strength: float, gaps: Array, depth: int) -> tuple[Scale, int]:
    """The `scale` and `held_back` for `blend`. `gaps` says how many frames away each match lies."""
    unit = 4.0 ** (depth - 8)
    brightnesses = (np.arange(BRIGHTNESSES) + 0.5) * (2**depth / BRIGHTNESSES)
    variances = noise.model.variance_at(brightnesses)
    uncoded = strength * strength * _UNCODED * unit
    allowed = min(strength * strength, 1) * variances
    # Blotches also move the mean of a tile, which its variance leaves out.
    with_mean = max(noise.spectrum.mean(), 1)
    frequencies = uncoded + _FREQUENCY_NOISE * allowed[:, None, None] * _in_hadamard(noise.spectrum)
    frequencies[:, 0, 0] += (_IN_BLOCK_MEAN - 1) * uncoded
    errors = (
        2 * with_mean * variances,  # The difference of two frames has the noise of both.
        _IN_TILE * uncoded + _TILE_NOISE * with_mean * allowed,
        frequencies,
        _IN_OFFSET * uncoded + _FREQUENCY_NOISE * noise.spectrum[0, 0] * allowed,
    )
    limits = Limits(*(np.minimum(error, 4.0**depth) for error in errors))
    # Doubt and holding back protect real changes. Under strong noise, they would only keep it.
    share = min(uncoded / max(limits.frequencies.mean(), 1), 1)
    trust = 1 / (1 + _DOUBT_PER_FRAME * share * _beyond_nearest(gaps))
    return Scale.of(limits, trust), round(_HELD_BACK * share)


def _in_hadamard(spectrum: Array) -> Array:
    """Without a matrix product, whose rounding differs between processors."""
    rows = (_OVERLAP[:, :, None] * spectrum[:, None]).sum(axis=0)
    return np.asarray((rows[:, :, None] * _OVERLAP).sum(axis=1))


def _beyond_nearest(gaps: Array) -> Array:
    """Counted from the nearest match on each side, so that duplicates of a frame agree."""
    distances = np.abs(gaps)
    for side in (gaps < 0, gaps > 0):
        distances[side] -= distances[side].min(initial=np.iinfo(distances.dtype).max)
    return distances
