"""Moves of eight numbers at once. On rows of a few terms, a loop costs more than its body.

They check no bounds: each array needs room for eight values from the place that is named.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [place]), _VECTOR.as_pointer())


@intrinsic
def copy(typing: Any, out: Any, target: Any, values: Any, source: Any) -> Any:
    """out[target:target + 8] = values[source:source + 8], counting through C-ordered arrays."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        read = builder.load(_pointer(context, builder, values, *given[2:]), align=8)
        builder.store(read, _pointer(context, builder, out, *given[:2]), align=8)

    return types.none(out, types.intp, values, types.intp), emit


@intrinsic
def add_scaled(typing: Any, out: Any, target: Any, values: Any, source: Any, factor: Any) -> Any:
    """out[target:target + 8] += factor·values[source:source + 8], counting as `copy` does."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        read = builder.load(_pointer(context, builder, values, *given[2:4]), align=8)
        first = builder.insert_element(_VECTOR(ir.Undefined), given[4], ir.IntType(32)(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        place = _pointer(context, builder, out, *given[:2])
        product = builder.fmul(spread, read, flags=["contract"])
        total = builder.fadd(builder.load(place, align=8), product, flags=["contract"])
        builder.store(total, place, align=8)

    return types.none(out, types.intp, values, types.intp, types.float64), emit
