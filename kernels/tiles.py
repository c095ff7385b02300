"""The inner loops of products.py, which keep their sums in AVX-512's 32 registers.

They are right on any processor, and quick only on one of those. Rows of `right` and `out` must be
contiguous. Masks keep every read and write inside the arrays.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from riskset.kernels.vectors import LINE, VECTOR, WIDTH, call, fetch, multiply_add, spread

ROWS, _VECTORS = 8, 3
COLUMNS = _VECTORS * WIDTH

_number, _flag = cgutils.intp_t, ir.IntType(32)


def _mask(builder: Any, count: Any) -> Any:
    lanes = ir.VectorType(_number, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, spread(builder, count))


def _load(builder: Any, address: Any, mask: Any = None) -> Any:
    place = builder.inttoptr(address, VECTOR.as_pointer())
    if mask is None:
        return builder.load(place, align=8)
    return call(builder, "llvm.masked.load.v8f64.p0", VECTOR, place, _flag(8), mask, VECTOR(None))


def _add(builder: Any, value: Any, address: Any, mask: Any) -> None:
    total = builder.fadd(_load(builder, address, mask), value)
    place = builder.inttoptr(address, VECTOR.as_pointer())
    call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), total, place, _flag(8), mask)


class _Matrix:
    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder, self.start = builder, builder.ptrtoint(array.data, _number)
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        self.strides = cgutils.unpack_tuple(builder, array.strides)

    def at(self, row: Any, column: Any, contiguous: bool = True) -> Any:
        """The address of a value."""
        add, times = self.builder.add, self.builder.mul
        across = times(column, _number(8) if contiguous else self.strides[1])
        return add(add(self.start, times(row, self.strides[0])), across)


@intrinsic
def add_tile(typing: Any, out: Any, left: Any, right: Any, corner: Any, ahead: Any) -> Any:
    """Add left·right to the tile of `out` at `corner`: `ROWS` by `COLUMNS`, or what there is of it.

    For each row of `right`, one line from the address `ahead` on is fetched for later.
    """

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        c, a, b = (_Matrix(context, builder, signature.args[k], given[k]) for k in range(3))
        top, first = cgutils.unpack_tuple(builder, given[3])
        rows = [builder.add(top, _number(i)) for i in range(ROWS)]
        inside = [builder.icmp_signed("<", row, c.shape[0]) for row in rows]
        read = [builder.select(flag, row, top) for flag, row in zip(inside, rows, strict=True)]
        columns = [builder.add(first, _number(WIDTH * v)) for v in range(_VECTORS)]
        masks = [_mask(builder, builder.sub(c.shape[1], column)) for column in columns]
        last = builder.sdiv(builder.sub(c.shape[1], builder.add(first, _number(1))), _number(WIDTH))

        def tile(count: int) -> None:
            sums = [
                [cgutils.alloca_once_value(builder, VECTOR(None)) for _ in range(count)]
                for _ in rows
            ]
            with cgutils.for_range(builder, b.shape[0]) as loop:
                k = loop.index
                fetch(builder, builder.add(given[4], builder.mul(k, _number(LINE))))
                vectors = [_load(builder, b.at(k, column)) for column in columns[: count - 1]]
                vectors.append(_load(builder, b.at(k, columns[count - 1]), masks[count - 1]))
                for row, own in zip(read, sums, strict=True):
                    place = builder.inttoptr(a.at(row, k, False), ir.DoubleType().as_pointer())
                    factor = spread(builder, builder.load(place))
                    for vector, total in zip(vectors, own, strict=True):
                        added = multiply_add(builder, factor, vector, builder.load(total))
                        builder.store(added, total)
            for flag, row, own in zip(inside, rows, sums, strict=True):
                with builder.if_then(flag):
                    for v, total in enumerate(own):
                        _add(builder, builder.load(total), c.at(row, columns[v]), masks[v])

        for count in range(1, _VECTORS + 1):
            needed = builder.icmp_signed(
                "==" if count < _VECTORS else ">=", last, _number(count - 1)
            )
            with builder.if_then(needed):
                tile(count)

    return types.none(out, left, right, types.UniTuple(types.intp, 2), types.intp), emit


@intrinsic
def row_times(typing: Any, x: Any, row: Any, coef: Any) -> Any:
    """x[row]·coef[0]. Memory some way ahead is fetched for later."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        a, b = _Matrix(context, builder, x, given[0]), _Matrix(context, builder, coef, given[2])
        total = cgutils.alloca_once_value(builder, VECTOR(None))

        def add(column: Any, mask: Any) -> None:
            own = a.at(given[1], column)
            fetch(builder, builder.add(own, _number(64 * LINE)))
            pair = _load(builder, own, mask), _load(builder, b.at(_number(0), column), mask)
            builder.store(multiply_add(builder, *pair, builder.load(total)), total)

        whole = builder.and_(a.shape[1], _number(-WIDTH))
        with cgutils.for_range_slice(builder, _number(0), whole, _number(WIDTH)) as (column, _):
            add(column, None)
        add(whole, _mask(builder, builder.sub(a.shape[1], whole)))
        value = builder.load(total)
        for half in 4, 2, 1:
            other = ir.VectorType(_flag, WIDTH)([lane ^ half for lane in range(WIDTH)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, other))
        return builder.extract_element(value, _flag(0))

    return types.float64(x, types.intp, coef), emit
