"""Estimates as integrals over event times: the score, and weighted sums of baseline jumps.

Each moves with a row's weight by ∫c dM of that row, for its own integrand c (equation 8).
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels import columns as scan
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import TIED, Layout
from riskset.kernels.scans import complete
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.semiparametric.likelihood import Hazard, Risks, State, running_sums
from riskset.pipelines.semiparametric.weights import CensoringCurve, Events


class Means(NamedTuple):
    """E = S1/S0 at each step, (step, term), with the columns that it comes from and their carry."""

    mean: Floats
    tied: Floats | None  # the tied events' share of E, for Efron's ties and the logit link
    columns: scan.Weighted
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


def covariate_means(state: State, x: Parts[Floats]) -> Deferred[Means]:
    """The risk-set means of the columns `x`, for a batch of one."""
    shared = state.sets.layouts, state.weights.curve, state.risks
    carry = state.sets.blocks.carries(x.collect(_column_edges, *shared))
    return Deferred(_means, x, *shared, state.hazards, carry)


def _column_edges(x: Floats, layout: Layout, curve: CensoringCurve, risks: Risks) -> Floats:
    return scan.column_edges(layout, scan.weighted(layout, curve.inverse, risks.risk, x))


def _means(
    x: Floats, layout: Layout, curve: CensoringCurve, risks: Risks, hazard: Hazard, carry: Floats
) -> Means:
    columns = scan.weighted(layout, curve.inverse, risks.risk, x)
    tied = np.zeros((0 if hazard.share is None else len(hazard.share), x.shape[1]))
    mean = scan.at_risk_sums(layout, columns, carry, tied)
    steps = np.indices(layout.step_read.shape, np.int32)[0]
    scan.add_carried_sums(layout, columns, carry, curve.value[layout.step_read, 0], steps, mean)
    mean *= hazard.inverse
    if hazard.share is None:
        return Means(mean, None, columns, carry)
    return Means(mean, complete(tied, carry[:, TIED]) * hazard.inverse, columns, carry)


def score_integrand(means: Means, hazard: Hazard, events: Events) -> Integrand:
    """c = -E, or its average over Efron's ties."""
    if hazard.efron is None:
        event = -means.mean
        if hazard.before is None or means.tied is None:
            return Integrand(event, event * hazard.jump)
        with np.errstate(divide="ignore", invalid="ignore"):
            source = np.where(hazard.inverse > 0, means.tied / hazard.inverse, 0.0)
        return Integrand(event, event * hazard.jump, source=source)
    mean, tied, moment, jump = means.mean, means.tied, hazard.efron, events.weight * hazard.inverse
    return Integrand(
        moment[1] * tied - moment[0] * mean,
        jump * moment[3] * tied - jump * moment[2] * mean,
        jump * moment[4] * tied - jump * moment[3] * mean,
    )


def baseline_integrand(weights: Floats, hazard: Hazard, events: Events) -> Integrand:
    """c = a/S0, for the sum of the baseline's jumps times `weights` a (step, column)."""
    value = weights * hazard.inverse
    if hazard.efron is None:
        return Integrand(value, value * hazard.jump)
    moment, jump = hazard.efron, events.weight * hazard.inverse
    return Integrand(value * moment[0], value * (jump * moment[2]), value * (jump * moment[3]))


def feedback(state: State, integrands: Deferred[Integrand]) -> Parts[Floats] | None:
    """With the logit link a jump raises all later ones. ψ is what that adds (equation 9)."""
    if not state.sets.outcome.logit:
        return None
    later = running_sums(state.sets, integrands.then(_feedback_step, state.hazards), later=True)
    return later.then(_feedback, state.hazards).keep()


def _feedback_step(integrand: Integrand, hazard: Hazard) -> Floats:
    assert hazard.share is not None and hazard.growth is not None
    tied = np.divide(hazard.share, hazard.inverse, where=hazard.inverse > 0, out=hazard.share * 0)
    source = 0.0 if integrand.source is None else integrand.source
    return hazard.growth * (integrand.event * tied + source)


def _feedback(later: Floats, hazard: Hazard) -> Floats:
    assert hazard.share is not None and hazard.growth is not None
    return later * (hazard.inverse / (hazard.growth * (1 + hazard.share)))


def with_feedback(integrand: Integrand, hazard: Hazard, added: Floats | None) -> Integrand:
    """`integrand` plus its `feedback`, if it has any."""
    if added is None or hazard.before is None:
        return integrand
    event = integrand.event + added
    return Integrand(event, event * hazard.jump, event * hazard.before)


def jump_slopes(means: Means, hazard: Hazard, events: Events) -> Floats:
    """The slope of each jump in the coefficients (step, term), with Λ(t-) held."""
    slopes = score_integrand(means, hazard, events).at_risk
    if hazard.before is None or means.tied is None:
        return slopes
    return slopes + hazard.before * means.tied


def jump_weights(integrand: Integrand, hazard: Hazard) -> Floats:
    """The whole effect of each jump on the estimate, feedback included: c·S0."""
    scale = hazard.inverse if hazard.efron is None else hazard.inverse * hazard.efron[0]
    return integrand.event * np.divide(1.0, scale, where=scale > 0, out=np.zeros_like(scale))
