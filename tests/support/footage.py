"""Small clips whose clean frames are known."""

import numpy as np
from scipy import ndimage


def scene(count=11, shape=(64, 96), speed=(0, 0), seed=0):
    """Texture in 8-bit levels that moves by `speed` samples a frame, as floats."""
    spectrum = np.fft.fft2(np.random.default_rng(seed).normal(size=np.multiply(shape, 2)))
    spectrum = sum(sigma * ndimage.fourier_gaussian(spectrum, sigma) for sigma in (1.2, 6))
    shifted = (ndimage.fourier_shift(spectrum, np.multiply(speed, n)) for n in range(count))
    frames = np.array([np.fft.ifft2(each).real[: shape[0], : shape[1]] for each in shifted])
    return 128 + 25 * frames / frames.std()


def filmed(clean, sigma=4, depth=8, seed=1):
    values = (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)) * 2 ** (depth - 8)
    return values.round().clip(0, 2**depth - 1).astype(np.uint8 if depth == 8 else np.uint16)


def rms(first, second):
    return np.sqrt(np.mean(np.subtract(first, second, dtype=float) ** 2))
