"""Random and awkward inputs, shared by the tests and the kernel benchmark."""

from dataclasses import dataclass

import numpy as np

from streamlev.grid import Grid

DTYPES = ["bool", "uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"]


@dataclass
class Stored:
    """An array that claims to be decoded in `chunks`, and counts how often each sample is."""

    values: np.ndarray
    chunks: tuple

    def __post_init__(self):
        self.shape, self.dtype = self.values.shape, self.values.dtype
        self.decoded = np.zeros(Grid(self.shape, self.chunks).counts, int)

    def __getitem__(self, box):
        for position in Grid(self.shape, self.chunks).touching(box):
            self.decoded[position] += 1
        return self.values[box].copy()


def random_samples(rng, shape, dtype):
    """Few levels, so that values travel far; half the time they hug the type's limits."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < rng.random()
    if dtype.kind == "f":
        most = np.finfo(dtype).max
        limits = [-np.inf, -most, -1, -0.0, 0.0, 1e-30, 0.1, 0.3, most, np.inf]
        return rng.choice(
            np.array(limits if rng.random() < 0.5 else rng.normal(0, 5, 30), dtype), shape
        )
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    limits = [least, least + 1, least + 3, (least + most) // 2, most - 3, most - 1, most]
    return rng.choice(np.array(limits if rng.random() < 0.5 else range(20), dtype), shape)


def random_pair(rng, shape, dtype):
    """A reference and a marker: unrelated, or extreme but for a few seeds that spread far."""
    reference, marker = random_samples(rng, (2, *shape), dtype)
    if rng.random() < 0.5 and reference.size:
        fill = rng.choice([reference.min(), reference.max()])
        marker = np.where(rng.random(shape) < 0.003, marker, fill)
    return reference, marker


def random_slope(rng, dtype):
    return [0, 0, 1, 2, 2.5, 200, 256 ** np.dtype(dtype).itemsize // 2][rng.integers(7)] % 2**40


def spiral(side, dtype):
    """A one-pixel corridor that winds inward, and a marker that rises along it.

    Each grey level must travel the rest of the corridor, overtaking every one before it.
    """
    path = []
    for ring in range(0, side // 2 - 1, 2):
        near, far = ring, side - 1 - ring
        path += [(near, x) for x in range(max(near - 1, 0), far)]
        path += [(y, far) for y in range(near, far)]
        path += [(far, x) for x in range(far, near, -1)]
        path += [(y, near) for y in range(far, near + 1, -1)]
    corridor = tuple(np.transpose(path))
    most = np.iinfo(dtype).max
    reference, marker = np.zeros((2, side, side), dtype)
    reference[corridor] = most
    marker[corridor] = np.linspace(most - 1, 1, len(path))
    return reference, marker
