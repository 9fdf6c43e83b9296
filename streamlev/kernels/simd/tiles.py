"""Rows of a 16 × 16 tile as one vector.

Samples load as signed integers of twice their width, which leaves room for fixed-point work.
Arrays are C-contiguous, indexed as if flat, and never bounds-checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from streamlev.kernels.simd.arithmetic import convert
from streamlev.kernels.simd.vectors import Vector, address, call, primitive, shuffle

TILE = 16
"""The side of a tile, in samples."""

AREA = TILE * TILE
PAIR = 2 * TILE
"""The lanes of two rows."""


def _wide(frames: Any) -> Any:
    return types.Integer.from_bitwidth(2 * frames.dtype.bitwidth)


@primitive
def widened(typing: Any, frames: Any) -> Any:
    """The dtype that rows of `frames` load as."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_dummy_value()

    return types.DType(_wide(frames))(frames), emit


def _rows(count: int, *, widen: bool) -> Any:
    def rows(typing: Any, frames: Any, index: Any, pitch: Any) -> Any:
        stored = Vector(frames.dtype, count * TILE)
        dtype = _wide(frames) if widen else frames.dtype

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array, first, step = arguments
            row, parts = Vector(frames.dtype, TILE), []
            for n in range(count):
                start = builder.add(first, builder.mul(step, step.type(n)))
                pointer = address(context, builder, row, frames, array, start)
                parts.append(builder.load(pointer, align=1))
            while len(parts) > 1:
                joined = range(2 * parts[0].type.count)
                parts = [
                    shuffle(builder, a, b, joined)
                    for a, b in zip(parts[::2], parts[1::2], strict=True)
                ]
            return convert(context, builder, stored, parts[0], dtype)

        return Vector(dtype, stored.lanes)(frames, types.intp, types.intp), emit

    return primitive(rows)


two_rows, eight_rows = _rows(2, widen=True), _rows(8, widen=True)
eight_narrow_rows = _rows(8, widen=False)


def _run(lanes: int) -> Any:
    def run(typing: Any, array: Any, index: Any) -> Any:
        vector = Vector(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(address(context, builder, vector, array, *arguments), align=1)

        return vector(array, types.intp), emit

    return primitive(run)


# These read working arrays, where rows follow each other, and do not widen.
load_pair, load_tile = _run(PAIR), _run(AREA)


@primitive
def add_to_rows(typing: Any, array: Any, index: Any, pitch: Any, pair: Any) -> Any:
    """Add a pair of rows to two rows of `array`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, first, step, values = arguments
        for n, start in enumerate((first, builder.add(first, step))):
            pointer = address(context, builder, Vector(array.dtype, TILE), array, data, start)
            row = shuffle(builder, values, values, range(n * TILE, (n + 1) * TILE))
            builder.store(builder.add(builder.load(pointer, align=1), row), pointer, align=1)

    return types.void(array, types.intp, types.intp, Vector(array.dtype, PAIR)), emit


@primitive
def hadamard_pair(typing: Any, pair: Any) -> Any:
    """The Hadamard transform of each block of 2 × 4 in a pair of rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = arguments[0]
        for gap in (1, 2, TILE):
            partners = shuffle(builder, values, values, [n ^ gap for n in range(PAIR)])
            sums, differences = builder.add(partners, values), builder.sub(partners, values)
            order = [n + PAIR if n & gap else n for n in range(PAIR)]
            values = shuffle(builder, sums, differences, order)
        return values

    return pair(pair), emit


@primitive
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a sample to be brought into the cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        sample = address(context, builder, Vector(array.dtype, 1), array, *arguments)
        pointer = builder.bitcast(sample, cgutils.voidptr_t)
        reading, second_level, data = map(ir.IntType(32), (0, 2, 1))
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, reading, second_level, data)

    return types.void(array, types.intp), emit
