"""A batch of case weights on the risk sets, each with its own censoring curve and event counts."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from riskset.kernels import censoring
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.risk_sets import TIED, Layout, tally
from riskset.kernels.scans import complete, edges
from riskset.kernels.sorting import add_rows
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.semiparametric.risk_sets import CensoringTable, RiskSets, TablePlaces


class Counts(Protocol):
    """A batch of replicates, or a fold."""

    def counts(self, records: Records) -> Floats:
        """How often each record is in each of the batch: (record, batch)."""


class CensoringCurve(NamedTuple):
    """W and 1/W just before each row of the censoring table, (row, batch)."""

    value: Floats
    inverse: Floats


class Events(NamedTuple):
    """The weight and the number of the events at each step, (step, batch)."""

    weight: Floats
    number: Floats


@dataclass(frozen=True)
class Weights:
    """Case weights (record, batch) with what follows from them alone.

    `curve` is shared with the workers. `censoring_hazard` and `influence_factor` belong to the
    first of the batch: the censoring table's jumps, and what q is multiplied by there.
    """

    sets: RiskSets
    case: Parts[Floats]
    events: Parts[Events]
    curve: CensoringCurve
    largest_inverse: Floats
    censoring_hazard: Floats
    influence_factor: Floats

    @property
    def sound(self) -> Floats:
        """Whether W exists, for each of the batch."""
        return np.isfinite(self.largest_inverse)

    def event_total(self) -> float:
        """The weight of all events."""
        return float(self.events.sum(_event_total, self.sets.layouts))


def _event_total(events: Events, layout: Layout) -> float:
    return float(layout.steps.own @ events.weight[:, 0])


def weigh(sets: RiskSets, counts: Counts | None = None, batch: int = 1) -> Weights:
    """The cohort's own weights on `sets`, or a `batch` of them, multiplied by `counts`."""
    blocks = sets.blocks
    tallied = blocks.records.map(
        _tally_events, sets.layouts, counts, sets.outcome.efron, blocks.frequency
    )
    case = tallied.pick(0)
    carry = blocks.carries(tallied.pick(2).gather())
    events = tallied.pick(1).map(_complete_events, carry)
    if sets.table is None:
        ones = np.ones((1, batch))
        return Weights(sets, case, events, CensoringCurve(ones, ones), ones[0], ones[0], ones[0])
    table = np.zeros((sets.table.time.size, 3, batch))
    for rows, found in sets.ranks.stream(_count, sets.layouts, case):
        add_rows(rows, found, table.reshape(len(table), -1))
    value, at_risk = censoring.product_limit(
        sets.table.starts, sets.table.is_entry, sets.table.used, table
    )
    with np.errstate(divide="ignore"):
        inverse = np.where(value == 0, 0.0, 1 / value)
    factors = _influence_factors(sets.table, table[:, censoring.JUMPING, 0], at_risk[:, 0])
    return Weights(
        sets, case, events, share(CensoringCurve(value, inverse)), inverse.max(axis=0), *factors
    )


def _tally_events(
    records: Records, layout: Layout, counts: Counts | None, efron: bool, frequency: bool
) -> tuple[Floats, Floats, Floats]:
    copies = np.ones((records.time.size, 1)) if counts is None else counts.counts(records)
    case = copies if records.weight is None else copies * records.weight[:, None]
    ones = np.ones((1, case.shape[1]))
    plain = layout._replace(read=np.zeros_like(layout.read))
    kinds = [case, copies] if efron and case is not copies and not frequency else [case]
    sums = np.stack([tally(plain, ones, values)[:, TIED] for values in kinds], axis=1)
    return case, sums, edges(layout.steps, sums)


def _complete_events(sums: Floats, carry: Floats) -> Events:
    sums = complete(sums.copy(), carry)
    return Events(np.ascontiguousarray(sums[:, 0]), np.ascontiguousarray(sums[:, -1]))


def _count(ranks: TablePlaces, layout: Layout, case: Floats) -> tuple[Integers, Floats]:
    found = censoring.count_records(ranks.rows, ranks.record, ranks.jump, layout, case)
    return ranks.rows, found.reshape(len(found), -1)


def _influence_factors(
    table: CensoringTable, jumping: Floats, at_risk: Floats
) -> tuple[Floats, Floats]:
    # G keeps the form of Fine and Gray, q/π. H has the exact derivative.
    divisor = np.where(table.is_entry, jumping - at_risk, at_risk)
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = np.where(jumping > 0, jumping / at_risk, 1.0)
        return hazard, np.where(np.abs(divisor) > 1e-9 * at_risk, hazard / divisor, 0.0)
