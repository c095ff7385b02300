"""Influence functions: how an estimate moves with each record's weight, times that weight."""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import censoring
from riskset.kernels.columns import add_carried_sums
from riskset.kernels.integrals import add_earlier_jumps, add_later_jumps, add_own_step
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.risk_sets import Layout
from riskset.kernels.sorting import scale_rows
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.inference.units import gram, sum_over_units
from riskset.pipelines.semiparametric import integrands
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.information import Evaluation
from riskset.pipelines.semiparametric.integrands import Integrand, Means
from riskset.pipelines.semiparametric.likelihood import Rates, Scan, StepHazard, jump_totals
from riskset.pipelines.semiparametric.periodwise import Periodwise
from riskset.pipelines.semiparametric.risk_sets import Kinds, TablePlaces
from riskset.pipelines.semiparametric.weights import Events


class BlockScan(NamedTuple):
    """One block's share of a `Scan`."""

    layout: Layout
    places: TablePlaces
    curve: CensoringCurve
    case: Floats
    events: Events
    rates: Rates
    rate_carry: Floats
    hazard: StepHazard

    def only(self, records: Integers) -> "BlockScan":
        """Some of the records, in their order, on the same steps."""
        own = self.places
        return self._replace(
            layout=self.layout.only(records),
            places=own and own._replace(record=own.record[records], jump=own.jump[records]),
            case=self.case[records],
            rates=self.rates._replace(value=self.rates.value[records]),
        )


def blocks_of(scan: Scan) -> Deferred[BlockScan]:
    """`scan`, block by block."""
    sets, weights = scan.sets, scan.weights
    fixed = sets.layouts, sets.places, weights.curve, weights.case, weights.events
    return Deferred(BlockScan, *fixed, scan.rates, scan.rate_carry, scan.step_hazards)


def score_influence(here: Periodwise) -> Deferred[Floats]:
    """Each record's contribution to the score: ∫(x - E) dM, and the term for estimating W."""
    return here.added(_score_parts(window).then(_by_record) for window in here.windows)


def score_products(here: Periodwise) -> Floats:
    """The meat of the sandwich (equation 11)."""
    blocks, (first, *later) = here.blocks, here.windows
    if blocks.grouped or blocks.repeated or later:
        return sum_over_units([(blocks, score_influence(here))], gram)
    return _score_parts(first).then(_own_products, first.scan.sets.kinds).sum()


class _ScoreParts(NamedTuple):
    """What a block needs for its records' influence on the score."""

    block: BlockScan
    x: DesignBlock
    residuals: Floats
    integrand: Integrand
    carry: Floats
    censoring: tuple[Floats, Floats] | None = None


def _score_parts(here: Evaluation) -> Deferred[_ScoreParts]:
    scan, block = here.scan, blocks_of(here.scan)
    carry = scan.sets.blocks.carries(here.curvature.score_totals)
    excerpts: tuple[Any, ...] = ()
    if scan.weights.censoring is not None:
        increments = block.then(
            _score_increments, here.means, here.feedback, carry, scan.hazard_met
        )
        excerpts = scan.weights.censoring.integrals(increments, len(here.curvature.information))
    return block.then(_gathered, here.means, here.feedback, scan.residuals(), carry, *excerpts)


def _gathered(
    block: BlockScan,
    means: Means,
    added: Floats | None,
    residuals: Floats,
    carry: Floats,
    *censoring: Any,
) -> _ScoreParts:
    integrand = _score_integrand(block, means, added)
    return _ScoreParts(block, means.x, residuals.ravel(), integrand, carry, censoring or None)


def _by_record(parts: _ScoreParts) -> Floats:
    return _without_x(parts, parts.block, scale_rows(parts.x.dense(), parts.residuals))


def _without_x(parts: _ScoreParts, block: BlockScan, out: Floats) -> Floats:
    """Add what the influence has beside residual·x, for the records of `block`."""
    integrals_of(block, parts.integrand, parts.carry, out)
    if parts.censoring is None:
        return out
    return _add_censoring(out, block.layout, block.places, block.case, *parts.censoring)


def _own_products(parts: _ScoreParts, kinds: Kinds | None) -> Floats:
    """Σ φ·φᵀ over a block's records.

    Those that end alike have φ = residual·x + rate·u + weight·v with the same u and v. So where
    ties are many, sums by kind of record take the place of the dense φ.
    """
    if kinds is None:
        return gram(_by_record(parts))
    block, residuals, (kind, firsts) = parts.block, parts.residuals, kinds
    halves = np.tile([[1.0], [0.0]], (firsts.size, 1))
    examples = block.only(np.repeat(firsts, 2))
    examples = examples._replace(rates=block.rates._replace(value=halves), case=1 - halves)
    both = _without_x(parts, examples, np.zeros((len(halves), parts.x.shape[1])))
    vectors = both[::2].copy(), both[1::2].copy()
    factors = block.rates.value[:, 0], block.case[:, 0]
    half = parts.x.gram(residuals**2) / 2
    for vector, factor in zip(vectors, factors, strict=True):
        sums = parts.x.sums_by(kind, residuals * factor, firsts.size)
        for other, own in zip(vectors, factors, strict=True):
            sums += scale_rows(other, np.bincount(kind, factor * own) / 2)
        half += np.dot(sums.T, vector)
    return half + half.T


def baseline_influence(
    here: Evaluation, weights: Deferred[Floats], start: Deferred[Floats]
) -> tuple[Deferred[Floats], Floats]:
    """The influence on Σ a·dΛ with the coefficients held, and its slope (column, term) in them.

    `weights` gives a for each block, (step, column). The influence is added to the first columns of
    `start`.
    """
    scan, block = here.scan, blocks_of(here.scan)
    integrand = weights.then(integrands.baseline_integrand, scan.hazards, scan.weights.events)
    added = integrands.feedback(scan, integrand)
    integrand = integrand.then(integrands.with_feedback, scan.hazards, added)
    totals, slope = block.then(_totals_and_slope, integrand, here.means).sum()
    carry = scan.sets.blocks.carries(totals)
    influence = block.then(integrals_of, integrand, carry, start)
    increments = block.then(_increments, integrand, carry)
    return _with_censoring(scan, influence, increments, len(slope)), slope


def integrals(
    scan: Scan, integrand: Deferred[Integrand], *, observed: bool = True
) -> Deferred[Floats]:
    """Each record's ∫c dM with W taken as known; without the observed events, its slope in η."""
    block = blocks_of(scan)
    carry = scan.sets.blocks.carries(block.then(_totals, integrand).collect())
    return block.then(integrals_of, integrand, carry, None, observed)


def _totals(block: BlockScan, integrand: Integrand) -> Floats:
    return jump_totals(block.layout, block.curve, integrand.at_risk, integrand.factor)


def _totals_and_slope(
    block: BlockScan, integrand: Integrand, means: Means
) -> tuple[list[Floats], Floats]:
    slopes = integrands.jump_slopes(means, block.hazard, block.events)
    slopes *= block.layout.steps.own[:, None]
    return [_totals(block, integrand)], integrands.jump_weights(integrand, block.hazard).T @ slopes


def integrals_of(
    block: BlockScan,
    integrand: Integrand,
    carry: Floats,
    out: Floats | None,
    observed: bool = True,
) -> Floats:
    """One block's ∫c dM, added to `out` if there is one."""
    layout, jumps, on_exit = block.layout, integrand.at_risk, _exit_rate(block)
    out = np.zeros((layout.step.size, jumps.shape[1])) if out is None else out
    factor = np.ones(len(jumps)) if integrand.factor is None else integrand.factor
    add_earlier_jumps(
        layout, -layout.at_risk * block.rates.value[:, 0], (jumps, factor), carry, out
    )
    rows = np.arange(layout.step.size, dtype=np.int32)
    add_later_jumps(layout, rows, -on_exit, _carried_jumps(block, integrand), carry, out)
    if integrand.spared is not None:
        add_own_step(layout, on_exit, integrand.spared, out)
    if observed:
        add_own_step(layout, block.case.ravel(), integrand.event, out)
    return out


def _score_integrand(block: BlockScan, means: Means, added: Floats | None) -> Integrand:
    plain = integrands.score_integrand(means, block.hazard, block.events)
    return integrands.with_feedback(plain, block.hazard, added)


def _exit_rate(block: BlockScan) -> Floats:
    """What each record adds to R or to a C."""
    inverse = block.curve.inverse_survival[:, 0].take(block.layout.table_row)
    return block.layout.exit_sign * block.rates.value[:, 0] * inverse


def _carried_jumps(block: BlockScan, integrand: Integrand) -> tuple[Floats, Floats]:
    factor = block.curve.survival[:, 0].take(block.layout.step_table_row)
    if integrand.factor is not None:
        factor *= integrand.factor[:, None]
    return integrand.at_risk, factor


def _increments(block: BlockScan, integrand: Integrand, carry: Floats) -> tuple[Integers, Floats]:
    """What a block adds to q at each row of the censoring table (equation 10)."""
    out = np.zeros((block.places.rows.size, integrand.event.shape[1]))
    layout, places, jumps = block.layout, block.places, _carried_jumps(block, integrand)
    add_later_jumps(layout, places.record, _exit_rate(block), jumps, carry, out)
    tallied = block.rates.tallies(layout, block.curve).sum(axis=0), block.rate_carry.sum(axis=1)
    censoring.add_step_terms(layout, places.step, tallied, jumps, out)
    return block.places.rows, out


def _score_increments(
    block: BlockScan, means: Means, added: Floats | None, carry: Floats, cumulative: Floats
) -> tuple[Integers, Floats]:
    """`_increments` of -E, and the same for x."""
    rows, out = _increments(block, _score_integrand(block, means, added), carry)
    layout, places = block.layout, block.places
    censoring.add_covariate_terms(layout, places.record, means.exits, cumulative, out)
    taken = (
        block.curve.survival[layout.step_table_row, 0]
        * block.hazard.jump
        * layout.steps.own[:, None]
    )
    add_carried_sums(layout, means.exits, means.carry, -taken, places.step, out)
    return rows, out


def _with_censoring(
    scan: Scan, influence: Deferred[Floats], increments: Deferred[Any], width: int
) -> Deferred[Floats]:
    sets, weights = scan.sets, scan.weights
    if weights.censoring is None:
        return influence
    excerpts = weights.censoring.integrals(increments, width)
    return influence.then(_add_censoring, sets.layouts, sets.places, weights.case, *excerpts)


def _add_censoring(
    out: Floats, layout: Layout, places: TablePlaces, case: Floats, hazard: Floats, table: Floats
) -> Floats:
    signed = layout.at_risk * case[:, 0]
    censoring.add_censoring_integrals(places.record, places.jump, signed, hazard, table, out)
    return out
