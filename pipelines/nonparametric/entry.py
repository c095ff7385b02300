"""What delayed entry needs from the rows: a tally does not say whose entry goes with whose exit."""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.scans import sum_after, sum_before
from riskset.kernels.sorting import add_rows, group_starts, group_sums, search
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import share
from riskset.pipelines.nonparametric.curves import Curves
from riskset.pipelines.nonparametric.tally import Spells, square_weights

_TILE_VALUES = 2**20


class _Lookup(NamedTuple):
    """A tally's times, and the compensators (time, process) at them."""

    starts: Integers
    time: Floats
    compensators: Floats

    @classmethod
    def of(cls, curves: Curves) -> "_Lookup":
        table = curves.table
        each = [curves.process(k).compensator for k in range(len(curves.values))]
        starts = group_starts(table.group, int(table.group[-1]) + 1)
        return cls(starts, table.time, np.column_stack(each))

    def places(self, spells: Spells) -> tuple[Integers, Integers]:
        """The places of each spell's entry and of its exit."""
        assert spells.entry is not None
        entered = search(self.starts, self.time, spells.group, spells.entry, False)
        return entered, search(self.starts, self.time, spells.group, spells.time, False)


def carried(curves: Curves, spells: Deferred[Spells], frequency: bool) -> Floats:
    """Σ v²·compensator at entry over the rows that leave, (time, status, process)."""
    times, statuses = curves.table.exits.shape
    lookup, total = share(_Lookup.of(curves)), np.zeros((times * statuses, statuses))
    for cells, sums in spells.then(_carried, lookup, frequency).stream():
        add_rows(cells, sums, total)
    return total.reshape(times, statuses, statuses)


def _carried(spells: Spells, lookup: _Lookup, frequency: bool) -> tuple[Integers, Floats]:
    entered, left = lookup.places(spells)
    values = lookup.compensators[entered]
    if (square := square_weights(spells.weight, frequency)) is not None:
        values *= square[:, None]
    cell = left.astype(np.int64) * values.shape[1] + spells.cause
    cells, index = np.unique(cell, return_inverse=True)
    return cells, group_sums(index, values, cells.size)


def _finals(curves: Curves) -> Floats:
    """(time, status, process)."""
    return np.stack([curves.process(k).final for k in range(len(curves.values))], axis=-1)


def linked(curves: Curves, spells: Deferred[Spells], frequency: bool) -> Floats:
    """What the products between a subject's spells add to equation 3: (sum, curve, time).

    The sums are those of α², αζ and ζ². Each spell meets the sum of the subject's earlier ones.
    """
    lookup, table = _Lookup.of(curves), curves.table
    count = len(curves.values)
    total = np.zeros((table.time.size, count * (count + 1)))
    for cells, sums in spells.then(_linked, share((lookup, _finals(curves))), frequency).stream():
        add_rows(cells, sums, total)
    total += sum_before(table.group, total, np.zeros(total.shape[1]))
    running = total.reshape(-1, count, count + 1)
    products = running[..., :-1] - running[..., -1:] * lookup.compensators[:, None]
    products = (products + products.swapaxes(1, 2)).T
    own, across = np.einsum("kkt->kt", products), products[-1]
    found = np.array(np.broadcast_arrays(own, across, products[-1, -1]))
    found[:2, -1] = 0  # Event-free survival has no α.
    return found


def _linked(spells: Spells, shared: tuple[_Lookup, Floats], frequency: bool) -> tuple[Any, Floats]:
    """The changes, by time, in Σ earlier·(the spell's fixed part), and Σ earlier."""
    lookup, finals = shared
    assert spells.subject is not None
    order = np.lexsort((spells.group, spells.subject))
    entered, left = (places[order] for places in lookup.places(spells))
    subject, group = spells.subject[order], spells.group[order]
    new = np.append(True, (subject[1:] != subject[:-1]) | (group[1:] != group[:-1]))[: order.size]
    square = square_weights(spells.weight, frequency)
    weight = np.ones((order.size, 1)) if square is None else np.sqrt(square[order, None])
    start, final = lookup.compensators[entered], finals[left, spells.cause[order]]
    whole = weight * (start + final)
    earlier = sum_before(np.cumsum(new, dtype=np.int32), whole, np.zeros(whole.shape[1])) * weight
    ones = np.ones_like(weight)
    changes = np.stack([np.hstack([start, ones]), np.hstack([final, -ones])])[:, ~new]
    values = earlier[~new, :, None] * changes[:, :, None]
    cells, index = np.unique(np.append(entered[~new], left[~new]), return_inverse=True)
    width = whole.shape[1] * (whole.shape[1] + 1)
    return cells.astype(np.int64), group_sums(index, values.reshape(-1, width), cells.size)


class RowCovariance:
    """The covariance between times under sampling weights, from each subject's own influence."""

    def __init__(self, curves: Curves, spells: Deferred[Spells]) -> None:
        self.spells, self.groups = spells, curves.table.group
        self.shared = share((_Lookup.of(curves), _finals(curves), curves.values))

    def __call__(self, groups: Integers, last: Integers) -> Floats:
        """(group, curve, time, time), at the places `last` (group, time) of the tally."""
        return self.spells.then(_covariance, self.shared, groups, last).sum()

    def of_areas(self, horizon: float) -> Floats:
        """(group, cause): the variance of the area under its incidence up to `horizon`."""
        return self.spells.then(_area_variance, self.shared, self.groups, horizon).sum()


def _area_variance(
    spells: Spells, shared: tuple[_Lookup, Floats, Floats], groups: Integers, horizon: float
) -> Floats:
    lookup, finals, values = shared
    assert spells.weight is not None
    entered, left = lookup.places(spells)
    following = np.append(np.where(np.diff(groups), np.inf, lookup.time[1:]), np.inf)
    width = (np.minimum(following, horizon) - np.minimum(lookup.time, horizon))[:, None]
    cif = values[:-1].T

    def from_here(each: Floats) -> Floats:
        return sum_after(groups, width * each, np.zeros(each.shape[1])) + width * each

    def held(process: Floats, since: Integers) -> Floats:
        """What a constant α and ζ add to the area from then on."""
        return process[:, :-1] * time[since] - process[:, -1:] * lost[since]

    time, lost = from_here(np.ones_like(width)), from_here(cif)
    met = from_here(lookup.compensators[:, :-1] - cif * lookup.compensators[:, -1:])
    influence = held(lookup.compensators[entered], entered) - met[entered] + met[left]
    influence = spells.weight[:, None] * (influence + held(finals[left, spells.cause], left))
    group = spells.group
    if spells.subject is not None:
        pairs = np.column_stack([spells.subject, group.astype(spells.subject.dtype)])
        _, first, unit = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        influence, group = group_sums(unit, influence, first.size), group[first]
    return group_sums(group, influence**2, len(lookup.starts) - 1)


def _covariance(
    spells: Spells, shared: tuple[_Lookup, Floats, Floats], groups: Integers, last: Integers
) -> Floats:
    lookup, finals, values = shared
    assert spells.weight is not None
    entered, left = lookup.places(spells)
    out = np.zeros((groups.size, len(values), last.shape[1], last.shape[1]))
    for total, g, now in zip(out, groups, last, strict=True):
        members = np.flatnonzero(spells.group == g)
        subject = members if spells.subject is None else spells.subject[members]
        cuts = np.searchsorted(subject, subject[:: max(1, _TILE_VALUES // now.size)])
        for tile, own in zip(np.split(members, cuts), np.split(subject, cuts), strict=True):
            final = finals[left[tile], spells.cause[tile]].T[..., None]
            at_risk = -lookup.compensators[now].T[:, None]
            process = np.where(left[tile, None] <= now, final, at_risk)
            process += lookup.compensators[entered[tile]].T[..., None]
            process *= spells.weight[tile, None] * (entered[tile, None] < now)
            if spells.subject is not None and tile.size:
                process = np.add.reduceat(process, np.unique(own, return_index=True)[1], axis=1)
            influence = -values[:, None, now] * process[-1]
            influence[:-1] += process[:-1]
            total += influence.swapaxes(1, 2) @ influence
    return out
