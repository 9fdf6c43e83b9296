"""One row of a tile as a float32 vector, with ordinary arithmetic.

Every operation rounds as IEEE 754 says and sums run in a fixed order, so all processors give the
same bits. Arrays are C-contiguous, indexed as if flat, and never bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from streamlev.kernels.vectors import Vector, primitive

_ROW = Vector(types.float32)

TILE: int = _ROW.lanes
"""The side of a tile, in samples."""

_FLOATS = ir.VectorType(ir.FloatType(), TILE)
_INTEGERS = ir.VectorType(ir.IntType(32), TILE)


def _pick(builder: Any, row: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(row, row, ir.Constant(_INTEGERS, lanes))


def _repeated(builder: Any, lane: Any) -> Any:
    empty = ir.Constant(ir.VectorType(lane.type, TILE), None)
    return _pick(builder, builder.insert_element(empty, lane, ir.IntType(32)(0)), [0] * TILE)


def _as_row(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _ROW:
        return value
    return _repeated(builder, context.cast(builder, value, kind, types.float32))


def _define_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Let `operation` take two rows, or a row and a number."""

    def result_type(left: Any, right: Any) -> Any:
        return _ROW if _ROW in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = zip(signature.args, arguments, strict=True)
        return getattr(builder, instruction)(*(_as_row(context, builder, *o) for o in operands))

    type_callable(operation)(lambda context: result_type)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *kinds)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _widened(builder: Any, kind: Any, pointer: Any, wide: Any = _INTEGERS) -> Any:
    narrow = ir.VectorType(ir.IntType(kind.dtype.bitwidth), TILE)
    return builder.zext(builder.load(builder.bitcast(pointer, narrow.as_pointer()), align=1), wide)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@primitive
def filled(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_row(context, builder, value, arguments[0])

    return _ROW(value), emit


@primitive
def samples(typing: Any, array: Any, index: Any) -> Any:
    """A row of unsigned integers, converted."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, array, *arguments)
        return builder.sitofp(_widened(builder, array, pointer), _FLOATS)

    return _ROW(array, types.intp), emit


@primitive
def filtered(typing: Any, array: Any, index: Any, taps: Any) -> Any:
    """The sum of `taps[n] * samples(array, index + n)`, for a tuple of integers.

    It is found in integers twice as wide as the samples, which is twice as quick for 8 bits.
    """
    wide = ir.VectorType(ir.IntType(2 * array.dtype.bitwidth), TILE)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, array, *arguments[:2])
        sums = ir.Constant(wide, None)
        for n, tap in enumerate(cgutils.unpack_tuple(builder, arguments[2])):
            row = _widened(builder, array, builder.gep(pointer, [cgutils.intp_t(n)]), wide)
            factors = _repeated(builder, builder.trunc(tap, wide.element))
            sums = builder.add(sums, builder.mul(row, factors))
        return builder.sitofp(sums, _FLOATS)

    return _ROW(array, types.intp, taps), emit


@primitive
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a sample to be brought into the cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.bitcast(_pointer(context, builder, array, *arguments), cgutils.voidptr_t)
        reading, second_level, data = map(ir.IntType(32), (0, 2, 1))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, reading, second_level, data)

    return types.void(array, types.intp), emit


@primitive
def total(typing: Any, row: Any) -> Any:
    """The sum of the lanes, found by adding the upper half to the lower until one is left."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        for half in (8, 4, 2, 1):
            sums = builder.fadd(sums, _pick(builder, sums, [n ^ half for n in range(TILE)]))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_ROW), emit


@primitive
def hadamard_lanes(typing: Any, row: Any) -> Any:
    """The Hadamard transform of each group of four lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = arguments[0]
        for gap in (1, 2):
            signs = ir.Constant(_FLOATS, [-1.0 if n & gap else 1.0 for n in range(TILE)])
            partners = _pick(builder, values, [n ^ gap for n in range(TILE)])
            # The product is exact, so the result is the same whether or not the two are fused.
            values = _call(builder, f"llvm.fmuladd.v{TILE}f32", _FLOATS, values, signs, partners)
        return values

    return _ROW(_ROW), emit


@primitive
def tile_distance(typing: Any, array: Any, first: Any, second: Any, pitch: Any) -> Any:
    """The sum of absolute differences over the even rows of two tiles."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, *starts, width = arguments
        step = builder.add(width, width)
        corners = [_pointer(context, builder, array, data, start) for start in starts]
        sums = ir.Constant(_INTEGERS, None)
        for _ in range(TILE // 2):
            gaps = builder.sub(*(_widened(builder, array, corner) for corner in corners))
            sizes = _call(builder, f"llvm.abs.v{TILE}i32", _INTEGERS, gaps, cgutils.true_bit)
            sums = builder.add(sums, sizes)
            corners = [builder.gep(corner, [step]) for corner in corners]
        distance = _call(builder, f"llvm.vector.reduce.add.v{TILE}i32", ir.IntType(32), sums)
        return builder.zext(distance, ir.IntType(64))

    return types.int64(array, types.intp, types.intp, types.intp), emit
