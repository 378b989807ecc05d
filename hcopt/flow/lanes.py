"""A vector of `WIDTH` floats as a Numba value.

A sweep reads and writes a node and its parent in one array, which the compiler cannot tell apart and so will not
keep in vector registers. Stating the vectors leaves it no choice. LLVM splits them to fit any processor.
"""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

# An intrinsic is called without its first parameter, which a type checker cannot know.
intrinsic: Any = extending.intrinsic
overload: Any = extending.overload

WIDTH = 8  # a day of hours or quarter-hours leaves no lane empty

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any = _VECTOR) -> Any:
    """Where the element lies that the first two arguments, an array and an index, name."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    parts = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, part, part_type, types.intp) for part, part_type in parts]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, index), vector.as_pointer())


def _column(context: Any, builder: Any, signature: Any, arguments: Any, element: Any) -> list[Any]:
    """The addresses of `WIDTH` elements of a C-ordered matrix, each below the one before."""
    first = _address(context, builder, signature, arguments, element)
    _, row_length = cgutils.unpack_tuple(
        builder, context.make_array(signature.args[0])(context, builder, arguments[0]).shape
    )
    return [builder.gep(first, [builder.mul(row_length, row_length.type(lane))]) for lane in range(WIDTH)]


def _indices(lanes: Sequence[int]) -> Any:
    return ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))


def _pick(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _indices(lanes))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _pick(builder, builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0)), [0] * WIDTH)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`WIDTH` neighbouring floats, from `index` on."""
    return _LANES(array, index), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def load_column(_: Any, array: Any, index: Any) -> Any:
    """The real and the imaginary parts of `WIDTH` complex numbers in one column, from `index` downwards."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = ir.VectorType(ir.DoubleType(), 2)
        parts = [builder.load(address, align=8) for address in _column(context, builder, signature, arguments, pair)]
        while len(parts) > 1:
            both = _indices(range(2 * parts[0].type.count))
            parts = [builder.shuffle_vector(*two, both) for two in zip(parts[::2], parts[1::2], strict=True)]
        real_and_imaginary = [_pick(builder, parts[0], range(first, 2 * WIDTH, 2)) for first in (0, 1)]
        return context.make_tuple(builder, signature.return_type, real_and_imaginary)

    return types.UniTuple(_LANES, 2)(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, index, _LANES), emit


@intrinsic
def every_lane(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda _context, builder, _signature, arguments: _spread(builder, arguments[0])


def _unary(name: str) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, arguments)

    return intrinsic(lambda _, value: (_LANES(_LANES), emit))


def _binary(operation: Any) -> Any:
    """`operation(builder, one, other)` on lanes, where either may be a single float."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return operation(builder, *(_spread(builder, argument) for argument in arguments))

    return intrinsic(lambda _, one, other: (_LANES(one, other), emit))


def _arithmetic(python_operator: Any, instruction: str) -> None:
    apply = _binary(lambda builder, one, other: getattr(builder, instruction)(one, other, flags=["contract"]))

    @overload(python_operator, jit_options={"_nrt": False, "forceinline": True})
    def _(one, other):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 - Numba compares the two signatures
        if _LANES in (one, other) and {one, other} <= {_LANES, types.float64}:
            return lambda one, other: apply(one, other)
        return None


@intrinsic
def where_at_most(_: Any, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `one <= other`, which NaN never is. Any of the four may be a single float."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        one, other, then, otherwise = (_spread(builder, argument) for argument in arguments)
        return builder.select(builder.fcmp_ordered("<=", one, other), then, otherwise)

    return _LANES(one, other, then, otherwise), emit


magnitude = _unary("fabs")
square_root = _unary("sqrt")
# Both give `other` where `one` is NaN.
larger = _binary(lambda builder, one, other: builder.select(builder.fcmp_ordered(">", one, other), one, other))
smaller = _binary(lambda builder, one, other: builder.select(builder.fcmp_ordered("<", one, other), one, other))

_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")
