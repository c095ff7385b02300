"""The inner loops of products.py, which keep their sums in the processor's vector registers.

They are right on any processor, and quick on one with AVX2 or AVX-512. Rows of `right` and `out`
must be contiguous. Masks keep every read and write inside the arrays.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from riskset.kernels.vectors import LINE, call, fetch, multiply_add, spread

# What numba compiles for, and labels its cache with.
_CHOSEN = config.CPU_FEATURES
_FEATURES = set((get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(","))
QUICK = {"+avx2", "+fma"} <= _FEATURES

# A tile's sums take 24 of AVX-512's 32 registers, or 12 of AVX2's 16.
LANES, ROWS, _VECTORS = (8, 8, 3) if "+avx512f" in _FEATURES else (4, 6, 2)
COLUMNS = _VECTORS * LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_number, _flag = cgutils.intp_t, ir.IntType(32)


def _mask(builder: Any, count: Any) -> Any:
    lanes = ir.VectorType(_number, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", lanes, spread(builder, count, LANES))


def _load(builder: Any, address: Any, mask: Any = None) -> Any:
    place = builder.inttoptr(address, _VECTOR.as_pointer())
    if mask is None:
        return builder.load(place, align=8)
    name = f"llvm.masked.load.v{LANES}f64.p0"
    return call(builder, name, _VECTOR, place, _flag(8), mask, _VECTOR(None))


def _add(builder: Any, value: Any, address: Any, mask: Any) -> None:
    total = builder.fadd(_load(builder, address, mask), value)
    place = builder.inttoptr(address, _VECTOR.as_pointer())
    if mask is None:
        builder.store(total, place, align=8)
    else:
        name = f"llvm.masked.store.v{LANES}f64.p0"
        call(builder, name, ir.VoidType(), total, place, _flag(8), mask)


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
        columns = [builder.add(first, _number(LANES * v)) for v in range(_VECTORS)]
        width = builder.sub(c.shape[1], first)

        def tile(count: int, ragged: bool) -> None:
            masks = [None] * count
            if ragged:
                masks[-1] = _mask(builder, builder.sub(c.shape[1], columns[count - 1]))
            sums = [
                [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in masks] for _ in rows
            ]
            with cgutils.for_range(builder, b.shape[0]) as loop:
                k = loop.index
                fetch(builder, builder.add(given[4], builder.mul(k, _number(LINE))))
                vectors = [_load(builder, b.at(k, columns[v]), masks[v]) for v in range(count)]
                for row, own in zip(read, sums, strict=True):
                    place = builder.inttoptr(a.at(row, k, False), ir.DoubleType().as_pointer())
                    factor = spread(builder, builder.load(place), LANES)
                    for vector, total in zip(vectors, own, strict=True):
                        added = multiply_add(builder, factor, vector, builder.load(total))
                        builder.store(added, total)
            for flag, row, own in zip(inside, rows, sums, strict=True):
                with builder.if_then(flag):
                    for v, total in enumerate(own):
                        _add(builder, builder.load(total), c.at(row, columns[v]), masks[v])

        # Some processors are slow to write through a mask, so a whole tile has none.
        with builder.if_else(builder.icmp_signed(">=", width, _number(COLUMNS))) as (whole, edge):
            with whole:
                tile(_VECTORS, False)
            with edge:
                last = builder.sdiv(builder.sub(width, _number(1)), _number(LANES))
                for v in range(_VECTORS):
                    with builder.if_then(builder.icmp_signed("==", last, _number(v))):
                        tile(v + 1, True)

    return types.none(out, left, right, types.UniTuple(types.intp, 2), types.intp), emit


@intrinsic
def row_times(typing: Any, x: Any, row: Any, coef: Any) -> Any:
    """x[row]·coef[0]. Memory some way ahead is fetched for later."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        a, b = _Matrix(context, builder, x, given[0]), _Matrix(context, builder, coef, given[2])
        total = cgutils.alloca_once_value(builder, _VECTOR(None))

        def add(column: Any, mask: Any) -> None:
            own = a.at(given[1], column)
            fetch(builder, builder.add(own, _number(64 * LINE)))
            pair = _load(builder, own, mask), _load(builder, b.at(_number(0), column), mask)
            builder.store(multiply_add(builder, *pair, builder.load(total)), total)

        whole = builder.and_(a.shape[1], _number(-LANES))
        with cgutils.for_range_slice(builder, _number(0), whole, _number(LANES)) as (column, _):
            add(column, None)
        add(whole, _mask(builder, builder.sub(a.shape[1], whole)))
        value = builder.load(total)
        for half in (each for each in (4, 2, 1) if each < LANES):
            other = ir.VectorType(_flag, LANES)([lane ^ half for lane in range(LANES)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, other))
        return builder.extract_element(value, _flag(0))

    return types.float64(x, types.intp, coef), emit
