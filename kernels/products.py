"""Products of a tall, C-ordered matrix with few columns.

BLAS first copies such a matrix into an order of its own, and waits for memory while it does. These
read it once, where it lies, and fetch the next rows while they multiply.
"""

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel
from riskset.kernels.tiles import COLUMNS, LANES, QUICK, ROWS, add_tile, row_times
from riskset.kernels.vector_math import exp
from riskset.kernels.vectors import LINE, WIDTH, add_row, set_row

# So many rows stay in the nearest caches.
_DEPTH = 64
# A smaller matrix is not worth compiling for, and BLAS is as quick on a wider one.
_LEAST_VALUES, _MOST_COLUMNS = 2**16, 400


def suits(x: Floats) -> bool:
    """Whether these kernels are quicker than BLAS on `x`."""
    plain = x.flags.c_contiguous and x.dtype == np.float64
    return plain and x.size >= _LEAST_VALUES and x.shape[1] <= _MOST_COLUMNS and QUICK


@kernel
def _add_product(out: Floats, left: Floats, right: Floats, upper: bool, later: Floats) -> None:
    """out += left·right, or only its `upper` triangle and a little more. `later` is fetched."""
    ahead = np.intp(later.ctypes.data)
    last = ahead + 8 * later.size
    for i in range(0, out.shape[0], ROWS):
        for j in range(i - i % LANES if upper else 0, out.shape[1], COLUMNS):
            add_tile(out, left, right, (i, j), ahead)
            ahead = min(ahead + LINE * len(right), last)


@kernel
def gram(x: Floats, weight: Floats) -> Floats:
    """Xᵀ diag(weight) X."""
    width = x.shape[1]
    out, padded = np.zeros((width, width)), -(-width // WIDTH) * WIDTH
    room = np.zeros(_DEPTH * padded + WIDTH)
    skipped = -np.intp(room.ctypes.data) % LINE // 8  # A vector across two lines is two reads.
    scaled = room[skipped : skipped + _DEPTH * padded].reshape(_DEPTH, padded)
    for start in range(0, len(x), _DEPTH):
        stop = min(start + _DEPTH, len(x))
        for i in range(start, stop):
            set_row(scaled, i - start, weight[i], x, i)
        _add_product(out, x[start:stop].T, scaled[: stop - start], True, x[stop : stop + _DEPTH])
    for j in range(width):
        for k in range(j):
            out[j, k] = out[k, j]
    return out


@kernel
def transposed_times(x: Floats, values: Floats) -> Floats:
    """Xᵀ·values, for values (row, batch)."""
    out = np.zeros((x.shape[1], values.shape[1]))
    for start in range(0, len(x), _DEPTH):
        stop = start + _DEPTH
        _add_product(out, x[start:stop].T, values[start:stop], False, x[stop : stop + _DEPTH])
    return out


@kernel
def times(x: Floats, coef: Floats) -> Floats:
    """X·coef, for coefficients (term, batch)."""
    out = np.zeros((len(x), coef.shape[1]))
    for start in range(0, len(x), ROWS):
        stop = start + ROWS
        _add_product(out[start:stop], x[start:stop], coef, False, x[stop + ROWS : stop + 2 * ROWS])
    return out


@kernel
def times_one(x: Floats, coef: Floats) -> Floats:
    """`times` for a batch of one."""
    out, along = np.empty((len(x), 1)), coef.reshape(1, coef.size)
    for i in range(len(x)):
        out[i, 0] = row_times(x, i, along)
    return out


@kernel
def rates_by_kind(
    x: Floats, coef: Floats, weight: Floats, kind: Integers, size: int, eta: Floats
) -> tuple[Floats, Floats]:
    """Add X·coef to `eta`, and turn that into rates as `exponentiate` does. All three are flat.

    The same pass gives sums for each of `size` kinds of row: of rate·x, and of (rate, weight·η).
    """
    sums, totals = np.zeros((size, x.shape[1])), np.zeros((size, 2))
    along, rate = coef.reshape(1, coef.size), np.empty(_DEPTH)
    for start in range(0, len(x), _DEPTH):
        stop = start + _DEPTH
        own, case, kinds = eta[start:stop], weight[start:stop], kind[start:stop]
        for i in range(own.size):
            own[i] += row_times(x, start + i, along)
        for i in range(own.size):
            rate[i] = case[i] * exp(own[i]) if case[i] > 0.0 else 0.0
        for i in range(own.size):
            j = np.uint32(kinds[i])
            add_row(sums, j, rate[i], x, start + i)
            totals[j, 0] += rate[i]
            totals[j, 1] += case[i] * own[i]
            own[i] = rate[i]
    return sums, totals
