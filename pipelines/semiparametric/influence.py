"""Influence functions: how an estimate moves with each record's weight, times that weight."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import censoring
from riskset.kernels import risk_sets as kernels
from riskset.kernels.columns import add_carried_sums
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.risk_sets import EVENTS, Layout
from riskset.kernels.sorting import scale_rows
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.inference.units import gram, sum_over_units
from riskset.pipelines.semiparametric import integrands
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.information import Evaluation
from riskset.pipelines.semiparametric.integrands import Integrand, Means
from riskset.pipelines.semiparametric.likelihood import Rates, Scan, StepHazard, jump_totals, met
from riskset.pipelines.semiparametric.periodwise import Periodwise
from riskset.pipelines.semiparametric.risk_sets import Kinds, TablePlaces
from riskset.pipelines.semiparametric.weights import Events

# So many values of the influence stay in the cache until their products are taken.
_TILE_VALUES = 100_000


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

    def only(self, records: Integers | slice) -> "BlockScan":
        """Some of the records, on the same steps."""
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
    event: Floats
    cumulative: Floats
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
    by_step = integrand.event, _met(block, integrand, carry)
    return _ScoreParts(block, means.x, residuals.ravel(), *by_step, censoring or None)


def _by_record(parts: _ScoreParts, records: slice = slice(None)) -> Floats:
    out = scale_rows(parts.x.rows(records).dense(), parts.residuals[records])
    return _without_x(parts, parts.block.only(records), out)


def _without_x(parts: _ScoreParts, block: BlockScan, out: Floats) -> Floats:
    """Add what the influence has beside residual·x, for the records of `block`."""
    _add_integrals(block, parts.event, parts.cumulative, out)
    if parts.censoring is None:
        return out
    return _add_censoring(out, block.layout, block.places, block.case, *parts.censoring)


def _own_products(parts: _ScoreParts, kinds: Kinds | None) -> Floats:
    """Σ φ·φᵀ over a block's records.

    Those that end alike have φ = residual·x + rate·u + weight·v with the same u and v. So where
    ties are many, sums by kind of record take the place of the dense φ.
    """
    block, residuals, (count, width) = parts.block, parts.residuals, parts.x.shape
    if kinds is None:
        size = max(_TILE_VALUES // max(width, 1), 1000)
        tiles = (slice(start, start + size) for start in range(0, count, size))
        return reduce(np.add, (gram(_by_record(parts, tile)) for tile in tiles))
    kind, firsts = kinds
    halves = np.repeat([[1.0], [0.0]], firsts.size, axis=0)
    examples = block.only(np.tile(firsts, 2))
    examples = examples._replace(rates=block.rates._replace(value=halves), case=1 - halves)
    vectors = np.split(_without_x(parts, examples, np.zeros((len(halves), width))), 2)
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


def _met(block: BlockScan, integrand: Integrand, carry: Floats) -> Floats:
    return met(
        block.layout, block.curve, integrand.at_risk, integrand.spared, carry, integrand.factor
    )


def integrals_of(
    block: BlockScan,
    integrand: Integrand,
    carry: Floats,
    out: Floats | None,
    observed: bool = True,
) -> Floats:
    """One block's ∫c dM, added to `out` if there is one."""
    if out is None:
        out = np.zeros((block.layout.step.size, integrand.event.shape[1]))
    _add_integrals(block, integrand.event, _met(block, integrand, carry), out, observed)
    return out


def _add_integrals(
    block: BlockScan, event: Floats, cumulative: Floats, out: Floats, observed: bool = True
) -> None:
    layout = block.layout
    mass = block.case[:, 0] * (layout.exit_sign * (layout.exit_sum == EVENTS) * observed)
    kernels.add_integrals(
        layout, block.curve.inverse_survival, block.rates.value, cumulative, (mass, event), out
    )


def _score_integrand(block: BlockScan, means: Means, added: Floats | None) -> Integrand:
    plain = integrands.score_integrand(means, block.hazard, block.events)
    return integrands.with_feedback(plain, block.hazard, added)


def _carried_rate(block: BlockScan) -> Floats:
    layout = block.layout
    return (
        layout.exit_sign
        * block.rates.value[:, 0]
        * block.curve.inverse_survival[layout.table_row, 0]
    )


def _increments(block: BlockScan, integrand: Integrand, carry: Floats) -> tuple[Integers, Floats]:
    """What a block adds to q at each row of the censoring table (equation 10)."""
    out = np.zeros((block.places.rows.size, integrand.event.shape[1]))
    layout, places = block.layout, block.places
    factor = block.curve.survival[layout.step_table_row, 0]
    if integrand.factor is not None:
        factor *= integrand.factor[:, None]
    jumps = integrand.at_risk, factor
    censoring.add_record_terms(layout, places.record, _carried_rate(block), jumps, carry, out)
    tallied = block.rates.sums.sum(axis=0), block.rate_carry.sum(axis=1)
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
