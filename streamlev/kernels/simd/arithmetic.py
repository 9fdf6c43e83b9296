"""Arithmetic on vectors, with identical results on every processor.

`+`, `-`, `*` and `/` or the shifts take two like vectors, or a vector and a number. Integers are
signed and wrap; floats round once an operation.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from streamlev.kernels.simd.vectors import (
    Vector,
    address,
    as_vector,
    call,
    extreme,
    primitive,
    shuffle,
)


def _define(operation: Callable[[Any, Any], Any], on_integers: str, on_floats: str = "") -> None:
    def result_type(left: Any, right: Any) -> Any:
        vectors = {kind for kind in (left, right) if isinstance(kind, Vector)}
        return vectors.pop() if len(vectors) == 1 else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, operands = signature.return_type, zip(signature.args, arguments, strict=True)
        instruction = getattr(builder, on_floats if vector.is_float else on_integers)
        return instruction(*(as_vector(context, builder, vector, *each) for each in operands))

    type_callable(operation)(lambda context: result_type)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *kinds)(emit)


_define(operator.add, "add", "fadd")
_define(operator.iadd, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.truediv, "", "fdiv")
_define(operator.lshift, "shl")
_define(operator.rshift, "ashr")


def convert(context: Any, builder: Any, source: Vector, value: Any, dtype: Any) -> Any:
    """Emit a change of type. Floats go to the nearest integer, which must fit."""
    target = Vector(dtype, source.lanes)
    kind = context.get_value_type(target)
    if source == target:
        return value
    if source.is_float:
        rounded = call(builder, f"llvm.rint.v{source.lanes}f32", value.type, value)
        return builder.fptosi(rounded, kind)
    if target.is_float:
        return (builder.sitofp if source.dtype.signed else builder.uitofp)(value, kind)
    if dtype.bitwidth < source.dtype.bitwidth:
        return builder.trunc(value, kind)
    return (builder.sext if source.dtype.signed else builder.zext)(value, kind)


def _wide_product(context: Any, builder: Any, vector: Vector, operands: Any) -> Any:
    wide = types.Integer.from_bitwidth(2 * vector.dtype.bitwidth)
    return builder.mul(*(convert(context, builder, vector, each, wide) for each in operands))


def _has_avx2(context: Any) -> bool:
    _, _, features = context.codegen().magic_tuple()
    return "+avx2" in features.split(",")


def _paired_products(builder: Any, vector: Vector, operands: Any) -> Any:
    """LLVM misses this instruction where an operand is the same all through a loop."""
    sums = ir.Constant(ir.VectorType(ir.IntType(32), 8), None)
    for start in range(0, vector.lanes, 16):
        parts = (shuffle(builder, each, each, range(start, start + 16)) for each in operands)
        sums = builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.wd", sums.type, *parts))
    return sums


def _sum_of_lanes(builder: Any, value: Any) -> Any:
    name = f"llvm.vector.reduce.add.v{value.type.count}i{value.type.element.width}"
    return builder.sext(call(builder, name, value.type.element, value), ir.IntType(64))


@primitive
def load_as(typing: Any, like: Any, array: Any, index: Any) -> Any:
    """As many samples of `array` as fill a vector of `like`'s type, converted to it."""
    vector = Vector(like.dtype)
    stored = Vector(array.dtype, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        samples = builder.load(address(context, builder, stored, array, *arguments[1:]), align=1)
        return convert(context, builder, stored, samples, like.dtype)

    return vector(like, array, types.intp), emit


@primitive
def cast(typing: Any, vector: Any, dtype: Any) -> Any:
    target = Vector(dtype.dtype, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return convert(context, builder, vector, arguments[0], target.dtype)

    return target(vector, dtype), emit


@primitive
def clip(typing: Any, vector: Any, least: Any, most: Any) -> Any:
    """Each lane held between two numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low = as_vector(context, builder, vector, least, arguments[1])
        high = as_vector(context, builder, vector, most, arguments[2])
        return extreme(builder, vector, "<", extreme(builder, vector, ">", arguments[0], low), high)

    return vector(vector, least, most), emit


def _emit_high_half(context: Any, builder: Any, vector: Vector, operands: Any) -> Any:
    product = _wide_product(context, builder, vector, operands)
    high = builder.lshr(product, ir.Constant(product.type, [vector.dtype.bitwidth] * vector.lanes))
    return builder.trunc(high, operands[0].type)


@primitive
def high_product(typing: Any, first: Any, second: Any) -> Any:
    """`first * second >> 16` for int16, without overflow: one instruction on x86."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _emit_high_half(context, builder, first, arguments)

    return first(first, first), emit


@primitive
def fraction(typing: Any, vector: Any, numerators: Any) -> Any:
    """`vector * numerators >> 8`, for numerators within ±127. int32 lanes must leave room."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, factors = (
            arguments[0],
            as_vector(context, builder, vector, numerators, arguments[1]),
        )
        eight = ir.Constant(values.type, [8] * vector.lanes)
        if vector.dtype == types.int16:
            return _emit_high_half(context, builder, vector, (values, builder.shl(factors, eight)))
        return builder.ashr(builder.mul(values, factors), eight)

    return vector(vector, numerators), emit


@primitive
def dot(typing: Any, first: Any, second: Any) -> Any:
    """The sum of the lanes' products, which must fit in twice their width."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if first.dtype == types.int16 and _has_avx2(context):
            return _sum_of_lanes(builder, _paired_products(builder, first, arguments))
        return _sum_of_lanes(builder, _wide_product(context, builder, first, arguments))

    return types.int64(first, first), emit


@primitive
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, which must fit in int32."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _sum_of_lanes(builder, convert(context, builder, vector, arguments[0], types.int32))

    return types.int64(vector), emit
