"""Estimates as integrals over event times: the score, and weighted sums of baseline jumps.

Each moves with a row's weight by ∫c dM of that row, for its own integrand c (equation 8).
"""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import columns as kernels
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import EVENTS, Layout
from riskset.kernels.scans import complete
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.likelihood import (
    Rates,
    Scan,
    StepHazard,
    column_totals,
    running_sums,
    weighted_records,
)
from riskset.pipelines.semiparametric.weights import Events


class Means(NamedTuple):
    """E = S1/S0 at each step, (step, term), with the columns that it comes from and their carry."""

    mean: Floats
    tied: Floats | None  # the tied events' share of E, for Efron's ties and the logit link
    x: DesignBlock
    exits: kernels.Exits
    carry: Floats


class Integrand(NamedTuple):
    """c at each step (step, column), as an event meets it and as c·dΛ for those at risk.

    Tied events are `spared` a part of c·dΛ. With the logit link, `source` is how the estimate
    depends on Λ(t-) directly.
    """

    event: Floats
    at_risk: Floats
    spared: Floats | None = None
    source: Floats | None = None


def covariate_means(
    scan: Scan, x: Parts[DesignBlock], totals: list[Floats] | None = None
) -> Deferred[Means]:
    """The risk-set means of the columns `x`, for a batch of one, whose `totals` may be known."""
    shared = scan.sets.layouts, scan.weights.curve, scan.rates
    carry = scan.sets.blocks.carries(totals or x.collect(column_totals, *shared))
    arguments = x, *shared, scan.step_hazards, carry
    if active_client():  # There, keeping them would cost a round.
        return Deferred(_means, *arguments)
    return Deferred(_known_means, Deferred(_small_means, *arguments).keep(), *arguments)


def _small_means(x: DesignBlock, layout: Layout, *rest: Any) -> Means | None:
    """The means, if they take little memory beside the block, as when events are rare."""
    dense_rows = layout.steps.time.size + np.count_nonzero(layout.exit_sign)
    return _means(x, layout, *rest) if 4 * dense_rows < layout.step.size else None


def _known_means(known: Means | None, *arguments: Any) -> Means:
    return known or _means(*arguments)


def _means(
    x: DesignBlock,
    layout: Layout,
    curve: CensoringCurve,
    rates: Rates,
    hazard: StepHazard,
    carry: Floats,
) -> Means:
    at_risk, exits = weighted_records(x, layout, curve, rates)
    mean = x.sums_by(layout.step, at_risk, layout.steps.time.size)
    kernels.accumulate_at_risk(layout.steps.stratum, carry, mean)
    steps = np.indices(layout.step_table_row.shape, np.int32)[0]
    survival = curve.survival[layout.step_table_row, 0]
    kernels.add_carried_sums(layout, exits, carry, survival, steps, mean)
    mean *= hazard.inverse_s0
    tied = None
    if hazard.share is not None:
        tied = complete(kernels.event_sums(layout, exits), carry[:, EVENTS]) * hazard.inverse_s0
    return Means(mean, tied, x, exits, carry)


def score_integrand(means: Means, hazard: StepHazard, events: Events) -> Integrand:
    """c = -E, or its average over Efron's ties."""
    if hazard.efron is None:
        event = -means.mean
        if hazard.before is None or means.tied is None:
            return Integrand(event, event * hazard.jump)
        with np.errstate(divide="ignore", invalid="ignore"):
            source = np.where(hazard.inverse_s0 > 0, means.tied / hazard.inverse_s0, 0.0)
        return Integrand(event, event * hazard.jump, source=source)
    assert means.tied is not None
    mean, tied, efron, jump = (
        means.mean,
        means.tied,
        hazard.efron,
        events.weight * hazard.inverse_s0,
    )
    return Integrand(
        efron.f_over_e * tied - efron.over_e * mean,
        jump * efron.f_over_e2 * tied - jump * efron.over_e2 * mean,
        jump * efron.f2_over_e2 * tied - jump * efron.f_over_e2 * mean,
    )


def baseline_integrand(weights: Floats, hazard: StepHazard, events: Events) -> Integrand:
    """c = a/S0, for the sum of the baseline's jumps times `weights` a (step, column)."""
    value = weights * hazard.inverse_s0
    if hazard.efron is None:
        return Integrand(value, value * hazard.jump)
    efron, jump = hazard.efron, events.weight * hazard.inverse_s0
    return Integrand(
        value * efron.over_e, value * (jump * efron.over_e2), value * (jump * efron.f_over_e2)
    )


def feedback(scan: Scan, integrands: Deferred[Integrand]) -> Parts[Floats] | None:
    """With the logit link a jump raises all later ones. ψ is what that adds (equation 9)."""
    if not scan.sets.outcome.logit:
        return None
    later = running_sums(scan.sets, integrands.then(_feedback_step, scan.hazards), later=True)
    return later.then(_feedback, scan.hazards).keep()


def _feedback_step(integrand: Integrand, hazard: StepHazard) -> Floats:
    assert hazard.share is not None and hazard.growth is not None
    tied = np.divide(
        hazard.share, hazard.inverse_s0, where=hazard.inverse_s0 > 0, out=hazard.share * 0
    )
    source = 0.0 if integrand.source is None else integrand.source
    return hazard.growth * (integrand.event * tied + source)


def _feedback(later: Floats, hazard: StepHazard) -> Floats:
    assert hazard.share is not None and hazard.growth is not None
    return later * (hazard.inverse_s0 / (hazard.growth * (1 + hazard.share)))


def with_feedback(integrand: Integrand, hazard: StepHazard, added: Floats | None) -> Integrand:
    """`integrand` plus its `feedback`, if it has any."""
    if added is None or hazard.before is None:
        return integrand
    event = integrand.event + added
    return Integrand(event, event * hazard.jump, event * hazard.before)


def jump_slopes(means: Means, hazard: StepHazard, events: Events) -> Floats:
    """The slope of each jump in the coefficients (step, term), with Λ(t-) held."""
    slopes = score_integrand(means, hazard, events).at_risk
    if hazard.before is None or means.tied is None:
        return slopes
    return slopes + hazard.before * means.tied


def jump_weights(integrand: Integrand, hazard: StepHazard) -> Floats:
    """The whole effect of each jump on the estimate, feedback included: c·S0."""
    scale = hazard.inverse_s0 if hazard.efron is None else hazard.inverse_s0 * hazard.efron.over_e
    return integrand.event * np.divide(1.0, scale, where=scale > 0, out=np.zeros_like(scale))
