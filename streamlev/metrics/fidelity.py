"""PSNR and SSIM of an image against a low-noise truth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from streamlev.arrays import Array

# The window and constants of Wang and others, 2004, as scikit-image has them by default.
_WINDOW, _C1, _C2 = 7, 0.01**2, 0.03**2


class Fidelity(NamedTuple):
    """NaN where there is no figure, as for a blank truth. A perfect copy has infinite PSNR."""

    psnr: float
    ssim: float


def fidelity(blocks: Sequence[Array], truths: Sequence[Array], axes: Sequence[int]) -> Fidelity:
    """Score blocks of an image together, over the voxels that are finite in both.

    One gain and offset are first fitted from image to truth by least squares, since the two may
    differ in scale. The peak is the truth's range. SSIM's window spans `axes`.
    """
    pairs = [(x, t, np.isfinite(x) & np.isfinite(t)) for x, t in zip(blocks, truths, strict=True)]
    image = np.concatenate([x[valid] for x, _, valid in pairs], dtype=np.float64)
    truth = np.concatenate([t[valid] for _, t, valid in pairs], dtype=np.float64)
    if not truth.size or not (peak := np.ptp(truth)):
        return Fidelity(math.nan, math.nan)
    image_mean, truth_mean = image.mean(), truth.mean()
    image -= image_mean
    truth -= truth_mean
    gain = (image @ truth) / (image @ image or 1)
    image *= gain
    image -= truth
    error = (image @ image) / image.size
    del image, truth

    total, count = 0.0, 0
    for x, t, valid in pairs:
        # Centred and scaled to the peak, the values are exact enough as float32.
        centred = [
            np.where(valid, (values - mean) * (scale / peak), 0).astype(np.float32)
            for values, mean, scale in ((x, image_mean, gain), (t, truth_mean, 1))
        ]
        scores = _similarity(centred[0], centred[1], float(truth_mean / peak), valid, axes)
        total, count = total + scores.sum(dtype=np.float64), count + scores.size
    psnr = 10 * math.log10(peak**2 / error) if error else math.inf
    return Fidelity(psnr, float(total / count) if count else math.nan)


def _similarity(x: Array, y: Array, mean: float, valid: Array, axes: Sequence[int]) -> Array:
    """SSIM at each valid voxel whose window lies inside the block. `mean` was taken off both."""
    sides = [_WINDOW if axis in axes and n >= _WINDOW else 1 for axis, n in enumerate(x.shape)]
    inside = tuple(slice(side // 2, n - side // 2) for side, n in zip(sides, x.shape, strict=True))
    if (samples := math.prod(sides)) == 1:
        return np.empty(0)

    def local(values: Array) -> Array:
        means: Array = ndimage.uniform_filter(values, sides)[inside][valid[inside]]
        return means

    mean_x, mean_y, unbiased = local(x), local(y), samples / (samples - 1)
    variances = unbiased * (local(x * x + y * y) - mean_x**2 - mean_y**2)
    covariance = unbiased * (local(x * y) - mean_x * mean_y)
    mean_x, mean_y = mean_x + mean, mean_y + mean
    brightness = (2 * mean_x * mean_y + _C1) / (mean_x**2 + mean_y**2 + _C1)
    scores: Array = brightness * (2 * covariance + _C2) / (variances + _C2)
    return scores
