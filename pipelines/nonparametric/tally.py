"""Who leaves and who enters at each distinct time of each group."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, Keys
from riskset.kernels.scans import sum_after, sum_before
from riskset.kernels.sorting import group_sums, stable_order
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import share
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.inference.late_entry import Turnover

# The columns of `Tally.entries`: three sums over the rows that enter, and a count of the others.
WEIGHT, SQUARE, ROWS_IN, ROWS_OUT = range(4)


class Spells(NamedTuple):
    """Stretches of follow-up. Those of start-stop rows have a `subject`."""

    group: Integers
    time: Floats
    cause: Integers
    weight: Floats | None = None
    entry: Floats | None = None
    subject: Keys | None = None


class Tally(NamedTuple):
    """Sums of weights, sorted by (group, time). Status 0 is censoring."""

    group: Integers
    time: Floats
    exits: Floats  # (time, status)
    sampling: Floats | None  # the same for the squares of sampling weights
    entries: Floats | None

    @property
    def squares(self) -> Floats:
        """How much the rows that leave count in a variance, (time, status)."""
        return self.exits if self.sampling is None else self.sampling

    def before(self, values: Floats) -> Floats:
        """The sum of `values` over the group's earlier times."""
        return sum_before(self.group, values[:, None], np.zeros(1))[:, 0]

    def through(self, values: Floats) -> Floats:
        """The sum of `values` over the group's times so far."""
        return self.before(values) + values

    def after(self, values: Floats) -> Floats:
        """The sum of `values` over the group's later times."""
        return sum_after(self.group, np.ascontiguousarray(values[:, None]), np.zeros(1))[:, 0]

    def remaining(self) -> Floats:
        """The weight at risk at each time that does not leave then."""
        later = self.after(self.exits.sum(axis=1))
        if self.entries is None:
            return later
        entering, rows_in, rows_out = self.entries[:, [WEIGHT, ROWS_IN, ROWS_OUT]].T
        # Rows are counted too, so that rounding cannot leave a trace in an empty risk set.
        rows = self.after(rows_out - rows_in) - rows_in
        return np.where(rows > 0, later - self.after(entering) - entering, 0.0)

    def turnover(self, frequency: bool) -> Turnover:
        """Who comes and goes under late entry. Sampling weights do not count here."""
        assert self.entries is not None
        weights = self.exits.sum(axis=1)
        entries, exits = self.entries[:, [ROWS_IN, ROWS_OUT]].T
        if frequency:
            entries, exits = self.entries[:, WEIGHT], weights
        at_risk = self.after(exits - entries) + exits - entries
        failing = 1 - np.divide(self.exits[:, 0], weights, out=np.ones_like(exits), where=exits > 0)
        return Turnover(self.group, self.time, at_risk, exits, exits * failing, entries)


def row_spells(rows: Rows, grouping: Grouping) -> Deferred[Spells]:
    """Each row as a spell."""
    return rows.partitions.then(_of_partition, share(grouping), rows.start_stop)


def tally_spells(spells: Deferred[Spells], rows: Rows) -> Tally:
    """The tally of the `spells` of some `rows`."""
    tallies = spells.then(_of_spells, max(len(rows.causes), 1) + 1, rows.frequency)
    return tallies.reduce(_pair) if active_client() else merge(tallies.stream())


def _pair(left: Tally, right: Tally) -> Tally:
    return _joined([left, right])


def tally(
    group: Integers,
    time: Floats,
    status: Integers,
    statuses: int,
    *,
    weight: Floats | None,
    frequency: bool,
    entry: Floats | None = None,
) -> Tally:
    """The tally of some rows."""
    n = time.size
    if entry is not None:
        group, time = np.tile(group, 2), np.append(time, entry)
    cell, group, time = _cells(group, time)

    def by_status(values: Floats | None) -> Floats:
        sums = np.bincount(cell[:n] * statuses + status, values, time.size * statuses)
        return sums.reshape(-1, statuses).astype(float)

    square = square_weights(weight, frequency)
    entries = None
    if entry is not None:
        sums = [np.bincount(cell[n:], values, time.size) for values in (weight, square, None)]
        entries = np.column_stack([*sums, np.bincount(cell[:n], None, time.size)]).astype(float)
    sampling = None if square is weight else by_status(square)
    return Tally(group, time, by_status(weight), sampling, entries)


def square_weights(weight: Floats | None, frequency: bool) -> Floats | None:
    """What multiplies each row's squared influence: v for v copies, v² for a sampling weight."""
    return weight if weight is None or frequency else weight**2


def merge(pieces: Iterable[Tally]) -> Tally:
    """The sum of tallies. They are joined as they come, so memory follows the distinct times."""
    held: list[Tally] = []
    waiting = 0
    for piece in pieces:
        held.append(piece)
        waiting += piece.time.size
        if waiting > 4 * held[0].time.size + 2**20:
            held, waiting = [_joined(held)], 0
    return _joined(held)


def _joined(pieces: list[Tally]) -> Tally:
    if len(pieces) == 1:
        return pieces[0]
    groups, times, *fields = zip(*pieces, strict=True)
    cell, group, time = _cells(np.concatenate(groups), np.concatenate(times))
    exits, sampling, entries = (
        None if field[0] is None else group_sums(cell, np.concatenate(field), time.size)
        for field in fields
    )
    assert exits is not None
    return Tally(group, time, exits, sampling, entries)


def _cells(group: Integers, time: Floats) -> tuple[Integers, Integers, Floats]:
    """Each row's place among the distinct (group, time) pairs, and those pairs."""
    order = stable_order(group, time)
    group, time = group[order], time[order]
    new = np.ones(time.size, bool)
    new[1:] = (group[1:] != group[:-1]) | (time[1:] != time[:-1])
    cell = np.empty_like(order)
    cell[order] = np.cumsum(new) - 1
    return cell, group[new].astype(np.int32), time[new]


def _of_partition(partition: Partition, grouping: Grouping, start_stop: bool) -> Spells:
    group = grouping.codes(partition.columns, partition.time.size)
    subject = partition.subject if start_stop else None
    return Spells(
        group, partition.time, partition.cause, partition.weight, partition.entry, subject
    )


def _of_spells(spells: Spells, statuses: int, frequency: bool) -> Tally:
    group, time, cause, weight, entry, _ = spells
    return tally(group, time, cause, statuses, weight=weight, frequency=frequency, entry=entry)
