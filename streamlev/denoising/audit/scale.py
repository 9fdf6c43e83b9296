"""Whether a result is in other units than its raw data, as networks often write it."""

from dataclasses import dataclass

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.robust import significant
from streamlev.kernels.denoise.blocks import BLOCK

_LEAST_OFFSET = 0.1
"""In deviations."""
_TURNS = 3


@dataclass(frozen=True)
class Units:
    """The raw data is about `gain * result + offset`."""

    gain: float = 1.0
    offset: float = 0.0

    def __str__(self) -> str:
        sign = "-" if self.offset < 0 else "+"
        return f"raw = {self.gain:.4g} × result {sign} {abs(self.offset):.4g}"

    def applied(self, result: Array) -> Array:
        if self == Units():
            return result
        values: Array = np.multiply(result, self.gain, dtype=np.result_type(result, np.float32))
        values += self.offset
        return values


def fit_units(raw: Array, result: Array, deviation: float) -> Units:
    """From like samples, whose last two axes are a plane.

    A fit counts only if it explains most of the difference, so that it cannot hide an object.
    """
    wanted, given = _block_means(raw), _block_means(result)
    known = np.isfinite(wanted) & np.isfinite(given)
    wanted, given = wanted[known], given[known]
    if len(given) < BLOCK or not np.ptp(given):
        return Units()
    kept = np.ones(len(given), bool)
    for _ in range(_TURNS):  # What was invented or erased is left out of the next turn.
        x, y = given[kept] - given[kept].mean(), wanted[kept] - wanted[kept].mean()
        gain = (x * y).sum() / ((x * x).sum() or 1)
        offset = wanted[kept].mean() - gain * given[kept].mean()
        misfit = np.abs(wanted - gain * given - offset)
        explained = 1 - np.square(misfit[kept]).sum() / ((y * y).sum() or np.inf)
        fitted, kept = kept, misfit <= 5 * np.quantile(misfit, 0.9)
    before = (wanted - given)[fitted]
    is_gain_off = abs(gain - 1) * given[fitted].std() > _LEAST_OFFSET * deviation
    if (
        is_gain_off
        and explained > 0.6
        and misfit[fitted].var() + misfit[fitted].mean() ** 2 < before.var() / 2
    ):
        return Units(significant(gain, 7), significant(offset, 7))
    shift = float(np.median(before))
    if abs(shift) > max(_LEAST_OFFSET * deviation, 2 * np.median(np.abs(before - shift))):
        return Units(1, significant(shift, 7))
    return Units()


def _block_means(values: Array) -> Array:
    rows, columns = (min(size, BLOCK) for size in values.shape[-2:])
    height, width = values.shape[-2] // rows, values.shape[-1] // columns
    blocks = values[..., : height * rows, : width * columns].astype(float)
    blocks[np.abs(blocks) > 1e30] = np.nan
    return np.asarray(blocks.reshape(-1, rows, width, columns).mean(axis=(1, 3)).ravel())
