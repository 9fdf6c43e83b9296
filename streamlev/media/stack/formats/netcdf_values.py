"""What netCDF's attributes say of stored values, in HDF5 and zarr alike."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamlev.media.stack.model import Stack, as_sample
from streamlev.media.stack.views import Reinterpreted

UNSIGNED = "_Unsigned"
_KINDS = {"true": "u", "false": "i"}


def with_netcdf_values(stack: Stack, unsigned: str, fill_values: Sequence[float]) -> Stack:
    """`stack` with the sign that `_Unsigned` gives it, and all its no-data values.

    netCDF-3 has no unsigned types, so it stores their bits, and those of fill values, as signed.
    """
    stored, kind = stack.array.dtype, _KINDS.get(unsigned.strip().lower())
    if kind and stored.kind in "iu":
        meant = np.dtype(f"{kind}{stored.itemsize}")
        other = np.dtype(f"{'i' if kind == 'u' else 'u'}{stored.itemsize}")
        fill_values = [
            value if as_sample(value, other) is None else np.array(value, other).view(meant).item()
            for value in fill_values
        ]
        if meant != stored:
            stack = replace(stack, array=Reinterpreted(stack.array, meant)).revised()
    # NaN means "no sample" whether it is stated or not, so any number comes before it.
    numbers = [value for value in fill_values if not math.isnan(value)]
    samples = [as_sample(value, stack.array.dtype) for value in numbers]
    first = as_sample(fill_values[0], stack.array.dtype) if fill_values else None
    has_more = any(sample not in (None, first) for sample in samples)
    return stack.with_no_data(*(numbers or fill_values[:1])).revised(has_more)
