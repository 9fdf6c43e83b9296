"""A sample cut into blocks, and the power of each block by frequency."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamlev.arrays import Array, Shape, whole
from streamlev.kernels.denoise.blocks import BLOCK
from streamlev.kernels.denoise.transform import transform_lines

LARGEST = 1e100
"""Larger values are left out, as their squares could overflow."""


@dataclass(frozen=True)
class Blocks:
    """The blocks that are neither blank nor missing a voxel, along each array's last axis."""

    levels: Array
    """The mean of each."""
    power: Array
    """The squared (z, y, x) DCT coefficients, with 0 for the mean."""
    ties: Array
    """The share of neighbours in the block that are equal. It is high in a drawing."""
    saturated: Array
    """Whether the block is clipped at the sample's largest value."""
    places: Array
    """The slab, row and column of each."""

    @classmethod
    def of(cls, slabs: Array) -> Self:
        """From a (slab, z, y, x) array."""
        cut = _cut(slabs)
        usable = _is_usable(cut)
        # A block with a constant side lies partly in padding. If most have one, the data is dim.
        cut_off = usable & _has_constant_side(cut)
        if 2 * np.count_nonzero(cut_off) < np.count_nonzero(usable):
            usable &= ~cut_off
        blocks = np.compress(usable.ravel(), cut.reshape(*cut.shape[:3], usable.size), axis=-1)
        size = math.prod(blocks.shape[:3])
        power = blocks.astype(np.float64, order="C")
        levels = power.sum(axis=(0, 1, 2)) / size
        power -= levels
        for axis, side in enumerate(power.shape[:3]):
            lines = power.reshape(math.prod(power.shape[:axis]), side, -1)
            transform_lines(dct_matrix(side), lines, np.empty((side, 256)))
        power *= power
        return cls(levels, power, _ties(blocks), _is_saturated(blocks), np.argwhere(usable).T)

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def shape(self) -> Shape:
        """The size of one block."""
        return self.power.shape[:3]

    @property
    def variance(self) -> float:
        """The variance of all voxels in the blocks: signal and noise."""
        return float(self.power.mean() + self.levels.var())

    def where(self, kept: Array) -> Self:
        if kept.all():
            return self
        return type(self)(*(np.compress(kept, each, axis=-1) for each in vars(self).values()))

    def within(self, band: Shape) -> Self:
        """With only the lowest `band` frequencies along each axis."""
        return replace(self, power=self.power[whole(band)])

    def mean_power(self, frequencies: Array) -> Array:
        """Each block's mean power over a mask of frequencies."""
        return np.asarray(self.power[frequencies].mean(axis=0))


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II, a frequency to a row. Rounding makes it the same everywhere."""
    matrix = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    matrix[0] = math.sqrt(0.5)
    return np.asarray((matrix * math.sqrt(2 / size)).round(9), np.float32)


def bands(shape: Shape) -> tuple[Array, Array]:
    """Masks of the lowest quarter of the frequencies, without the mean, and of the upper half."""
    rank = frequency_ranks(shape)
    return (rank > 0) & (rank <= rank.size // 4), rank >= rank.size // 2


def frequency_ranks(shape: Shape) -> Array:
    """Each DCT coefficient's place in order of rising frequency."""
    squares = sum(f * f for f in np.ix_(*(np.arange(size) / size for size in shape)))
    return np.argsort(np.argsort(squares, axis=None, kind="stable")).reshape(shape)


def least(values: Array, count: int) -> Array:
    """The indices of the smallest values."""
    return np.argsort(values, kind="stable")[:count]


def _is_usable(blocks: Array) -> Array:
    varied = (blocks != blocks[:, :1, :1]).any(axis=(0, 1, 2))
    extremes = np.array([blocks.min(axis=(0, 1, 2)), blocks.max(axis=(0, 1, 2))], np.float64)
    return np.asarray(varied & (np.abs(extremes) < LARGEST).all(axis=0))


def _ties(blocks: Array) -> Array:
    """Ties at a block's minimum may be blank background, and do not count."""
    lowest, equal, unequal = blocks.min(axis=(0, 1, 2)), 0, 0
    for lines in (blocks, blocks.swapaxes(1, 2)):
        same = lines[:, 1:] == lines[:, :-1]
        equal += (same & (lines[:, 1:] != lowest)).sum(axis=(0, 1, 2))
        unequal += (~same).sum(axis=(0, 1, 2))
    return np.asarray(equal / (equal + unequal))


def _is_saturated(blocks: Array) -> Array:
    """Whether three or more voxels of a block are at the overall maximum, which means clipping."""
    at_peak = blocks == (blocks.max() if blocks.size else 0)
    return np.asarray(at_peak.sum(axis=(0, 1, 2)) >= 3)


def _has_constant_side(blocks: Array) -> Array:
    sides = [blocks.take(end, axis) for axis in range(3) for end in (0, -1)]
    constant = [(side == side[:1, :1]).all(axis=(0, 1)) for side in sides]
    return np.asarray(np.any(constant, axis=0))


def _cut(slabs: Array) -> Array:
    count, depth, height, width = slabs.shape
    rows, columns = min(height, BLOCK), min(width, BLOCK)
    cropped = slabs[..., : height // rows * rows, : width // columns * columns]
    split = cropped.reshape(count, depth, height // rows, rows, width // columns, columns)
    return split.transpose(1, 3, 5, 0, 2, 4).copy()
