"""The scale-space toggle: each sample goes to the nearer of its scaled dilation and erosion.

The toggle paper, which the docstrings cite, is listed with the others in docs/toolbox.md.
"""

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.morphology.markers.elements import erode_box
from streamlev.morphology.support.checks import as_samples
from streamlev.morphology.support.filtering import Axes, complement, sizes_along
from streamlev.settings.options import bound, checked, whole


def scaled_erosion(array: ArrayLike, sigma: float, iterations: int, *, axes: Axes = None) -> Array:
    """The least `f(y) + distance / sigma` within a chessboard distance of `iterations`, as float64.

    This is `iterations` erosions by the 3×3 pyramid of the toggle paper's equation 4.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        sigma: The scale: the structuring function falls by `1 / sigma` grey levels a sample.
        iterations: How far to look, in samples of chessboard distance.
        axes: The 1 to 3 axes to work along, by default all. Each position on the others is done
            alone.

    Returns:
        The erosion, as float64.

    >>> scaled_erosion(np.uint8([9, 9, 9, 0, 9]), 0.5, 2).tolist()
    [9.0, 4.0, 2.0, 0.0, 2.0]
    """
    pyramid = _Pyramid(array, sigma, iterations, axes)
    return pyramid.erode(pyramid.heights) / pyramid.unit


def scaled_dilation(array: ArrayLike, sigma: float, iterations: int, *, axes: Axes = None) -> Array:
    """The greatest `f(y) − distance / sigma`: the dual of `scaled_erosion`.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        sigma: The scale: the structuring function falls by `1 / sigma` grey levels a sample.
        iterations: How far to look, in samples of chessboard distance.
        axes: The 1 to 3 axes to work along, by default all. Each position on the others is done
            alone.

    Returns:
        The dilation, as float64.

    >>> scaled_dilation(np.uint8([0, 0, 0, 9, 0]), 0.5, 2).tolist()
    [0.0, 5.0, 7.0, 9.0, 7.0]
    """
    pyramid = _Pyramid(array, sigma, iterations, axes)
    return complement(pyramid.erode(-pyramid.heights)) / pyramid.unit


def toggle(array: ArrayLike, sigma: float, iterations: int, *, axes: Axes = None) -> Array:
    """Move each sample to the nearer of its scaled dilation and erosion; on a tie it stays.

    Slopes steeper than `1 / sigma` grey levels a sample turn into steps between quasi-flat zones.
    The operator is self-dual, but is not a leveling. The result has the array's dtype, so for
    integers the move is rounded. The toggle paper, equation 5.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        sigma: The scale: the structuring function falls by `1 / sigma` grey levels a sample.
        iterations: How far to look, in samples of chessboard distance.
        axes: The 1 to 3 axes to work along, by default all. Each position on the others is done
            alone.

    Returns:
        The toggled image, with the shape and dtype of the array.

    >>> toggle(np.uint8([0, 0, 20, 50, 80, 100, 100]), 1, 2).tolist()
    [0, 0, 1, 50, 99, 100, 100]
    """
    pyramid = _Pyramid(array, sigma, iterations, axes)
    high, low, excess = pyramid.bounds()
    nearer = np.select([excess < 0, excess > 0], [high, low], pyramid.heights)
    samples = pyramid.samples
    if samples.dtype.kind != "f":
        # Rounding the move, and not the value, treats bright and dark alike at a half.
        nearer = samples + np.rint((nearer - pyramid.heights) / pyramid.unit)
    return nearer.astype(samples.dtype)


def binarize(array: ArrayLike, sigma: float, iterations: int, *, axes: Axes = None) -> Array:
    """True (white) where a sample is at least as near its scaled dilation as its scaled erosion.

    The threshold is thus local, and uneven light does not matter. Where nothing is steeper than
    `1 / sigma` grey levels a sample the result is white, so set that just above the noise. Set
    `iterations` to the width of the thickest stroke or more. The toggle paper, equation 10.

    Args:
        array: The image: 1 to 3 axes of integers, floats or booleans.
        sigma: The scale: the structuring function falls by `1 / sigma` grey levels a sample.
        iterations: How far to look, in samples of chessboard distance.
        axes: The 1 to 3 axes to work along, by default all. Each position on the others is done
            alone.

    Returns:
        A boolean array: False for ink, True for paper.

    >>> binarize(np.uint8([200, 190, 90, 170, 160, 150, 50, 130]), 0.05, 2).astype(int).tolist()
    [1, 1, 0, 1, 1, 1, 0, 1]
    """
    _, _, excess = _Pyramid(array, sigma, iterations, axes).bounds()
    return ~(excess > 0)


class _Pyramid:
    """Erosion and dilation by the toggle's pyramid-shaped structuring function.

    For integers, `heights` holds the samples times `unit`, which makes the step `1 / sigma` a whole
    number. Rounding then cannot break a tie.
    """

    def __init__(self, array: ArrayLike, sigma: float, iterations: int, axes: Axes) -> None:
        self.samples = as_samples(array, "the array")
        if not (sigma := checked("sigma", sigma, bound)):
            raise InputError("sigma must be above 0")
        self._iterations = checked("iterations", iterations, whole(0))
        self._box = sizes_along("radius", 1, whole(0), self.samples.ndim, axes)
        self.unit, self._step = 1, 1 / sigma
        if self.samples.dtype.kind != "f" and self._step < 2**32:
            step = Fraction(self._step).limit_denominator(1 << 16)
            self.unit, self._step = step.denominator, step.numerator
        self.heights = self.samples * np.float64(self.unit)

    def erode(self, heights: Array) -> Array:
        for _ in range(self._iterations):
            eroded = erode_box(heights, self._box)
            eroded += self._step
            if not (eroded < heights).any():
                break
            heights = np.minimum(eroded, heights, out=eroded)
        return heights

    def bounds(self) -> tuple[Array, Array, Array]:
        """The dilation, the erosion, and by how much the dilation is the farther from the sample.

        That is NaN where infinities meet, which counts as a tie.
        """
        high, low = complement(self.erode(-self.heights)), self.erode(self.heights)
        with np.errstate(invalid="ignore", over="ignore"):
            return high, low, (high - self.heights) - (self.heights - low)
