"""Explicit 64-byte vectors for numba.

These emit plain LLVM vector types, which lower to one AVX-512 register, two of AVX2, or four of
SSE2 or NEON. Arrays are C-contiguous, indexed as if flat, and never bounds-checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

VECTOR_BYTES = 64


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """numba's `intrinsic`, in a form that mypy can follow."""
    wrapped: Callable[..., Any] = intrinsic(definition)
    return wrapped


class Vector(types.Type):  # type: ignore[misc]
    """As many samples of one type as fill `VECTOR_BYTES`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        self.is_float = isinstance(dtype, types.Float)
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    pointer_type = context.get_value_type(Vector(array_type.dtype)).as_pointer()
    return builder.bitcast(builder.gep(data, [index]), pointer_type)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, order)


def _compare(builder: Any, vector: Vector, operator: str, left: Any, right: Any) -> Any:
    if vector.is_float:
        return builder.fcmp_ordered(operator, left, right)
    compare = builder.icmp_signed if vector.dtype.signed else builder.icmp_unsigned
    return compare(operator, left, right)


def _offset(builder: Any, vector: Vector, operation: str, values: Any, amounts: Any) -> Any:
    if vector.is_float:
        moved = getattr(builder, f"f{operation}")(values, amounts)
        # Adding zero turns -0.0 into 0.0, or the order of work could show in a zero's sign.
        return builder.fadd(moved, ir.Constant(values.type, [0.0] * vector.lanes))
    name = f"llvm.u{operation}.sat.v{vector.lanes}i{vector.dtype.bitwidth}"
    signature = ir.FunctionType(values.type, [values.type] * 2)
    saturating = cgutils.get_or_insert_function(builder.module, signature, name)
    # With the sign bit flipped, signed values take an amount as large as their whole range.
    sign_bit = int(vector.dtype.signed) << vector.dtype.bitwidth - 1
    flip = ir.Constant(values.type, [sign_bit] * vector.lanes)
    return builder.xor(builder.call(saturating, [builder.xor(values, flip), amounts]), flip)


@primitive
def lanes_of(typing: Any, array: Any) -> Any:
    """How many of the array's samples fill a vector, as a compile-time constant."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, Vector(array.dtype).lanes)

    return types.intp(array), emit


@primitive
def load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=1)

    return Vector(array.dtype)(array, types.intp), emit


@primitive
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=1)

    return types.void(array, types.intp, Vector(array.dtype)), emit


@primitive
def splat(typing: Any, array: Any, value: Any) -> Any:
    """`value`, cast to the array's type, in every lane."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
        lane = context.cast(builder, arguments[1], value, vector.dtype)
        first = builder.insert_element(empty, lane, ir.IntType(32)(0))
        return _shuffle(builder, first, empty, [0] * vector.lanes)

    return vector(array, value), emit


@primitive
def minimum(typing: Any, first: Any, second: Any) -> Any:
    """The lesser of each pair of lanes; `first` on a tie."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        return builder.select(_compare(builder, first, "<", b, a), b, a)

    return first(first, first), emit


@primitive
def maximum(typing: Any, first: Any, second: Any) -> Any:
    """The greater of each pair of lanes; `first` on a tie."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        return builder.select(_compare(builder, first, ">", b, a), b, a)

    return first(first, first), emit


@primitive
def add_saturating(typing: Any, values: Any, amounts: Any) -> Any:
    """Integer `amounts` are read as unsigned."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _offset(builder, values, "add", *arguments)

    return values(values, values), emit


@primitive
def subtract_saturating(typing: Any, values: Any, amounts: Any) -> Any:
    """Integer `amounts` are read as unsigned."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _offset(builder, values, "sub", *arguments)

    return values(values, values), emit


@primitive
def left_neighbours(typing: Any, before: Any, vector: Any) -> Any:
    """Each lane's left neighbour; the first comes from the end of `before`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = arguments
        return _shuffle(builder, first, second, [*range(vector.lanes - 1, 2 * vector.lanes - 1)])

    return vector(vector, vector), emit


@primitive
def right_neighbours(typing: Any, vector: Any, after: Any) -> Any:
    """Each lane's right neighbour; the last comes from the start of `after`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = arguments
        return _shuffle(builder, first, second, [*range(1, vector.lanes + 1)])

    return vector(vector, vector), emit


@primitive
def unequal_lanes(typing: Any, first: Any, second: Any) -> Any:
    """One bit for each lane that differs, the first lane lowest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        differs = _compare(builder, first, "!=", *arguments)
        return builder.zext(builder.bitcast(differs, ir.IntType(first.lanes)), ir.IntType(64))

    return types.int64(first, first), emit


@primitive
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit, of which there must be one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), emit
