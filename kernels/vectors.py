"""Arithmetic on several numbers at once. On rows of a few terms, a loop costs more than its body.

Nothing here checks bounds, or counts from the end. `copy` and `add_scaled` need room for eight
values from each place that is named.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8
LINE = 64  # The bytes of a line of the cache.
AHEAD = 8  # How many rows before its use a row should be fetched.


def call(builder: Any, name: str, result: Any, *given: Any) -> Any:
    """Emit a call of one of LLVM's own functions."""
    kind = ir.FunctionType(result, [each.type for each in given])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)


def fetch(builder: Any, address: Any) -> None:
    """Emit a hint that `address` will soon be needed. It is harmless at any address."""
    place, flags = builder.inttoptr(address, cgutils.voidptr_t), map(cgutils.int32_t, (0, 2, 1))
    call(builder, "llvm.prefetch.p0", ir.VoidType(), place, *flags)


def spread(builder: Any, value: Any, lanes: int = WIDTH) -> Any:
    """Emit a vector with `value` in every lane."""
    empty, index = ir.VectorType(value.type, lanes)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, value, index(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(index, lanes)(None))


def multiply_add(builder: Any, left: Any, right: Any, total: Any) -> Any:
    """Emit left·right + total."""
    return builder.fadd(total, builder.fmul(left, right, flags=["contract"]), flags=["contract"])


def _vector_at(builder: Any, data: Any, place: Any, lanes: int = WIDTH) -> Any:
    kind = ir.VectorType(ir.DoubleType(), lanes)
    return builder.bitcast(builder.gep(data, [place]), kind.as_pointer())


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    return _vector_at(builder, context.make_array(kind)(context, builder, array).data, place)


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
        place = _pointer(context, builder, out, *given[:2])
        total = multiply_add(builder, spread(builder, given[4]), read, builder.load(place, align=8))
        builder.store(total, place, align=8)

    return types.none(out, types.intp, values, types.intp, types.float64), emit


def _row(context: Any, builder: Any, kinds: Any, given: Any) -> tuple[Any, Any, Any]:
    """Where array[index] starts, how far apart its values are, and its length."""
    (kind, index_kind), (array, index) = kinds, given
    array = context.make_array(kind)(context, builder, array)
    pairs = [(index, index_kind)]
    if isinstance(index_kind, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True))
    places = [context.cast(builder, *pair, types.intp) for pair in pairs] + [cgutils.intp_t(0)]
    assert len(places) == kind.ndim and kind.dtype == types.float64
    stride = builder.sdiv(builder.extract_value(array.strides, kind.ndim - 1), cgutils.intp_t(8))
    start = cgutils.get_item_pointer(context, builder, kind, array, places)
    return start, stride, builder.extract_value(array.shape, kind.ndim - 1)


def _along(builder: Any, length: Any, body: Callable[[Any, int], None]) -> None:
    """Emit `body(place, lanes)` for the whole vectors in `length`, and for the halves left over."""
    number = cgutils.intp_t
    whole = builder.and_(length, number(-WIDTH))
    # This is WIDTH. If LLVM knew that, it would unroll the loop, which slows short rows.
    step = builder.add(number(WIDTH), builder.lshr(length, number(62)))
    with cgutils.for_range_slice(builder, number(0), whole, step) as (place, _):
        body(place, WIDTH)
    for lanes in 4, 2, 1:
        with builder.if_then(cgutils.is_true(builder, builder.and_(length, number(lanes)))):
            body(builder.and_(length, number(-2 * lanes)), lanes)


def _by_row(adding: bool, out: Any, target: Any, *operands: Any) -> Any:
    """The signature and the code of a row of `out` from a factor and rows of the `operands`."""
    kinds = [(out, target), *zip(operands[::2], operands[1::2], strict=True)]

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        pairs = [given[:2], *zip(given[3::2], given[4::2], strict=True)]
        rows = [_row(context, builder, *each) for each in zip(kinds, pairs, strict=True)]
        contiguous = all(kind.layout == "C" for kind, _ in kinds)

        def move(place: Any, lanes: int) -> None:
            written, *read, last = (
                _vector_at(builder, start, place if contiguous else builder.mul(place, step), lanes)
                for start, step, _ in rows
            )
            factor, value = spread(builder, given[2], lanes), builder.load(last, align=8)
            for each in read:
                factor = builder.fmul(factor, builder.load(each, align=8))
            if adding:
                value = multiply_add(builder, factor, value, builder.load(written, align=8))
            builder.store(value if adding else builder.fmul(factor, value), written, align=8)

        if contiguous:
            _along(builder, rows[-1][2], move)
        else:
            with cgutils.for_range(builder, rows[-1][2]) as loop:
                move(loop.index, 1)

    return types.none(out, target, types.float64, *operands), emit


@intrinsic
def add_row(typing: Any, out: Any, j: Any, factor: Any, x: Any, i: Any) -> Any:
    """out[j] += factor·x[i]. Each index leaves one axis, along which `out` may be the longer."""
    return _by_row(True, out, j, x, i)


@intrinsic
def set_row(typing: Any, out: Any, j: Any, factor: Any, x: Any, i: Any) -> Any:
    """out[j] = factor·x[i], with indices as in `add_row`."""
    return _by_row(False, out, j, x, i)


@intrinsic
def add_product(typing: Any, out: Any, j: Any, factor: Any, x: Any, i: Any, y: Any, k: Any) -> Any:
    """out[j] += factor·x[i]·y[k], with indices as in `add_row`."""
    return _by_row(True, out, j, x, i, y, k)


@intrinsic
def set_product(typing: Any, out: Any, j: Any, factor: Any, x: Any, i: Any, y: Any, k: Any) -> Any:
    """out[j] = factor·x[i]·y[k], with indices as in `add_row`."""
    return _by_row(False, out, j, x, i, y, k)


@intrinsic
def fetch_row(typing: Any, values: Any, index: Any) -> Any:
    """Start to bring values[index] of a C-ordered array into the cache."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        start, _, length = _row(context, builder, (values, index), given)
        first, last = (
            builder.ptrtoint(each, cgutils.intp_t) for each in (start, builder.gep(start, [length]))
        )
        first = builder.and_(first, cgutils.intp_t(-LINE))
        with cgutils.for_range_slice(builder, first, last, cgutils.intp_t(LINE)) as (address, _):
            fetch(builder, address)

    return types.none(values, index), emit
