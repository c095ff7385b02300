"""The censoring curve W under a batch of weights, and its share of the influence functions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskset.kernels import censoring as kernels
from riskset.kernels.censoring import COMPETING, JUMPING, LEAVING
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import Layout
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts, itself
from riskset.pipelines.semiparametric.censoring_table import ByRow, CensoringTable, Section
from riskset.pipelines.semiparametric.risk_sets import RiskSets, TablePlaces


class CensoringCurve(NamedTuple):
    """W and 1/W, (row, batch): first 1, and then just before each row that a block reads."""

    survival: Floats
    inverse_survival: Floats


def curve_of(survival: Floats) -> CensoringCurve:
    """A block's curve, from W at its rows of the table."""
    survival = np.vstack([np.ones(survival.shape[1]), survival])
    return CensoringCurve(survival, _inverse(survival))


def _inverse(survival: Floats) -> Floats:
    return np.divide(1.0, survival, where=survival != 0, out=np.zeros_like(survival))


@dataclass(frozen=True)
class CensoringModel:
    """W by section of the `table`, with the largest 1/W of each of the batch.

    `hazard` and `factor` belong to the first of the batch: the table's jumps, and what q is
    multiplied by there.
    """

    table: CensoringTable
    rows: Parts[Floats]
    survival: Parts[Floats]
    hazard: Parts[Floats]
    factor: Parts[Floats]
    largest_inverse: Floats

    @classmethod
    def fit(cls, sets: RiskSets, case: Parts[Floats], batch: int) -> "CensoringModel":
        """The product limit of equation 1 under the weights `case`."""
        table = sets.table
        assert table is not None
        sums = table.add_up(Deferred(_count, sets.places, sets.layouts, case))
        counts, sections = sums.then(np.reshape, (-1, 3, batch)), table.sections
        nothing, fresh = np.zeros((2, batch)), np.array([np.ones(batch), np.zeros(batch)])
        with table.working():
            leaving = counts.then(_leaving, sections).collect
            later = table.carries(leaving, _add_leaving, nothing, backward=True)
            competing = table.carries(counts.then(_competing, sections).collect, np.add, fresh)
            falls = counts.then(_product_limit, sections, later, competing).then(_fall).collect
            factor = table.carries(falls, np.multiply, np.ones(batch))
            earlier = Parts(map(_started, competing.gather(), factor.gather()))
            found = counts.then(_fitted, sections, later, earlier).keep()
            largest = found.pick(3).reduce(np.maximum, itself)
        return cls(table, sets.places.pick(0), found.pick(0), found.pick(1), found.pick(2), largest)

    def curves(self) -> Deferred[CensoringCurve]:
        """Each block's curve."""
        return self.table.excerpts(Deferred(itself, self.survival), self.rows).then(curve_of)

    def integrals(self, increments: Deferred[ByRow], width: int) -> tuple[Deferred[Floats], ...]:
        """For each block's rows, the table's jumps and Q, from the `increments` of q."""
        table, nothing = self.table, np.zeros((2, width))
        sums = table.add_up(increments)
        with table.working():
            totals = sums.then(_compensated_totals, table.sections, self.factor).collect
            earlier = table.carries(totals, _compensate_across, nothing)
        compensated = sums.then(_compensated, table.sections, self.factor, earlier)
        return tuple(
            table.excerpts(values, self.rows)
            for values in (Deferred(itself, self.hazard), compensated)
        )


def _count(places: TablePlaces, layout: Layout, case: Floats) -> ByRow:
    weight = case.astype(float, copy=False)
    found = kernels.count_records(places.rows.size, places.record, places.jump, layout, weight)
    return places.rows, found.reshape(len(found), -1)


def _leaving(counts: Floats, section: Section) -> Floats:
    """What its first censoring stratum adds to the weight at risk: in all, and at most."""
    running = np.cumsum(counts[: section.starts[1], LEAVING][::-1], axis=0)
    return np.array([running[-1], running.max(axis=0)])


def _add_leaving(later: Floats, own: Floats) -> Floats:
    return np.array([later[0] + own[0], np.maximum(later[1], later[0] + own[1])])


def _competing(counts: Floats, section: Section) -> Floats:
    total = counts[section.starts[-2] :, COMPETING].sum(axis=0)
    return np.array([np.zeros_like(total), total])


def _started(competing: Floats, survival: Floats) -> Floats:
    return np.array([survival, competing[1]])


def _product_limit(
    counts: Floats, section: Section, later: Floats, earlier: Floats
) -> tuple[Floats, Floats, Floats]:
    weights = kernels.weight_at_risk(section.starts, counts, later)
    flags = section.is_entry, section.used
    return *kernels.product_limit(section.starts, flags, counts, weights, earlier), weights[0]


def _fall(found: tuple[Floats, Floats, Floats]) -> Floats:
    return found[1]


def _fitted(counts: Floats, section: Section, later: Floats, earlier: Floats) -> tuple[Floats, ...]:
    survival, _, at_risk = _product_limit(counts, section, later, earlier)
    jumping, at_risk = counts[:, JUMPING, 0], at_risk[:, 0]
    # G keeps the form of Fine and Gray, q/π. H has the exact derivative.
    divisor = np.where(section.is_entry, jumping - at_risk, at_risk)
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = np.where(jumping > 0, jumping / at_risk, 1.0)
        factor = np.where(np.abs(divisor) > 1e-9 * at_risk, hazard / divisor, 0.0)
    return survival, hazard, factor, _inverse(survival).max(axis=0)


def _compensated_totals(sums: Floats, section: Section, factor: Floats) -> tuple[Floats, float]:
    ends = kernels.compensate(section.starts, factor, np.zeros((2, sums.shape[1])), sums)
    return ends, factor[section.starts[-2] :].sum()


def _compensate_across(earlier: Floats, totals: tuple[Floats, float]) -> Floats:
    (q, total), factor = totals
    return np.array([earlier[0] + q, earlier[1] + earlier[0] * factor + total])


def _compensated(sums: Floats, section: Section, factor: Floats, earlier: Floats) -> Floats:
    kernels.compensate(section.starts, factor, earlier, sums)
    return sums
