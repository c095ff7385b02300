"""Estimates as integrals over event times: the score, and weighted sums of baseline jumps.

Each moves with a row's weight by ∫c dM of that row, for its own integrand c (equation 8).
"""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import columns as kernels
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import EVENTS, Layout
from riskset.kernels.scans import complete
from riskset.kernels.sorting import scale_rows
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.likelihood import Scan, StepHazard, running_sums
from riskset.pipelines.semiparametric.summands import Merged, column_totals, summands
from riskset.pipelines.semiparametric.weights import Events


class Means(NamedTuple):
    """-E = -S1/S0 at each step, (step, term), with the columns that it is of, and their carry."""

    centring: Floats
    tied: Floats | None  # the tied events' share of E, for Efron's ties and the logit link
    x: DesignBlock
    exits: kernels.Exits
    carry: Floats


class Integrand(NamedTuple):
    """c at each step (step, column), as an event meets it and as c·dΛ for those at risk.

    Tied events are `spared` a part of c·dΛ. With the logit link, `source` is how the estimate
    depends on Λ(t-) directly. With a `factor` for each step, c·dΛ is `at_risk` times that, which
    saves a table.
    """

    event: Floats
    at_risk: Floats
    spared: Floats | None = None
    source: Floats | None = None
    factor: Floats | None = None


def covariate_means(scan: Scan, x: Parts[DesignBlock], of_these: bool = False) -> Deferred[Means]:
    """The risk-set means of `x`, for a batch of one. The scan may have sums `of_these` columns."""
    merged, totals = (scan.merged, scan.column_totals) if of_these else (None, None)
    shared = scan.sets.layouts, scan.weights.curve, scan.rates.pick(0), merged
    carry = scan.sets.blocks.carries(totals or x.collect(column_totals, *shared))
    arguments = x, *shared, scan.step_hazards, carry
    if active_client():  # There, keeping them would cost a round.
        return Deferred(_means, *arguments)
    return Deferred(_known_means, Deferred(_small_means, *arguments).keep(), *arguments)


def _small_means(
    x: DesignBlock,
    layout: Layout,
    curve: CensoringCurve,
    rate: Floats,
    merged: Merged | None,
    *rest: Any,
) -> Means | None:
    """The means, if they take little memory beside the block, as when events are rare or tied."""
    dense_rows = layout.steps.time.size + (0 if merged else np.count_nonzero(layout.exit_sign))
    small = 4 * dense_rows < layout.step.size
    return _means(x, layout, curve, rate, merged, *rest) if small else None


def _known_means(known: Means | None, *arguments: Any) -> Means:
    return known or _means(*arguments)


def _means(
    x: DesignBlock,
    layout: Layout,
    curve: CensoringCurve,
    rate: Floats,
    merged: Merged | None,
    hazard: StepHazard,
    carry: Floats,
) -> Means:
    rows, step, at_risk, exits = summands(x, layout, curve, rate, merged)
    centring, scale = rows.sums_by(step, at_risk, layout.steps.time.size), -hazard.inverse_s0
    kernels.accumulate_at_risk(layout.steps.stratum, carry, scale[:, 0], centring)
    steps = np.indices(layout.step_table_row.shape, np.int32)[0]
    factor = scale * curve.survival[layout.step_table_row, 0]
    kernels.add_carried_sums(layout, exits, carry, factor, steps, centring)
    tied = None
    if hazard.share is not None:
        tied = complete(kernels.event_sums(layout, exits), carry[:, EVENTS]) * hazard.inverse_s0
    return Means(centring, tied, x, exits, carry)


def score_integrand(means: Means, hazard: StepHazard, events: Events) -> Integrand:
    """c = -E, or its average over Efron's ties."""
    centring, tied, efron = means.centring, means.tied, hazard.efron
    if efron is None:
        plain = Integrand(centring, centring, factor=hazard.jump[:, 0])
        if hazard.before is None or tied is None:
            return plain
        with np.errstate(divide="ignore", invalid="ignore"):
            source = np.where(hazard.inverse_s0 > 0, tied / hazard.inverse_s0, 0.0)
        return plain._replace(source=source)
    assert tied is not None
    jump = events.weight * hazard.inverse_s0
    return Integrand(
        efron.f_over_e * tied + efron.over_e * centring,
        jump * efron.f_over_e2 * tied + jump * efron.over_e2 * centring,
        jump * efron.f2_over_e2 * tied + jump * efron.f_over_e2 * centring,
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
    own = score_integrand(means, hazard, events)
    slopes = own.at_risk if own.factor is None else scale_rows(own.at_risk, own.factor)
    if hazard.before is None or means.tied is None:
        return slopes
    return slopes + hazard.before * means.tied


def jump_weights(integrand: Integrand, hazard: StepHazard) -> Floats:
    """The whole effect of each jump on the estimate, feedback included: c·S0."""
    scale = hazard.inverse_s0 if hazard.efron is None else hazard.inverse_s0 * hazard.efron.over_e
    return integrand.event * np.divide(1.0, scale, where=scale > 0, out=np.zeros_like(scale))
