"""Censoring weights, and what estimating them adds to an influence (docs/methods/scores.md)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, Keys
from riskset.kernels.scans import sum_after, sum_before
from riskset.kernels.sorting import distinct_pairs, group_sums
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.nonparametric.curves import ratio
from riskset.pipelines.semiparametric.censoring_table import (
    ByRow,
    Index,
    JumpTimes,
    Section,
    Times,
    censoring_table,
)

UNKNOWN, CASE, COMPETING = range(3)


class Horizon(NamedTuple):
    """A time to score at. By censoring stratum, the table's first row after it, and G there."""

    time: float
    step: Integers
    survival: Floats


class Observed(NamedTuple):
    """A partition's rows. `group` is the censoring stratum, and `unit` the cluster, if any."""

    time: Floats
    status: Integers
    group: Integers
    weight: Floats | None = None
    unit: Keys | None = None
    inverse: Any = None  # 1/G(T−)

    def at(self, horizon: Horizon) -> tuple[Integers, Floats]:
        """Each row's status, had follow-up ended at `horizon`, and its ω (equation 1)."""
        past, ones = self.time > horizon.time, np.ones(horizon.survival.size)
        late = ratio(ones, horizon.survival)[self.group if ones.size > 1 else 0]
        return self.status * ~past, np.where(past, late, self.inverse * (self.status != UNKNOWN))

    def weights(self) -> Floats:
        """The case weights."""
        return np.ones(self.time.size) if self.weight is None else self.weight

    def units(self) -> Keys:
        """The key of each row's cluster."""
        assert self.unit is not None
        return self.unit


class Steps(NamedTuple):
    """The `rows` of the censoring table that a partition reads, and its places among them.

    A patient's row is the first censoring time that is not before the patient's own time.
    """

    rows: Integers
    group: Integers  # the censoring stratum of each of `rows`
    own: Integers
    after_case: Integers  # (censoring stratum, case): the first censoring time after the case's


class _Jumps(NamedTuple):
    """A section of G, by row."""

    group: Integers
    hazard: Floats
    remaining: Floats
    log_survival: Floats  # before the jump


class CensoringTimes:
    """The times at which G can jump in each of so many `groups`, and where the rows stand.

    With `pairs`, each case is also placed in every censoring stratum, as the C-index needs.
    """

    def __init__(
        self, rows: Parts[Observed], sizes: Sequence[int], groups: int, pairs: bool
    ) -> None:
        self.groups = groups
        self.table = censoring_table(rows, sizes, Deferred(_jump_times, rows), groups)
        index = self.table.index(Deferred(_asked, rows, groups * pairs))
        self.steps = rows.map(_located, index, groups * pairs)


class Censoring:
    """The Kaplan-Meier curve G of censoring among some `rows`, which then know their 1/G(T−).

    Tied failures leave first. The curve is held as the censoring table is, by section.
    """

    def __init__(self, times: CensoringTimes, rows: Parts[Observed] | Deferred[Observed]) -> None:
        self.times, self.steps = times, times.steps
        self.table = table = times.table
        counts, nothing = table.add_up(Deferred(_counts, rows, self.steps)), np.zeros(1)
        with table.working():
            totals = counts.then(_first_total, table.sections).collect
            later = table.carries(totals, np.add, np.zeros(2), backward=True)
            falls = counts.then(_jumps, table.sections, later, nothing).then(_fall).collect
            earlier = table.carries(falls, np.add, nothing)
            self.jumps = counts.then(_jumps, table.sections, later, earlier).keep()
        logs = table.excerpts(Deferred(getattr, self.jumps, "log_survival"), self.steps.pick(0))
        found = logs.then(_weighted, rows, self.steps).keep()
        self.rows: Parts[Observed] = found.pick(0)
        self.inverse: Parts[Floats] = found.pick(1)  # 1/G before each of the steps

    def horizon(self, time: float) -> Horizon:
        """G at `time`."""
        table, groups = self.table, self.times.groups
        step, logs = np.zeros(groups, np.int64), np.zeros(groups)
        with table.working():
            found = self.jumps.collect(_after, table.sections, time)
        for first, (group, row, own) in zip(table.firsts[-2::-1], found[::-1], strict=True):
            step[group], logs[group] = first + row, own
        return Horizon(time, step, np.exp(logs))

    def influence(
        self, terms: Deferred[tuple[Floats, Floats]], horizon: Horizon
    ) -> Deferred[Floats]:
        """Each row's slope in some weighted totals (equation 4), as (row, total).

        `terms` gives that slope with G held, and for each of a partition's steps the part of the
        totals that is divided by G before it.
        """
        table = self.table
        sums = table.add_up(terms.then(_by_step, self.steps, horizon))
        with table.working():
            totals = sums.then(_first_total, table.sections).collect()
            nothing = np.zeros(totals[0].size)
            later = table.carries(totals.copy, np.add, nothing, backward=True)
            slopes = sums.then(_slopes, self.jumps, later)
            earlier = table.carries(slopes.then(_gain, self.jumps).collect, np.add, nothing)
        moves = table.excerpts(slopes.then(_moves, self.jumps, earlier), self.steps.pick(0))
        return terms.then(_moved, moves, self.rows, self.steps)


def by_own_step(values: Floats, rows: Observed, steps: Steps) -> tuple[Floats, Floats]:
    """The `terms` of totals Σ v·ω·h, given ω·h as (row, total)."""
    weighted = values if rows.weight is None else values * rows.weight[:, None]
    return values, group_sums(steps.own, weighted, steps.rows.size)


def just_after(time: Floats) -> Floats:
    """The next number, which comes after all that is tied with `time`."""
    return np.nextafter(time, np.inf)


def _jump_times(rows: Observed) -> JumpTimes:
    censored = rows.status == UNKNOWN
    nobody = np.empty(0, np.int32), np.empty(0)
    return JumpTimes(distinct_pairs(rows.group[censored], rows.time[censored]), nobody)


def _wanted(rows: Observed, strata: int) -> Times:
    cases = just_after(rows.time[rows.status == CASE])
    groups = np.repeat(np.arange(strata, dtype=np.int32), cases.size)
    return np.append(rows.group, groups), np.append(rows.time, np.tile(cases, strata))


def _asked(rows: Observed, strata: int) -> Times:
    return distinct_pairs(*_wanted(rows, strata))


def _located(rows: Observed, index: Index, strata: int) -> Steps:
    group, time = _wanted(rows, strata)
    distinct, places = np.unique(index.locate(group, time)[0], return_inverse=True)
    groups = np.empty(distinct.size, np.int32)
    groups[places] = group
    own, after = np.split(places.astype(np.int32), [rows.time.size])
    return Steps(distinct, groups, own, after.reshape(strata, after.size // max(strata, 1)))


def _counts(rows: Observed, steps: Steps) -> ByRow:
    weight = rows.weights()
    values = np.column_stack([weight, weight * (rows.status == UNKNOWN)])
    return steps.rows, group_sums(steps.own, values, steps.rows.size)


def _first_total(sums: Floats, section: Section) -> Floats:
    return sums[: section.starts[1]].sum(axis=0)


def _log_staying(hazard: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log1p(-hazard)


def _jumps(counts: Floats, section: Section, later: Floats, earlier: Floats) -> _Jumps:
    group = np.repeat(np.arange(section.starts.size - 1, dtype=np.int32), np.diff(section.starts))
    remaining = sum_after(group, counts[:, :1].copy(), later[:1].copy())[:, 0]
    hazard = ratio(counts[:, 1], remaining + counts[:, 1])
    logs = sum_before(group, _log_staying(hazard)[:, None], earlier)[:, 0]
    return _Jumps(group, hazard, remaining, logs)


def _fall(jumps: _Jumps) -> Floats:
    return jumps.log_survival[-1:] + _log_staying(jumps.hazard[-1:])


def _weighted(logs: Floats, rows: Observed, steps: Steps) -> tuple[Observed, Floats]:
    inverse = np.where(np.isinf(logs), 0.0, np.exp(-logs))
    return rows._replace(inverse=inverse[steps.own]), inverse


def _after(jumps: _Jumps, section: Section, time: float) -> tuple[Integers, Integers, Floats]:
    later = section.time > time
    later[1:] &= ~later[:-1] | (jumps.group[1:] != jumps.group[:-1])
    row = np.flatnonzero(later)
    return section.group + jumps.group[row], row, jumps.log_survival[row]


def _by_step(terms: tuple[Floats, Floats], steps: Steps, horizon: Horizon) -> ByRow:
    return np.minimum(steps.rows, horizon.step[steps.group]).astype(np.int32), terms[1]


def _slopes(sums: Floats, jumps: _Jumps, later: Floats) -> Floats:
    """q(u)/Y(u+)."""
    return ratio(sum_after(jumps.group, sums, later), jumps.remaining[:, None])


def _gain(slopes: Floats, jumps: _Jumps) -> Floats:
    return (jumps.hazard * (jumps.group == jumps.group[-1])) @ slopes


def _moves(slopes: Floats, jumps: _Jumps, earlier: Floats) -> Floats:
    """What G adds to the slope of a row that fails, and of one that is censored, at each step."""
    hazard = jumps.hazard[:, None]
    failing = -sum_before(jumps.group, slopes * hazard, earlier)
    return np.hstack([failing, failing + slopes * (1 - hazard)])


def _moved(terms: tuple[Floats, Floats], moves: Floats, rows: Observed, steps: Steps) -> Floats:
    by_status = moves.reshape(2 * len(moves), -1)
    return terms[0] + by_status.take(2 * steps.own + (rows.status == UNKNOWN), axis=0)
