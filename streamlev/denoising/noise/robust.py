"""Statistics that outliers and missing values do not disturb."""

import numpy as np

from streamlev.arrays import Array


def median_of_known(values: Array) -> Array:
    """Along the last axis, leaving out NaN. Unlike `np.nanmedian`, it is quick on short rows."""
    ordered, known = np.sort(values), np.count_nonzero(~np.isnan(values), -1, keepdims=True)
    low, high = (np.take_along_axis(ordered, n // 2, -1)[..., 0] for n in (known - 1, known))
    return np.asarray((low + high) / 2)


def spread(values: Array) -> float:
    """The deviation of Gaussian values around 0. NaN is left out, and so is 0, which is blank."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) / 0.6745 if sizes.size else 0.0


def significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
