"""Explicit 64-byte vectors for numba.

These emit plain LLVM vector types, which lower to one AVX-512 register, two of AVX2, or four of
SSE2 or NEON. Arrays are C-contiguous, indexed as if flat, and never bounds-checked.
"""

from collections.abc import Callable, Iterable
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
    """Samples of one type; by default, as many as fill `VECTOR_BYTES`."""

    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes: int = lanes or VECTOR_BYTES * 8 // dtype.bitwidth
        self.is_float = isinstance(dtype, types.Float)
        super().__init__(name=f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def address(context: Any, builder: Any, vector: Vector, kind: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to the `vector` that starts at `index`, in an array of type `kind`."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(vector).as_pointer())


def shuffle(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    order = list(lanes)
    kind = ir.VectorType(ir.IntType(32), len(order))
    return builder.shuffle_vector(first, second, ir.Constant(kind, order))


def as_vector(context: Any, builder: Any, vector: Vector, kind: Any, value: Any) -> Any:
    """Emit `value`, of type `kind`, as a `vector`. A number goes into every lane."""
    if kind == vector:
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    lane = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, lane, ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * vector.lanes)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def extreme(builder: Any, vector: Vector, operator: str, first: Any, second: Any) -> Any:
    return builder.select(_compare(builder, vector, operator, second, first), second, first)


def _compare(builder: Any, vector: Vector, operator: str, left: Any, right: Any) -> Any:
    if vector.is_float:
        return builder.fcmp_ordered(operator, left, right)
    compare = builder.icmp_signed if vector.dtype.signed else builder.icmp_unsigned
    return compare(operator, left, right)


def _offset(builder: Any, vector: Vector, operation: str, values: Any, amounts: Any) -> Any:
    if vector.is_float:
        # Adding 0.0, never -0.0, makes each zero positive, whatever the order of work.
        zero = ir.Constant(values.type, [0.0] * vector.lanes)
        return builder.fadd(values, getattr(builder, f"f{operation}")(zero, amounts))
    name = f"llvm.u{operation}.sat.v{vector.lanes}i{vector.dtype.bitwidth}"
    # With the sign bit flipped, signed values take an amount as large as their whole range.
    sign_bit = int(vector.dtype.signed) << vector.dtype.bitwidth - 1
    flip = ir.Constant(values.type, [sign_bit] * vector.lanes)
    return builder.xor(call(builder, name, values.type, builder.xor(values, flip), amounts), flip)


@primitive
def on_stack(typing: Any, size: Any, dtype: Any) -> Any:
    """An empty array of a constant `size`, which lasts until the function that asked returns."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    kind = types.Array(dtype.dtype, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sample, array = (
            context.get_data_type(kind.dtype),
            context.make_array(kind)(context, builder),
        )
        data = cgutils.alloca_once(builder, sample, size.literal_value)
        data.align, step = VECTOR_BYTES, cgutils.intp_t(context.get_abi_sizeof(sample))
        context.populate_array(
            array, data=data, shape=arguments[:1], strides=[step], itemsize=step, meminfo=None
        )
        return array._getvalue()

    return kind(size, dtype), emit


@primitive
def lanes_of(typing: Any, array: Any) -> Any:
    """How many of the array's samples fill a vector, as a compile-time constant."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, Vector(array.dtype).lanes)

    return types.intp(array), emit


@primitive
def load(typing: Any, array: Any, index: Any) -> Any:
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, vector, array, *arguments), align=1)

    return vector(array, types.intp), emit


@primitive
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = address(context, builder, vector, array, *arguments[:2])
        builder.store(arguments[2], pointer, align=1)

    return types.void(array, types.intp, Vector(array.dtype, vector.lanes)), emit


@primitive
def splat(typing: Any, array: Any, value: Any) -> Any:
    """`value`, cast to the array's type, in every lane."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return as_vector(context, builder, vector, value, arguments[1])

    return vector(array, value), emit


@primitive
def minimum(typing: Any, first: Any, second: Any) -> Any:
    """The lesser of each pair of lanes; `first` on a tie."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return extreme(builder, first, "<", *arguments)

    return first(first, first), emit


@primitive
def maximum(typing: Any, first: Any, second: Any) -> Any:
    """The greater of each pair of lanes; `first` on a tie."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return extreme(builder, first, ">", *arguments)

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
        return shuffle(builder, first, second, range(vector.lanes - 1, 2 * vector.lanes - 1))

    return vector(vector, vector), emit


@primitive
def right_neighbours(typing: Any, vector: Any, after: Any) -> Any:
    """Each lane's right neighbour; the last comes from the start of `after`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = arguments
        return shuffle(builder, first, second, range(1, vector.lanes + 1))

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
