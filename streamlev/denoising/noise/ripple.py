"""Periodic ripple, as from mains hum or a scanner: a wave whose phase may change in every plane."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from streamlev.arrays import Array

_CELL = 16
_WEIGHTS = (1, 2, 3, 4, 3, 2, 1)
"""A wave is fitted in each cell, to this window of cells along each axis."""
REACH = _CELL * (len(_WEIGHTS) + 1) // 2
_PEAK = 30
"""A wave has this many times the power of the frequencies beside it, along either axis."""
_FAINTEST = 6e-3
"""Its least power, as a share of that of all but the lowest frequencies."""
_LONGEST_PERIOD = 32
_MOST_WAVES, _MOST_TILES = 4, 6


@dataclass(frozen=True)
class Ripple:
    """In cycles a pixel."""

    along_y: float
    along_x: float

    def wave(self, planes: Array, top: int, left: int) -> Array:
        """This wave in float planes that start at (`top`, `left`), fitted by least squares."""
        y, x = np.ogrid[top : top + planes.shape[1], left : left + planes.shape[2]]
        (cos_y, sin_y), (cos_x, sin_x) = _turned(self.along_y * y), _turned(self.along_x * x)
        is_known = np.isfinite(planes)
        cos, sin = cos_y * cos_x - sin_y * sin_x, sin_y * cos_x + cos_y * sin_x
        terms = np.where(is_known, planes, 0), cos * is_known, sin * is_known
        count = np.maximum(_windowed(is_known * 1.0, top, left), 1)
        means = [_windowed(term, top, left) / count for term in terms]
        fc, fs, cc, cs, ss = (
            _windowed(terms[a] * terms[b], top, left) / count - means[a] * means[b]
            for a, b in ((0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
        )
        # At the highest frequency, the sine is 0 in every pixel.
        cc, ss = cc + 1e-3, ss + 1e-3
        cells = slice(None), y // _CELL - top // _CELL, x // _CELL - left // _CELL
        of_cos, of_sin = np.array([fc * ss - fs * cs, fs * cc - fc * cs]) / (cc * ss - cs * cs)
        return np.asarray(of_cos[cells] * cos + of_sin[cells] * sin)


def measure_ripples(planes: Array, tile_side: int) -> tuple[Ripple, ...]:
    """The sharp peaks that most tiles of the float planes have in their spectrum."""
    count, height, width = planes.shape
    rows, columns = min(height, tile_side), min(width, tile_side)
    tops, lefts = (
        np.linspace(0, size - side, -(-size // side)).astype(int)
        for size, side in ((height, rows), (width, columns))
    )
    grid = count, len(tops), len(lefts)
    places = np.unique(np.linspace(0, np.prod(grid) - 1, 3 * _MOST_TILES).astype(int))
    tiles = [
        planes[z, tops[y] : tops[y] + rows, lefts[x] : lefts[x] + columns]
        for z, y, x in zip(*np.unravel_index(places, grid), strict=True)
    ]
    tiles = [tile for tile in tiles if np.isnan(tile).mean() < 0.1]
    if not (tiles := [np.nan_to_num(tile - np.nanmean(tile)) for tile in tiles]):
        return ()
    window = np.outer(*(np.hanning(size + 1)[:-1] for size in (rows, columns)))
    chosen = np.array(tiles[:: -(-len(tiles) // _MOST_TILES)])
    sizes = np.sort(np.abs(np.fft.fft2(chosen * window)), axis=0)
    # A ripple is in nearly every tile, and a pattern of the picture is not.
    size, typical = sizes[len(sizes) // 5], np.square(sizes[len(sizes) // 2])
    squares = np.add.outer(*(np.square(np.fft.fftfreq(side)) for side in size.shape))
    is_fine = squares * min(_LONGEST_PERIOD, min(size.shape) / 3) ** 2 >= 1
    power = np.square(size)
    is_peak = is_fine & (power > _FAINTEST * typical[squares > 0.04].sum())
    peaks = np.argwhere(is_peak)
    for shift in np.ndindex(3, 3):
        peaks = peaks[size[*peaks.T] >= size[*((peaks + shift - 1) % size.shape).T]]
    # Stripes and straight edges make a ridge in the spectrum, and no peak along it.
    sides = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])[:, None] * np.arange(3, 10)[:, None]
    around = typical[tuple(np.moveaxis((peaks[:, None, None] + sides) % size.shape, -1, 0))]
    beside = np.median(around, axis=-1)
    ridges = np.sqrt(beside).reshape(-1, 2, 2).prod(axis=-1).max(axis=-1)
    peaks = peaks[power[*peaks.T] > _PEAK * np.maximum(ridges, beside.max(axis=-1) / 3)]
    found = {}
    for y, x in sorted(peaks.tolist(), key=lambda peak: -size[*peak]):
        if (-y % rows, -x % columns) not in found:  # Each wave has two peaks.
            found[y, x] = _frequency(size[:, x], y), _frequency(size[y], x)
    waves = [max((y, x), (0 - y, 0 - x)) for y, x in found.values()]
    return tuple(Ripple(*wave) for wave in waves[:_MOST_WAVES])


def _frequency(sizes: Array, peak: int) -> float:
    """Between the bins of a spectrum that was taken through a Hann window."""
    before, own, after = sizes.take([peak - 1, peak, peak + 1], mode="wrap")
    place = (peak + 2 * (after - before) / (before + 2 * own + after)) / len(sizes)
    return round(float(place - round(place)), 4)


def _turned(turns: Array) -> tuple[Array, Array]:
    """Cosine and sine. Rounding makes them the same on every processor."""
    angles = 2 * np.pi * (turns % 1)
    return np.cos(angles).round(6), np.sin(angles).round(6)


def _windowed(planes: Array, top: int, left: int) -> Array:
    """The weighted sum around each cell, added up in an order that no chunking changes."""
    margin = len(_WEIGHTS) // 2 * _CELL
    for start in (top, left):
        before = start % _CELL
        after = -(before + planes.shape[1]) % _CELL
        padded = np.pad(planes, [(0, 0), (margin + before, margin + after), (0, 0)])
        cells = reduce(np.add, (padded[:, n::_CELL] for n in range(_CELL)))
        count = cells.shape[1] - len(_WEIGHTS) + 1
        sums = reduce(np.add, (w * cells[:, n : n + count] for n, w in enumerate(_WEIGHTS)))
        planes = sums.swapaxes(1, 2)
    return planes
