"""What delayed entry needs from the rows: a tally does not say whose entry goes with whose exit."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import add_rows, group_starts, group_sums, search
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.partitions import partitions_of
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.execution.parts import share
from riskset.pipelines.nonparametric.curves import Curves
from riskset.pipelines.nonparametric.tally import square_weights

_TILE_VALUES = 2**20


class _Lookup(NamedTuple):
    """A tally's times, and the compensators (time, process) at them."""

    grouping: Grouping
    starts: Integers
    time: Floats
    compensators: Floats

    @classmethod
    def of(cls, curves: Curves, grouping: Grouping) -> "_Lookup":
        table = curves.table
        each = [curves.process(k).compensator for k in range(len(curves.values))]
        starts = group_starts(table.group, grouping.size)
        return cls(grouping, starts, table.time, np.column_stack(each))

    def places(self, partition: Partition) -> tuple[Integers, Integers, Integers]:
        """Each row's group, and the places of its entry and of its exit."""
        assert partition.entry is not None
        group = self.grouping.codes(partition.columns, partition.time.size)
        entered = search(self.starts, self.time, group, partition.entry, False)
        return group, entered, search(self.starts, self.time, group, partition.time, False)


def carried(curves: Curves, rows: Rows, grouping: Grouping) -> Floats:
    """Σ v²·compensator at entry over the rows that leave, (time, status, process)."""
    times, statuses = curves.table.exits.shape
    lookup, total = share(_Lookup.of(curves, grouping)), np.zeros((times * statuses, statuses))
    for cells, sums in partitions_of(rows).then(_carried, lookup, rows.frequency).stream():
        add_rows(cells, sums, total)
    return total.reshape(times, statuses, statuses)


def _carried(partition: Partition, lookup: _Lookup, frequency: bool) -> tuple[Integers, Floats]:
    _, entered, left = lookup.places(partition)
    values = lookup.compensators[entered]
    if (square := square_weights(partition.weight, frequency)) is not None:
        values *= square[:, None]
    cell = left.astype(np.int64) * values.shape[1] + partition.cause
    cells, index = np.unique(cell, return_inverse=True)
    return cells, group_sums(index, values, cells.size)


class RowCovariance:
    """The covariance between times under sampling weights, from each row's own influence."""

    def __init__(self, curves: Curves, rows: Rows, grouping: Grouping) -> None:
        finals = np.stack([curves.process(k).final for k in range(len(curves.values))], axis=-1)
        self.rows, self.shared = rows, share((_Lookup.of(curves, grouping), finals, curves.values))

    def __call__(self, groups: Integers, last: Integers) -> Floats:
        """(group, curve, time, time), at the places `last` (group, time) of the tally."""
        return self.rows.sum(_covariance, self.shared, groups, last)


def _covariance(
    partition: Partition, shared: tuple[_Lookup, Floats, Floats], groups: Integers, last: Integers
) -> Floats:
    lookup, finals, values = shared
    assert partition.weight is not None
    group, entered, left = lookup.places(partition)
    out = np.zeros((groups.size, len(values), last.shape[1], last.shape[1]))
    for total, g, now in zip(out, groups, last, strict=True):
        members = np.flatnonzero(group == g)
        for tile in np.array_split(members, 1 + members.size * now.size // _TILE_VALUES):
            final = finals[left[tile], partition.cause[tile]].T[..., None]
            at_risk = -lookup.compensators[now].T[:, None]
            process = np.where(left[tile, None] <= now, final, at_risk)
            process += lookup.compensators[entered[tile]].T[..., None]
            process *= partition.weight[tile, None] * (entered[tile, None] < now)
            influence = -values[:, None, now] * process[-1]
            influence[:-1] += process[:-1]
            total += influence.swapaxes(1, 2) @ influence
    return out
