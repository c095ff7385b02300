"""Influence functions: how an estimate moves with each record's weight, times that weight."""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import censoring
from riskset.kernels import risk_sets as scan
from riskset.kernels.columns import add_carried_sums
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.risk_sets import TIED, Layout
from riskset.kernels.sorting import add_rows, scale_rows
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import share
from riskset.pipelines.semiparametric import integrands
from riskset.pipelines.semiparametric.information import Evaluation
from riskset.pipelines.semiparametric.integrands import Integrand, Means
from riskset.pipelines.semiparametric.likelihood import Hazard, Risks, State, met
from riskset.pipelines.semiparametric.risk_sets import TablePlaces
from riskset.pipelines.semiparametric.weights import CensoringCurve, Events


class BlockState(NamedTuple):
    """One block's share of a `State`."""

    layout: Layout
    ranks: TablePlaces
    curve: CensoringCurve
    case: Floats
    events: Events
    risks: Risks
    risk_carry: Floats
    hazard: Hazard


def blocks_of(state: State) -> Deferred[BlockState]:
    """`state`, block by block."""
    sets, weights = state.sets, state.weights
    fixed = sets.layouts, sets.ranks, weights.curve, weights.case, weights.events
    return Deferred(BlockState, *fixed, state.risks, state.risk_carry, state.hazards)


def score_influence(here: Evaluation) -> Deferred[Floats]:
    """Each record's contribution to the score: ∫(x - E) dM, and the term for estimating W."""
    state, block = here.state, blocks_of(here.state)
    carry = state.sets.blocks.carries(here.curvature.score_edges)
    start = Deferred(scale_rows, here.x, state.residuals().then(np.ravel))
    influence = block.then(_score_integrals, here.means, here.feedback, carry, start)
    increments = block.then(_score_increments, here.means, here.feedback, carry, state.exposures)
    return _with_censoring(state, influence, increments, len(here.curvature.information))


def baseline_influence(
    here: Evaluation, weights: Deferred[Floats], start: Deferred[Floats]
) -> tuple[Deferred[Floats], Floats]:
    """The influence on Σ a·dΛ with the coefficients held, and its slope (column, term) in them.

    `weights` gives a for each block, (step, column). The influence is added to the first columns of
    `start`.
    """
    state, block = here.state, blocks_of(here.state)
    integrand = weights.then(integrands.baseline_integrand, state.hazards, state.weights.events)
    added = integrands.feedback(state, integrand)
    integrand = integrand.then(integrands.with_feedback, state.hazards, added)
    edges, slopes = zip(*block.then(_edges_and_slope, integrand, here.means).stream(), strict=True)
    carry = state.sets.blocks.carries(list(edges))
    influence = block.then(integrals_of, integrand, carry, start)
    increments = block.then(_increments, integrand, carry)
    return _with_censoring(state, influence, increments, len(slopes[0])), np.sum(slopes, axis=0)


def integrals(
    state: State, integrand: Deferred[Integrand], *, observed: bool = True
) -> Deferred[Floats]:
    """Each record's ∫c dM with W taken as known; without the observed events, its slope in η."""
    block = blocks_of(state)
    carry = state.sets.blocks.carries(list(block.then(_edges, integrand).stream()))
    return block.then(integrals_of, integrand, carry, None, observed)


def _edges(block: BlockState, integrand: Integrand) -> Floats:
    return scan.jump_edges(block.layout, block.curve.value, integrand.at_risk)


def _edges_and_slope(
    block: BlockState, integrand: Integrand, means: Means
) -> tuple[Floats, Floats]:
    slopes = integrands.jump_slopes(means, block.hazard, block.events)
    slopes *= block.layout.steps.own[:, None]
    return _edges(block, integrand), integrands.jump_weights(integrand, block.hazard).T @ slopes


def _met(block: BlockState, integrand: Integrand, carry: Floats) -> Floats:
    return met(block.layout, block.curve, integrand.at_risk, integrand.spared, carry)


def integrals_of(
    block: BlockState,
    integrand: Integrand,
    carry: Floats,
    out: Floats | None,
    observed: bool = True,
) -> Floats:
    """One block's ∫c dM, added to `out` if there is one."""
    layout = block.layout
    if out is None:
        out = np.zeros((layout.step.size, integrand.event.shape[1]))
    mass = block.case[:, 0] * (layout.second * (layout.channel == TIED) * observed)
    exposure = _met(block, integrand, carry)
    events = mass, integrand.event
    scan.add_integrals(layout, block.curve.inverse, block.risks.risk, exposure, events, out)
    return out


def _score_integrand(block: BlockState, means: Means, added: Floats | None) -> Integrand:
    plain = integrands.score_integrand(means, block.hazard, block.events)
    return integrands.with_feedback(plain, block.hazard, added)


def _score_integrals(
    block: BlockState, means: Means, added: Floats | None, carry: Floats, start: Floats
) -> Floats:
    return integrals_of(block, _score_integrand(block, means, added), carry, start)


def _carried_risk(block: BlockState) -> Floats:
    layout = block.layout
    return layout.second * block.risks.risk[:, 0] * block.curve.inverse[layout.read, 0]


def _increments(block: BlockState, integrand: Integrand, carry: Floats) -> tuple[Integers, Floats]:
    """What a block adds to q at each row of the censoring table (equation 10)."""
    out = np.zeros((block.ranks.rows.size, integrand.event.shape[1]))
    layout, exposure = block.layout, _met(block, integrand, carry)
    censoring.add_record_terms(layout, block.ranks.record, _carried_risk(block), exposure, out)
    tallied = block.risks.sums.sum(axis=0), block.risk_carry.sum(axis=1)
    rank = block.ranks.step
    censoring.add_step_terms(layout, rank, block.curve.value, tallied, integrand.at_risk, out)
    return block.ranks.rows, out


def _score_increments(
    block: BlockState, means: Means, added: Floats | None, carry: Floats, exposure: Floats
) -> tuple[Integers, Floats]:
    """`_increments` of -E, and the same for x."""
    rows, out = _increments(block, _score_integrand(block, means, added), carry)
    layout, ranks = block.layout, block.ranks
    expected = means.columns.second * exposure[layout.step, layout.channel, 0]
    censoring.add_covariate_terms(layout, ranks.record, expected, means.columns.x, out)
    taken = block.curve.value[layout.step_read, 0] * block.hazard.jump * layout.steps.own[:, None]
    add_carried_sums(layout, means.columns, means.carry, -taken, ranks.step, out)
    return rows, out


def _with_censoring(
    state: State, influence: Deferred[Floats], increments: Deferred[Any], width: int
) -> Deferred[Floats]:
    sets, weights = state.sets, state.weights
    if sets.table is None:
        return influence
    table = np.zeros((sets.table.time.size, width))
    for rows, found in increments.stream():
        add_rows(rows, found, table)
    censoring.compensate(sets.table.starts, weights.influence_factor, table)
    curves = share((weights.censoring_hazard, table))
    return influence.then(_add_censoring, sets.layouts, sets.ranks, weights.case, curves)


def _add_censoring(
    out: Floats, layout: Layout, ranks: TablePlaces, case: Floats, curves: tuple[Floats, Floats]
) -> Floats:
    rank, signed = ranks.rows[ranks.record], layout.sign * case[:, 0]
    censoring.add_censoring_integrals(rank, ranks.jump, signed, *curves, out)
    return out
