"""Arithmetic on vectors of floats. Each operation rounds once, the same on every processor."""

from typing import Any

from llvmlite import ir
from numba import types

from streamlev.kernels.vectors import Vector, primitive


def _lanewise(instruction: str) -> Any:
    def operation(typing: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return first(first, first), emit

    return primitive(operation)


add = _lanewise("fadd")
subtract = _lanewise("fsub")
multiply = _lanewise("fmul")


@primitive
def load_as(typing: Any, like: Any, array: Any, index: Any) -> Any:
    """As many samples of `array` as fill a vector of `like`'s float type, converted to it."""
    vector = Vector(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[1]).data
        stored = ir.VectorType(context.get_value_type(array.dtype), vector.lanes)
        address = builder.bitcast(builder.gep(data, [arguments[2]]), stored.as_pointer())
        samples = builder.load(address, align=1)
        if array.dtype == like.dtype:
            return samples
        convert = builder.sitofp if array.dtype.signed else builder.uitofp
        return convert(samples, context.get_value_type(vector))

    return vector(like, array, types.intp), emit
