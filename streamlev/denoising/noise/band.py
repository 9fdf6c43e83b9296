"""The band that the noise really has: how many of a block's frequencies, along each axis.

Interpolation, demosaicing, zero-filling and soft CT kernels empty the top frequencies. Spectra are
(z, y, x) arrays.
"""

import numpy as np

from streamlev.arrays import Array, Shape, whole
from streamlev.denoising.noise.blocks import Blocks
from streamlev.denoising.noise.spectrum import flat_spectrum

FEWEST_BLOCKS = 25
_MOST_FALL = 6
"""The band ends where the power has fallen by this factor."""
_NARROWEST = 3
_EMPTY = 0.06
"""The top frequencies are empty if they have less than this share of the mean power."""
_MOST_VOXELS = 1 << 18
_TINY = np.finfo(float).tiny


def band_of(blocks: Blocks) -> Shape:
    """It is the blocks' shape, unless the flattest of them have an empty top."""
    if len(blocks) < FEWEST_BLOCKS or min(blocks.shape[1:]) <= _NARROWEST:
        return blocks.shape
    flat = flat_spectrum(blocks.power[..., :: -(-blocks.power.size // _MOST_VOXELS)])
    top = flat[tuple(slice(size * 3 // 4, None) for size in flat.shape)]
    if top.mean() >= _EMPTY * flat.mean():
        return flat.shape
    return tuple(_width(profile) for profile in profiles_of(flat))


def spectrum_in_band(flat: Array, band: Shape) -> Array:
    """The part of the flattest blocks' spectrum that is noise.

    They still hold some signal, but little where any axis has a high frequency. The product of the
    profiles is the spectrum of noise that was filtered along each axis, and limits any other.
    """
    product = product_of_profiles(flat, band)
    spectrum = np.minimum(flat, product)
    spectrum[0, 0, 0] = product[0, 0, 0]
    for axis in range(3):
        # Repeated pixels leave a gap in the spectrum, but only in blocks that line up with them.
        along = np.moveaxis(flat := flat.copy(), axis, 0)
        along[1:-1] = np.maximum(along[1:-1], np.sqrt(along[:-2] * along[2:]))
    is_beyond = np.ones(flat.shape, bool)
    is_beyond[whole(band)] = False
    return np.where(is_beyond, flat, spectrum)


def profiles_of(flat: Array) -> list[Array]:
    """The power along each axis, away from the lowest frequencies of the other two."""
    along = (np.moveaxis(flat, axis, 0) for axis in range(3))
    return [each[:, np.indices(each.shape[1:]).sum(axis=0) >= 2].mean(axis=1) for each in along]


def _width(profile: Array) -> int:
    if len(profile) <= _NARROWEST:
        return len(profile)
    is_weak = np.append(profile[2:] < profile[1] / _MOST_FALL, True)
    width = max(2 + int(is_weak.argmax()), _NARROWEST)
    return width if width < len(profile) - 1 else len(profile)


def product_of_profiles(flat: Array, band: Shape) -> Array:
    profiles = profiles_of(flat)
    for profile in (each for each in profiles if len(each) > 1):
        # What is the same all along one axis is signal, however fine it is along the others.
        rise = profile[1] / max(profile[min(2, len(profile) - 1)], _TINY)
        profile[0] = min(profile[0], profile[1] * min(max(rise, 1), 2))
    z, y, x = np.ix_(*(profile / max(profile.max(), _TINY) for profile in profiles))
    product, index = z * y * x, np.indices(band)
    mixed = (index.sum(axis=0) >= 3) & (np.count_nonzero(index, axis=0) >= 2)
    measured, expected = (each[whole(band)][mixed].mean() for each in (flat, product))
    return np.asarray(product * (measured / max(expected, _TINY)))
