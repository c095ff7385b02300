"""Censoring weights, and what estimating them adds to a variance (docs/methods/scores.md)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import distinct_pairs, group_sums
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.nonparametric.curves import ratio
from riskset.pipelines.nonparametric.tally import square_weights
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
    """A time to score at, the number of censoring times up to it, and G there."""

    time: float
    step: int
    survival: float


class Observed(NamedTuple):
    """A partition's rows. A row's step is the number of censoring times before its own time."""

    time: Floats
    status: Integers
    weight: Floats | None
    step: Any = None
    inverse: Any = None  # 1/G(T−)

    @classmethod
    def of(cls, partition: Partition, cause: int) -> "Observed":
        """The rows of `partition`, of which those that fail from `cause` are the cases."""
        found = [partition.cause == 0, partition.cause == cause]
        status = np.select(found, [UNKNOWN, CASE], COMPETING).astype(np.int8)
        return cls(partition.time, status, partition.weight)

    def at(self, horizon: Horizon) -> tuple[Integers, Integers, Floats]:
        """Each row's status and step, had follow-up ended at `horizon`, and its ω (equation 1)."""
        past = self.time > horizon.time
        inverse = np.where(past, 1 / horizon.survival, self.inverse * (self.status != UNKNOWN))
        return self.status * ~past, np.minimum(self.step, horizon.step), inverse

    def weights(self) -> Floats:
        """The case weights."""
        return np.ones(self.time.size) if self.weight is None else self.weight


class _Jumps(NamedTuple):
    """A section of G, by step."""

    time: Floats
    hazard: Floats
    squares: Floats  # how much the censored rows count in a variance
    remaining: Floats
    survival: Floats  # before the jump


class Censoring:
    """The Kaplan-Meier curve G of censoring, and the rows with their weights under it.

    Tied failures leave first. The curve is held as the censoring table is, by section.
    """

    def __init__(self, rows: Parts[Observed], sizes: Sequence[int], frequency: bool) -> None:
        self.table = table = censoring_table(rows, sizes, Deferred(_jump_times, rows))
        located = rows.map(_located, table.index(Deferred(_asked, rows)))
        steps, places = located.pick(0), located.pick(1)
        counts = table.add_up(Deferred(_counts, rows, steps, places, frequency))
        with table.working():
            totals = counts.then(np.sum, 0).collect
            later = table.carries(totals, np.add, np.zeros(3), backward=True)
            falls = counts.then(_jumps, table.sections, later, np.ones(1)).then(_fall).collect
            earlier = table.carries(falls, np.multiply, np.ones(1))
            self.jumps = counts.then(_jumps, table.sections, later, earlier).keep()
        survival = table.excerpts(Deferred(getattr, self.jumps, "survival"), steps)
        self.rows = Deferred(_weighted, rows, steps, places, survival).keep()

    def horizon(self, time: float) -> Horizon:
        """G at `time`."""
        with self.table.working():
            counts, values = zip(*self.jumps.collect(_up_to, time), strict=True)
        return Horizon(time, sum(counts), next(value for value in values if value is not None))

    def added_covariance(self, by_step: Deferred[ByRow], horizon: Horizon, width: int) -> Floats:
        """What G adds to the covariance of `width` weighted totals (equation 4).

        `by_step` has sums over the rows of known status: of v·ω·h, of v²·ω·h, and of v².
        """
        table, nothing = self.table, np.zeros(width)
        sums = table.add_up(by_step)
        with table.working():
            later = table.carries(sums.then(_total, width).collect, np.add, nothing, backward=True)
            slopes = sums.then(_slopes, self.jumps, later)
            earlier = table.carries(slopes.then(_gain, self.jumps).collect, np.add, nothing)
            return sums.then(_added, self.jumps, later, earlier, horizon).sum()


def _times(time: Floats) -> Times:
    return distinct_pairs(np.zeros(time.size, np.int32), time)


def _jump_times(rows: Observed) -> JumpTimes:
    return JumpTimes(_times(rows.time[rows.status == UNKNOWN]), _times(np.empty(0)))


def _asked(rows: Observed) -> Times:
    return _times(rows.time)


def _located(rows: Observed, index: Index) -> tuple[Integers, Integers]:
    """The partition's distinct steps, and each row's place among them."""
    step = index.locate(np.zeros(rows.time.size, np.int32), rows.time)[0]
    steps, places = np.unique(step, return_inverse=True)
    return steps, places.astype(np.int32)


def _counts(rows: Observed, steps: Integers, places: Integers, frequency: bool) -> ByRow:
    weight, censored = rows.weights(), rows.status == UNKNOWN
    square = square_weights(weight, frequency)
    assert square is not None
    values = np.column_stack([weight, weight * censored, square * censored])
    return steps, group_sums(places, values, steps.size)


def _after(values: Floats, later: Any) -> Floats:
    """The sums over the later steps."""
    return np.cumsum(np.concatenate([[later], values[:0:-1]]), axis=0)[::-1]


def _jumps(counts: Floats, section: Section, later: Floats, earlier: Floats) -> _Jumps:
    remaining, censored = _after(counts[:, 0], later[0]), counts[:, 1]
    staying = ratio(remaining, remaining + censored)
    survival: Floats = np.cumprod(np.append(earlier, staying[:-1]), dtype=float)
    hazard = ratio(censored, remaining + censored)
    return _Jumps(section.time, hazard, counts[:, 2].copy(), remaining, survival)


def _fall(jumps: _Jumps) -> float:
    return jumps.survival[-1] * (1 - jumps.hazard[-1])


def _weighted(rows: Observed, steps: Integers, places: Integers, survival: Floats) -> Observed:
    return rows._replace(step=steps[places], inverse=1 / survival[places])


def _up_to(jumps: _Jumps, time: float) -> tuple[int, float | None]:
    count = int(np.searchsorted(jumps.time, time, "right"))
    return count, jumps.survival[count] if count < jumps.time.size else None


def _total(sums: Floats, width: int) -> Floats:
    return sums[:, :width].sum(axis=0)


def _slopes(sums: Floats, jumps: _Jumps, later: Floats) -> Floats:
    """q(u)/Y(u+)."""
    return ratio(_after(sums[:, : later.size], later), jumps.remaining[:, None])


def _gain(slopes: Floats, jumps: _Jumps) -> Floats:
    return jumps.hazard @ slopes


def _added(sums: Floats, jumps: _Jumps, later: Floats, earlier: Floats, horizon: Horizon) -> Floats:
    slopes, cross, known = _slopes(sums, jumps, later), sums[:, later.size : -1], sums[:, -1]
    compensator = np.cumsum(np.vstack([earlier, slopes * jumps.hazard[:, None]]), axis=0)
    before, lost = compensator[:-1], slopes - compensator[1:]
    mixed, squares = cross.T @ before, jumps.squares * (jumps.time <= horizon.time)
    return (before.T * known) @ before + (lost.T * squares) @ lost - (mixed + mixed.T)
