"""AV1's film grain table: the text file that aomenc, SVT-AV1, rav1e and grav1synth read.

The decoder makes Gaussian noise, colours it with an autoregressive filter, and scales it by a
piecewise linear function of the luma (AV1 specification, "Film grain synthesis process"). The
layout of the file is that of libaom's `aom_dsp/grain_table.c`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streamlev.arrays import Array

LAG = 3
NEIGHBOURS = [(dy, dx) for dy in range(-LAG, 1) for dx in range(-LAG, LAG + 1) if (dy, dx) < (0, 0)]
"""The earlier samples that the filter predicts from, in the order of its coefficients."""
MOST_POINTS = (14, 10, 10)
"""In the scaling function of Y, Cb and Cr."""

_COEFFICIENT_SHIFTS, _GRAIN_SHIFTS, _SCALING_SHIFTS = (9, 8, 7, 6), (0, 1, 2, 3), (11, 10, 9, 8)
# In 8-bit levels: the deviation of the decoder's white noise, and the most that it may have after
# the filter, which clips at 128.
_WHITE_DEVIATION, _LARGEST_DEVIATION = 32, 40
_TEMPLATE_SIDE = 64
# Chroma grain is scaled by the luma alone: the weights of chroma and luma, and the offset.
_BY_LUMA = (128, 192, 256)
_SEED = 7391
_FOREVER = 2**63 - 1


@dataclass(frozen=True)
class PlaneGrain:
    levels: Array
    """Rising lumas, in whole 8-bit levels."""
    deviations: Array
    """The grain's standard deviation at each, in 8-bit levels."""
    coefficients: Array
    """One for each of `NEIGHBOURS`."""


def gain_as_stored(coefficients: Array) -> float:
    """The filter's highest gain at any precision of a table. Rounding can make it unstable."""
    return max(
        _filter_gain(_whole(coefficients * 2**shift, -128, 127) / 2**shift)
        for shift in _COEFFICIENT_SHIFTS
        if np.abs(coefficients).max() * 2**shift <= 127 or shift == _COEFFICIENT_SHIFTS[-1]
    )


def _filter_gain(coefficients: Array) -> float:
    """How many times the filter multiplies the deviation of white noise. Huge if it is unstable."""
    response = np.zeros((_TEMPLATE_SIDE + LAG, 2 * _TEMPLATE_SIDE + 2 * LAG))
    response[LAG, _TEMPLATE_SIDE] = 1
    down, across = np.transpose(NEIGHBOURS)
    with np.errstate(over="ignore", invalid="ignore"):
        for y, x in np.ndindex(_TEMPLATE_SIDE, 2 * _TEMPLATE_SIDE):
            response[y + LAG, x + LAG] += response[y + LAG + down, x + LAG + across] @ coefficients
        return float(np.nan_to_num(np.sqrt(np.square(response).sum()), nan=np.inf))


def format_table(planes: Sequence[PlaneGrain]) -> str:
    """A table for Y, or for Y, Cb and Cr. It has one entry, as SVT-AV1 can use no more."""
    largest = max(np.abs(plane.coefficients).max() for plane in planes)
    coefficient_shift = _first_that_fits(_COEFFICIENT_SHIFTS, lambda n: largest * 2**n <= 127)
    coefficients = [
        _whole(plane.coefficients * 2**coefficient_shift, -128, 127) for plane in planes
    ]

    filtered = [
        _WHITE_DEVIATION * _filter_gain(each / 2**coefficient_shift) for each in coefficients
    ]
    grain_shift = _first_that_fits(
        _GRAIN_SHIFTS, lambda n: max(filtered) / 2**n <= _LARGEST_DEVIATION
    )
    scales = [
        p.deviations * 2**grain_shift / each for p, each in zip(planes, filtered, strict=True)
    ]
    strongest = max(each.max() for each in scales)
    scaling_shift = _first_that_fits(_SCALING_SHIFTS, lambda n: strongest * 2**n <= 255)

    points = [[0]] * 3
    taps = [[0] * len(NEIGHBOURS)] * 3
    for number, (plane, scale) in enumerate(zip(planes, scales, strict=True)):
        pairs = np.column_stack([plane.levels, _whole(scale * 2**scaling_shift, 0, 255)])
        points[number] = [len(pairs), *pairs.ravel().tolist()]
        taps[number] = coefficients[number].tolist()
    chroma_from_luma, overlap = 0, 1
    header = [LAG, coefficient_shift, grain_shift, scaling_shift, chroma_from_luma, overlap]
    rows = {
        "p": [*header, *_BY_LUMA, *_BY_LUMA],
        **dict(zip(("sY", "sCb", "sCr"), points, strict=True)),
        "cY": taps[0],
        # The last coefficient would tie chroma grain to luma grain.
        "cCb": [*taps[1], 0],
        "cCr": [*taps[2], 0],
    }
    lines = (f"\t{name} {' '.join(map(str, values))}\n" for name, values in rows.items())
    return f"filmgrn1\nE 0 {_FOREVER} 1 {_SEED} 1\n{''.join(lines)}"


def _first_that_fits(shifts: Sequence[int], fits: Callable[[int], bool]) -> int:
    return next(filter(fits, shifts), shifts[-1])


def _whole(values: Array, least: int, most: int) -> Array:
    return np.rint(values).clip(least, most).astype(int)
