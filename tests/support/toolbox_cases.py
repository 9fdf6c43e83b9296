"""Seeded inputs that the toolbox's tests share."""

import numpy as np
import pytest
from scipy import ndimage

DTYPES = ["bool", "uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"]
AWKWARD_SHAPES = [(1,), (70,), (1, 9), (9, 1), (11, 67), (5, 6, 19), (2, 1, 3), (0, 4)]

every_dtype = pytest.mark.parametrize("dtype", DTYPES)
many_seeds = pytest.mark.parametrize("seed", range(24))


def noise(rng, shape, dtype):
    """Samples from the dtype's whole range, many of them at its limits."""
    if dtype == "bool":
        return rng.random(shape) < 0.5
    if np.dtype(dtype).kind == "f":
        return (100 * rng.normal(size=shape)).astype(dtype)
    least, most = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    margin = (most - least) // 8
    return rng.integers(least - margin, most + margin, shape).clip(least, most).astype(dtype)


class Case:
    """A small 2D or 3D reference with plateaus and peaks, a marker, and a connectivity."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.shape = tuple(self.rng.integers(5, 10, 3) if seed % 2 else self.rng.integers(9, 24, 2))
        self.connectivity = int(self.rng.integers(1, len(self.shape) + 1))
        self.rule = {"connectivity": self.connectivity}
        self.footprint = ndimage.generate_binary_structure(len(self.shape), self.connectivity)
        self.f, self.marker = self.landscape(0.7), self.landscape(1.5)

    def landscape(self, sigma):
        hills = ndimage.gaussian_filter(self.rng.normal(size=self.shape), sigma)
        return ((hills - hills.min()) / np.ptp(hills) * self.rng.choice([6, 30])).astype(np.uint8)

    def dilate(self, array):
        return ndimage.grey_dilation(array, footprint=self.footprint, mode="nearest")

    def erode(self, array):
        return ndimage.grey_erosion(array, footprint=self.footprint, mode="nearest")

    def components(self, mask):
        labels, count = ndimage.label(mask, self.footprint)
        return [labels == number for number in range(1, count + 1)]


def limit(step, start):
    while not np.array_equal(stepped := step(start), start):
        start = stepped
    return start


def is_between(middle, one, other):
    return ((np.minimum(one, other) <= middle) & (middle <= np.maximum(one, other))).all()


def is_nested(fine, coarse):
    """Whether each zone of one partition lies within a zone of the other."""
    return len(set(zip(fine.flat, coarse.flat, strict=True))) == len(set(fine.flat))


def discs(radius):
    """Twelve textured discs of unlike size and brightness under uneven light, and their labels."""
    rng = np.random.default_rng(0)
    y, x = np.indices((12 * radius, 16 * radius))
    labels, heights = np.zeros(y.shape, int), np.zeros(y.shape)
    for number, cell in enumerate(np.ndindex(3, 4), 1):
        top, left = radius * (4 * np.array(cell) + 2 + rng.uniform(-0.4, 0.4, 2))
        inside = np.hypot(y - top, x - left) < radius * rng.uniform(0.75, 1.25)
        labels[inside], heights[inside] = number, rng.uniform(50, 100)
    texture = ndimage.gaussian_filter(rng.normal(size=y.shape), radius / 10)
    seen = ndimage.gaussian_filter(heights * (1 + 0.15 * texture / texture.std()), radius / 15)
    return seen + 20 + 70 * x / x.max() + rng.normal(0, 3, y.shape), labels


def matched(labels, truth):
    """How many objects of `truth` share over half their union with one region of `labels`."""
    shared = np.zeros((truth.max() + 1, labels.max() + 1))
    np.add.at(shared, (truth.ravel(), labels.ravel()), 1)
    union = shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared
    return int((2 * shared > union)[1:].sum())
