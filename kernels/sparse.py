"""Products with a sparse matrix that is held row by row, as SciPy's CSR format has it.

SciPy's own hold the GIL for some of their work, and widen one-byte values on every call.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel

_STEPS = tuple(np.arange(1, 5, dtype=np.uint64))


class Entries(NamedTuple):
    """Row i has the entries from `starts[i]` on. `values` is empty if they are all 1.

    Positions are unsigned, which spares each use of one a test for counting from the end.
    """

    starts: Integers
    columns: Integers
    values: Floats


@kernel
def times(x: Entries, coef: Floats) -> Floats:
    """X·coef, for coefficients (column, batch)."""
    starts, columns, values = x
    out = np.zeros((starts.size - 1, coef.shape[1]))
    if coef.shape[1] == 1 and not values.size:
        flat, (one, two, three, four) = coef.reshape(-1), _STEPS
        for i in range(len(out)):
            e, stop, left, right = starts[i], starts[i + 1], 0.0, 0.0
            while e + four <= stop:  # Two sums side by side do not wait for each other.
                left += flat[columns[e]] + flat[columns[e + one]]
                right += flat[columns[e + two]] + flat[columns[e + three]]
                e += four
            for last in range(e, stop):
                left += flat[columns[last]]
            out[i, 0] = left + right
        return out
    for i in range(len(out)):
        for e in range(starts[i], starts[i + 1]):
            value = values[e] if values.size else 1.0
            for b in range(coef.shape[1]):
                out[i, b] += value * coef[columns[e], b]
    return out


@kernel
def transposed_times(x: Entries, by_row: Floats, width: int) -> Floats:
    """Xᵀ·by_row, for values (row, batch)."""
    starts, columns, values = x
    out = np.zeros((width, by_row.shape[1]))
    if by_row.shape[1] == 1 and not values.size:
        flat = out.reshape(-1)
        for i in range(len(by_row)):
            own = by_row[i, 0]
            for e in range(starts[i], starts[i + 1] if own else starts[i]):
                flat[columns[e]] += own
        return out
    for i in range(len(by_row)):
        for e in range(starts[i], starts[i + 1]):
            value = values[e] if values.size else 1.0
            for b in range(by_row.shape[1]):
                out[columns[e], b] += value * by_row[i, b]
    return out


@kernel
def sums_by(x: Entries, index: Integers, weight: Floats, size: int, width: int) -> Floats:
    """The sums of weight·x over the rows that share each `index`, which is below `size`."""
    starts, columns, values = x
    out = np.zeros((size, width))
    for i in range(weight.size):
        row, own = out[index[i]], weight[i]
        for e in range(starts[i], starts[i + 1]):
            row[columns[e]] += own * values[e] if values.size else own
    return out


@kernel
def gram(x: Entries, weight: Floats, width: int) -> Floats:
    """Xᵀ diag(weight) X."""
    starts, columns, values = x
    half = np.zeros((width, width))
    for i in range(weight.size):
        for e in range(starts[i], starts[i + 1]):
            value = values[e] if values.size else 1.0
            row, own = half[columns[e]], weight[i] * value
            row[columns[e]] += own * value / 2
            for other in range(starts[i], e):
                row[columns[other]] += own * values[other] if values.size else own
    return half + half.T


@kernel
def renumbered(x: Entries, place: Integers) -> Entries:
    """X with each column moved to its `place`, or left out where that is -1."""
    starts, columns, values = x
    kept = np.empty_like(starts), np.empty(columns.size + 1, columns.dtype)
    own, count = np.empty(values.size + 1), np.uint64(0)
    kept[0][0] = 0
    for i in range(starts.size - 1):
        for e in range(starts[i], starts[i + 1]):
            kept[1][count] = to = place[columns[e]]
            if values.size:
                own[count] = values[e]
            count += np.uint64(to >= 0)
        kept[0][i + 1] = count
    size = np.int64(count)
    return Entries(kept[0], kept[1][:size].copy(), own[: min(size, values.size)].copy())


@kernel
def transpose(x: Entries, out: Entries) -> None:
    """Write Xᵀ to `out`, whose `starts` must be 0."""
    starts, columns, values = x
    ends, rows, own = out
    one = _STEPS[0]
    for e in range(starts[0], starts[-1]):
        ends[columns[e] + one] += one
    for j in range(1, ends.size):
        ends[j] += ends[j - 1]
    free = ends.copy()
    for i in range(starts.size - 1):
        for e in range(starts[i], starts[i + 1]):
            to = free[columns[e]]
            rows[to], free[columns[e]] = i, to + one
            if values.size:
                own[to] = values[e]


@kernel
def first_of_each(x: Entries, group: Integers, size: int, width: int) -> tuple[Entries, int]:
    """`size` rows, each with the entries of the rows in that `group`, which is sorted.

    A column that comes again in a group is left out. Also gives how many of those were not pairs
    of NaN, which stands for an entry without a value. In the result, it is 1.
    """
    starts, columns, values = x
    ends, kept = np.zeros(size + 1, starts.dtype), np.empty_like(columns)
    own, count, clashes = np.empty(values.size), 0, 0
    seen_in, seen_at = np.full(width, -1, np.int32), np.empty(width, np.int64)
    for i in range(group.size):
        g = group[i]
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
            if seen_in[j] != g:
                seen_in[j], seen_at[j], kept[count] = g, e, j
                if values.size:
                    own[count] = 1.0 if np.isnan(values[e]) else values[e]
                count += 1
            elif values.size:
                clashes += not (np.isnan(values[e]) and np.isnan(values[seen_at[j]]))
        ends[g + 1] = count
    for g in range(size):
        ends[g + 1] = max(ends[g], ends[g + 1])
    return Entries(ends, kept[:count], own[: count if values.size else 0]), clashes


@kernel
def take_rows(x: Entries, which: Integers) -> Entries:
    """The rows at these positions."""
    starts, columns, values = x
    ends = np.zeros(which.size + 1, starts.dtype)
    for k in range(which.size):
        ends[k + 1] = ends[k] + (starts[which[k] + 1] - starts[which[k]])
    count = np.int64(ends[-1])
    kept, own = np.empty(count, columns.dtype), np.empty(count if values.size else 0)
    for k in range(which.size):
        to = ends[k]
        for e in range(starts[which[k]], starts[which[k] + 1]):
            kept[to] = columns[e]
            if values.size:
                own[to] = values[e]
            to += np.uint64(1)
    return Entries(ends, kept, own)
