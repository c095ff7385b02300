"""A batch of case weights on the risk sets, each with its own censoring curve and event counts."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import EVENTS, Layout, tally
from riskset.kernels.scans import block_totals, complete
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.inference.resampling import Replicates
from riskset.pipelines.semiparametric.censoring import CensoringCurve, CensoringModel, curve_of
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.semiparametric.risk_sets import RiskSets

_BYTE = 255


class Counts(Protocol):
    """A batch of replicates, or a fold."""

    def counts(self, records: Records) -> Floats:
        """How often each record is in each of the batch: (record, batch)."""


class Events(NamedTuple):
    """The weight and the number of the events at each step, (step, batch)."""

    weight: Floats
    number: Floats


@dataclass(frozen=True)
class Weights:
    """Case weights (record, batch) with what follows from them alone.

    `largest_inverse` is the largest 1/W of each of the batch. Where no row is carried, `curve` is 1
    and `censoring` None. A batch of several keeps no `censoring`, and holds small counts as bytes.
    """

    sets: RiskSets
    case: Parts[Floats]
    events: Parts[Events]
    curve: Parts[CensoringCurve]
    censoring: CensoringModel | None
    event_totals: Floats
    largest_inverse: Floats

    @property
    def sound(self) -> Floats:
        """Whether W exists, for each of the batch."""
        return np.isfinite(self.largest_inverse)

    def event_total(self) -> float:
        """The weight of all events, in the first of the batch."""
        return float(self.event_totals[0])


def weigh(sets: RiskSets, counts: Counts | None = None, batch: int = 1) -> Weights:
    """The cohort's own weights on `sets`, or a `batch` of them, multiplied by `counts`."""
    blocks = sets.blocks
    tallied = blocks.records.map(
        _tally_events, sets.layouts, counts, sets.outcome.efron, blocks.frequency
    )
    case, (totals, weights) = tallied.pick(0), zip(*tallied.pick(2).gather(), strict=True)
    censoring = CensoringModel.fit(sets, case, batch) if sets.table else None
    curve = censoring.curves() if censoring else curve_of(np.empty((0, batch)))
    found = Deferred(_completed, tallied.pick(1), blocks.carries(totals), curve).keep()
    largest = censoring.largest_inverse if censoring else np.ones(batch)
    model = censoring if batch == 1 else None
    return Weights(
        sets, case, found.pick(0), found.pick(1), model, np.sum(weights, axis=0), largest
    )


def _tally_events(
    records: Records, layout: Layout, counts: Counts | None, efron: bool, frequency: bool
) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    copies = np.ones((records.time.size, 1)) if counts is None else counts.counts(records)
    case = copies if records.weight is None else copies * records.weight[:, None]
    ones = np.ones((1, case.shape[1]))
    plain = layout._replace(table_row=np.zeros_like(layout.table_row))
    number = case if frequency or not efron else copies
    if efron and isinstance(counts, Replicates) and counts.whole is not None:
        # A stratum that is drawn twice is two strata, whose events are not tied with each other.
        once = np.divide(number, copies, where=copies > 0, out=np.zeros_like(number))
        number = np.where(counts.whole[records.stratum, None], once, number)
    kinds = [case] if number is case else [case, number]
    sums = np.stack([tally(plain, ones, values)[:, EVENTS] for values in kinds], axis=1)
    return _narrowed(case), sums, (block_totals(layout.steps, sums), np.einsum("jb->b", sums[:, 0]))


def _completed(sums: Floats, carry: Floats, curve: CensoringCurve) -> tuple[Events, CensoringCurve]:
    sums = complete(sums.copy(), carry)
    weight = _narrowed(np.ascontiguousarray(sums[:, 0]))
    return Events(weight, weight if sums.shape[1] == 1 else sums[:, 1].copy()), curve


def _narrowed(values: Floats) -> Any:
    """A batch of several as bytes, if it holds only small counts."""
    if values.shape[1] > 1 and values.max() <= _BYTE:
        small = values.astype(np.uint8)
        return small if np.array_equal(small, values) else values
    return values
