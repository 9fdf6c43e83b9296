"""An 8 × 8 block of float32 as one vector, with identical results on every processor.

The operators of `simd.arithmetic` work on blocks and on their rows. Arrays are C-contiguous,
indexed as if flat, and never bounds-checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

import streamlev.kernels.simd.arithmetic  # noqa: F401  # It defines the operators on vectors.
from streamlev.kernels.simd.vectors import Vector, address, primitive, shuffle

BLOCK = 8
"""The side of a block, in samples."""
AREA = BLOCK * BLOCK

_ROW = Vector(types.float32, BLOCK)
_BLOCK = Vector(types.float32, AREA)
_ROWS = types.UniTuple(_ROW, BLOCK)


def _split(builder: Any, block: Any) -> list[Any]:
    starts = range(0, AREA, BLOCK)
    return [shuffle(builder, block, block, range(start, start + BLOCK)) for start in starts]


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        lanes = range(2 * parts[0].type.count)
        parts = [shuffle(builder, parts[n], parts[n + 1], lanes) for n in range(0, len(parts), 2)]
    return parts[0]


def _row_pointers(context: Any, builder: Any, kind: Any, arguments: Any) -> list[Any]:
    array, first, pitch = arguments[:3]
    starts = (builder.add(first, builder.mul(pitch, pitch.type(n))) for n in range(BLOCK))
    return [address(context, builder, _ROW, kind, array, start) for start in starts]


@primitive
def load_block(typing: Any, array: Any, index: Any, pitch: Any) -> Any:
    """The block that starts at `index`, in an array whose rows are `pitch` samples apart."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _row_pointers(context, builder, array, arguments)
        return _join(builder, [builder.load(pointer, align=1) for pointer in pointers])

    return _BLOCK(array, types.intp, types.intp), emit


@primitive
def store_block(typing: Any, array: Any, index: Any, pitch: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = _row_pointers(context, builder, array, arguments)
        for pointer, row in zip(pointers, _split(builder, arguments[3]), strict=True):
            builder.store(row, pointer, align=1)

    return types.void(array, types.intp, types.intp, _BLOCK), emit


@primitive
def rows_of(typing: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_tuple(builder, _ROWS, _split(builder, arguments[0]))

    return _ROWS(_BLOCK), emit


@primitive
def block_of(typing: Any, rows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _join(builder, cgutils.unpack_tuple(builder, arguments[0]))

    return _BLOCK(_ROWS), emit


@primitive
def transposed(typing: Any, rows: Any) -> Any:
    """Three rounds of shuffles on pairs of rows, each one instruction on AVX."""
    rounds = (
        (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
        (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
        (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
    )

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, arguments[0])
        for gap, low, high in rounds:
            parts = [
                shuffle(builder, parts[n & ~gap], parts[n | gap], high if n & gap else low)
                for n in range(BLOCK)
            ]
        return context.make_tuple(builder, _ROWS, [parts[n] for n in (0, 2, 1, 3, 4, 6, 5, 7)])

    return _ROWS(_ROWS), emit


@primitive
def exceeds(typing: Any, block: Any, limits: Any) -> Any:
    """1 where a sample is above its limit, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ones, zeros = (ir.Constant(arguments[0].type, [n] * _BLOCK.lanes) for n in (1.0, 0.0))
        return builder.select(builder.fcmp_ordered(">", *arguments), ones, zeros)

    return _BLOCK(_BLOCK, _BLOCK), emit


@primitive
def block_sum(typing: Any, block: Any) -> Any:
    """The sum, in a fixed order: the second half is added to the first until one sample is left."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = arguments[0]
        while half := values.type.count // 2:
            halves = (shuffle(builder, values, values, range(n, n + half)) for n in (0, half))
            values = builder.fadd(*halves)
        return builder.extract_element(values, ir.IntType(32)(0))

    return types.float32(_BLOCK), emit


@primitive
def neighbour_sum(typing: Any, block: Any) -> Any:
    """(above + below) + (left + right) at each sample. Edge samples are repeated."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, sums = _split(builder, arguments[0]), []
        before, after = [0, *range(BLOCK - 1)], [*range(1, BLOCK), BLOCK - 1]
        for row, above, below in zip(rows, before, after, strict=True):
            beside = builder.fadd(*(shuffle(builder, row, row, side) for side in (before, after)))
            sums.append(builder.fadd(builder.fadd(rows[above], rows[below]), beside))
        return _join(builder, sums)

    return _BLOCK(_BLOCK), emit
