"""The typical size of an image's objects, by Lindeberg's scale selection."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streamlev.arrays import Array
from streamlev.morphology.markers.smoothing import gaussian

_RATIO = math.sqrt(2)
# An axis is halved once it is blurred by this many of its samples, so large scales cost little.
_HALVING_SIGMA = 4
# A weaker peak than this share of the strongest is texture within larger objects.
_LEAST_PEAK = 0.75
# A Gaussian of this sigma averages about one sample.
_SAMPLE_SIGMA = 0.3


def object_size(image: Array, spacing: Sequence[float]) -> float | None:
    """The sigma at which a difference of Gaussians responds most: about 0.7 of a disk's radius.

    The response to white noise is subtracted, and that to uneven light only rises with sigma, so a
    peak is due to objects. `None` if there is no peak. `image` holds finite floats, and
    the result is in the units of `spacing`.
    """
    powers = np.array(list(_powers(image, spacing)))
    # Take all of the finest response for noise. Its power falls with the volume of the blur.
    sigmas = np.outer(_RATIO ** np.arange(len(powers)), 1 / np.array(spacing))
    volumes = np.clip(sigmas, _SAMPLE_SIGMA, np.multiply(image.shape, _SAMPLE_SIGMA)).prod(axis=1)
    responses = np.sqrt(np.maximum(powers - powers[:1] * volumes[:1] / volumes, 0)).tolist()
    peaks = []
    for index in range(1, len(responses) - 1):
        before, here, after = responses[index - 1 : index + 2]
        if before < here >= after:
            # The top of the parabola through the three.
            shift = (after - before) / (2 * (2 * here - before - after))
            peaks.append((here, _RATIO ** (index + shift)))
    least = _LEAST_PEAK * max((response for response, _ in peaks), default=0)
    return next((size for response, size in peaks if response >= least), None)


def _powers(image: Array, spacing: Sequence[float]) -> Iterator[float]:
    """The mean squared difference of Gaussians around sigma 1, `_RATIO`, `_RATIO`², and so on."""
    steps = np.array(spacing, np.float64)
    largest = max(image.shape * steps) / 3
    sigma = _RATIO**-0.5
    blurred = gaussian(image, (sigma / steps).tolist())
    while sigma < largest:
        # Variances add, so each blur starts from the last.
        further = gaussian(blurred, (sigma * math.sqrt(_RATIO**2 - 1) / steps).tolist())
        yield float(np.square(further - blurred).mean(dtype=np.float64))
        sigma *= _RATIO
        strides = np.where(sigma / steps >= _HALVING_SIGMA, 2, 1)
        blurred = further[tuple(slice(None, None, stride) for stride in strides)]
        steps *= strides
