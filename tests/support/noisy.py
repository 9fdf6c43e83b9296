"""Clean scenes for tests to add noise to."""

import numpy as np
from scipy import ndimage


def texture(shape, blur):
    """A smooth random field between -1 and 1, with no flat part."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), blur)
    return np.tanh(field / field.std())


def balls(shape):
    """Round objects of 1 on a background of 0, with slightly blurred edges."""
    return ndimage.gaussian_filter((texture(shape, 12) > 0.4).astype(float), 1)
