"""Between stored samples and the values that they mean, for formats without value scaling."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, whole
from streamlev.errors import InputError
from streamlev.media.stack.model import Extra, Scaling, Stack
from streamlev.media.stack.views import InMemory
from streamlev.media.stack.writer import Writable

# float32 has 24 bits. With 2 to spare, rounding finds every stored value again.
_FLOAT32_STEPS = 1 << 22


def with_real_values(stack: Stack) -> Stack:
    """`stack` with its scaling applied, in a type that keeps all stored values apart."""
    if (scaling := stack.extras.get(Extra.SCALING)) is None:
        return stack
    dtype = _real_type(stack.array.dtype, scaling)
    array = _Rescaled(stack.array, dtype, scaling, Scaling(), stack.name)
    extras = dict(stack.extras)
    del extras[Extra.SCALING]
    return replace(stack, array=array, extras=extras)


@dataclass(frozen=True)
class RealValueSink:
    """Takes stored samples, and writes the values that they mean as `dtype`."""

    base: Writable
    scaling: Scaling
    dtype: np.dtype[Any]

    def write(self, box: Box, block: Array, /) -> int:
        real = _Rescaled(InMemory(block), self.dtype, self.scaling, Scaling(), "the result")
        return self.base.write(box, real[whole(block.shape)])

    def checksum(self, box: Box, /) -> int:
        return self.base.checksum(box)


def stored_like(other: Stack, stack: Stack) -> Stack:
    """`other` in the stored units of `stack`, if it holds what `with_real_values` gives."""
    scaling, dtype = stack.extras.get(Extra.SCALING), stack.array.dtype
    if (
        not scaling
        or Extra.SCALING in other.extras
        or other.array.dtype != _real_type(dtype, scaling)
    ):
        return other
    return replace(other, array=_Rescaled(other.array, dtype, Scaling(), scaling, other.name))


def _real_type(stored: np.dtype[Any], scaling: Scaling) -> np.dtype[Any]:
    if stored.kind not in "iu" or stored.itemsize > 2:
        return np.dtype(np.float64)
    limits = np.iinfo(stored)
    largest = max(abs(end * scaling.slope + scaling.intercept) for end in (limits.min, limits.max))
    if scaling.slope % 1 == scaling.intercept % 1 == 0 and largest <= np.iinfo(np.int32).max:
        return np.dtype(np.int32)
    return np.dtype(np.float32 if largest < abs(scaling.slope) * _FLOAT32_STEPS else np.float64)


@dataclass(frozen=True)
class _Rescaled:
    """The samples that mean under the scaling `new` what those of `base` mean under `old`."""

    base: Readable
    dtype: np.dtype[Any]
    old: Scaling
    new: Scaling
    name: str

    @property
    def shape(self) -> Shape:
        return self.base.shape

    @property
    def chunks(self) -> Shape:
        return self.base.chunks

    def __getitem__(self, box: Box, /) -> Array:
        block = self.base[box]
        result = np.empty(block.shape, self.dtype)
        # In pieces, since the arithmetic is in float64.
        pieces = np.nditer(
            [block, result],
            ["external_loop", "buffered", "zerosize_ok"],
            [["readonly"], ["writeonly"]],
            op_dtypes=[np.float64, self.dtype],
        )
        with pieces:
            for source, target in pieces:
                real = source * self.old.slope + self.old.intercept
                target[...] = self._fitted((real - self.new.intercept) / self.new.slope)
        return result

    def _fitted(self, values: Array) -> Array:
        if self.dtype.kind == "f":
            return values
        rounded: Array = np.rint(values)
        limits = np.iinfo(self.dtype)
        if not limits.min <= rounded.min() <= rounded.max() <= limits.max:
            raise InputError(f"{self.name} holds values that the source's {self.dtype} cannot mean")
        return rounded
