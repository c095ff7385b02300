"""Ordering, searching, grouping and moving rows."""

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel
from riskset.kernels.vectors import AHEAD, add_row, fetch_row, set_row


def stable_order(stratum: Integers, time: Floats) -> Integers:
    """The order by (stratum, time) that keeps tied rows as they came."""
    order = _stable(time)
    return order[_stable(stratum[order])] if stratum.any() else order


def stable_places(stratum: Integers, time: Floats) -> Integers:
    """Where each row stands in `stable_order`."""
    if not stratum.any() and (days := _small(time)) is not None:
        return _by_group(days, int(days.max()) + 1, True)[0]
    places = np.empty(time.size, np.int64)
    places[stable_order(stratum, time)] = np.arange(time.size)
    return places


def _small(values: Floats | Integers) -> Integers | None:
    """`values`, if they can be sorted by counting, as whole days can."""
    if not (values.size and values.min() >= 0 and values.max() < min(2**16, 64 * values.size)):
        return None
    small = values.astype(np.int32)
    return small if np.array_equal(small, values) else None


def _stable(values: Floats | Integers) -> Integers:
    if (small := _small(values)) is not None:
        return by_group(small, int(small.max()) + 1)[0]
    order = np.argsort(values)
    _order_ties(values[order].astype(np.float64, copy=False), order)
    return order


def _order_ties(ordered: Floats, order: Integers) -> None:
    # NumPy's vectorised sort is several times faster than its stable one, even with this repair.
    new = ordered[1:] != ordered[:-1]
    tied = np.flatnonzero(np.append(~new, False) | np.append(False, ~new))
    if tied.size:
        run = np.append(0, np.cumsum(new))[tied]
        order[tied] = np.sort(run * order.size + order[tied]) % order.size


def by_group(group: Integers, size: int) -> tuple[Integers, Integers]:
    """The stable order by `group`, a number below `size`, and where each group starts in it."""
    return _by_group(group, size, False)


@kernel
def _by_group(group: Integers, size: int, inverse: bool) -> tuple[Integers, Integers]:
    starts = np.zeros(size + 1, np.int64)
    for g in group:
        starts[g + 1] += 1
    for g in range(size):
        starts[g + 1] += starts[g]
    order, place = np.empty(group.size, np.int64), starts.copy()
    for i in range(group.size):
        if inverse:
            order[i] = place[group[i]]
        else:
            order[place[group[i]]] = i
        place[group[i]] += 1
    return order, starts


@kernel
def place_rows(x: Floats, centre: Floats, source: Integers, target: Integers, out: Floats) -> None:
    """out[target] = x[source] - centre."""
    for i in range(source.size):
        a, b = np.uint64(source[i]), np.uint64(target[i])
        fetch_row(out, target[min(i + AHEAD, source.size - 1)])  # The processor cannot guess it.
        for k in range(centre.size):
            out[b, k] = x[a, k] - centre[k]


@kernel
def place_codes(codes: Integers, source: Integers, target: Integers, out: Integers) -> None:
    """out[target] = codes[source]."""
    for i in range(source.size):
        a, b = source[i], target[i]
        for k in range(codes.shape[1]):
            out[b, k] = codes[a, k]


@kernel
def scale_rows(x: Floats, factor: Floats) -> Floats:
    """x times each row's `factor`. NumPy's broadcast is slow on short rows."""
    out = np.empty(x.shape)
    for i in range(len(x)):
        set_row(out, i, factor[i], x, i)
    return out


@kernel
def take_columns(x: Floats, columns: Integers) -> Floats:
    """x[:, columns], row by row."""
    out = np.empty((len(x), columns.size))
    for i in range(len(x)):
        for k in range(columns.size):
            out[i, k] = x[i, columns[k]]
    return out


@kernel
def search(
    starts: Integers, values: Floats, group: Integers, query: Floats, right: bool
) -> Integers:
    """`searchsorted` of each query among its group's values[starts[g]:starts[g + 1]]."""
    out = np.empty(query.size, np.int32)
    for i in range(query.size):
        if i > 0 and query[i] == query[i - 1] and group[i] == group[i - 1]:
            out[i] = out[i - 1]
            continue
        low, high = starts[group[i]], starts[group[i] + 1]
        if i > 0 and query[i] > query[i - 1] and group[i] == group[i - 1]:
            low = out[i - 1]  # Sorted queries move a short way.
            if low + 4 < high and values[low + 4] > query[i]:
                high = low + 4
        while low < high:
            middle = (low + high) // 2
            if values[middle] < query[i] or (right and values[middle] == query[i]):
                low = middle + 1
            else:
                high = middle
        out[i] = low
    return out


@kernel
def count_not_after(
    cuts: tuple[Integers, Floats, Integers], keys: tuple[Integers, Floats, Integers]
) -> Integers:
    """How many of the sorted `cuts` come at or before each key, comparing field by field."""
    out = np.empty(keys[0].size, np.int32)
    for i in range(out.size):
        key = (keys[0][i], keys[1][i], keys[2][i])
        low, high = 0, cuts[0].size
        while low < high:
            middle = (low + high) // 2
            if (cuts[0][middle], cuts[1][middle], cuts[2][middle]) <= key:
                low = middle + 1
            else:
                high = middle
        out[i] = low
    return out


@kernel
def add_rows(index: Integers, values: Floats, out: Floats) -> None:
    """out[index] += values, with repeated indices added up."""
    for i in range(index.size):
        add_row(out, index[i], 1.0, values, i)


@kernel
def sums_by(x: Floats, index: Integers, weight: Floats, size: int) -> Floats:
    """The sums of weight·x over the rows that share each `index`, which is below `size`."""
    out = np.zeros((size, x.shape[1]))
    for i in range(len(x)):
        fetch_row(x, min(i + 4 * AHEAD, len(x) - 1))
        add_row(out, index[i], weight[i], x, i)
    return out


def group_sums(index: Integers, values: Floats, size: int) -> Floats:
    """The sum of the rows of `values` that share each index."""
    out = np.zeros((size, values.shape[1]))
    add_rows(index.astype(np.int32, copy=False), np.ascontiguousarray(values), out)
    return out


def group_starts(group: Integers, size: int) -> Integers:
    """Where each of `size` groups starts in the sorted `group`, and where the last one ends."""
    return np.searchsorted(group, np.arange(size + 1))


def distinct_pairs(group: Integers, time: Floats) -> tuple[Integers, Floats]:
    """The distinct (group, time) pairs, sorted."""
    ordered = (group[1:] > group[:-1]) | ((group[1:] == group[:-1]) & (time[1:] >= time[:-1]))
    if not ordered.all():
        order = stable_order(group, time)
        group, time = group[order], time[order]
    new = np.ones(time.size, bool)
    new[1:] = (group[1:] != group[:-1]) | (time[1:] != time[:-1])
    return group[new], time[new]


def compact(index: Integers, size: int) -> tuple[Integers, Integers]:
    """Sorted rows below `size` that hold each index and its two neighbours, and its place there."""
    first, last = max(index.min() - 1, 0), min(index.max() + 1, size - 1)
    if last - first <= index.size:
        return np.arange(first, last + 1, dtype=np.int32), index - np.int32(first)
    distinct = np.unique(index)
    rows = np.unique(np.clip([distinct - 1, distinct, distinct + 1], first, last))
    return rows.astype(np.int32), np.searchsorted(rows, index).astype(np.int32)
