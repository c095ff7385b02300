"""The partial likelihood and its score, for a batch of coefficient vectors at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskset.kernels import risk_sets as scan
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import TIED, Layout
from riskset.kernels.scans import AFTER, BEFORE, complete, edges, sum_after, sum_before
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.semiparametric.risk_sets import Outcome, RiskSets
from riskset.pipelines.semiparametric.weights import CensoringCurve, Events, Weights


class Risks(NamedTuple):
    """A block's risks v·exp(η), and their tallies (one or two pieces, step, channel, batch)."""

    risk: Floats
    sums: Floats


class Hazard(NamedTuple):
    """The baseline at each step, (step, batch). Steps without events hold zeros."""

    inverse: Floats  # 1/S0
    jump: Floats  # dΛ
    share: Floats | None = None  # the tied events' share of S0
    efron: Floats | None = None  # the means of `efron_means`
    spared: Floats | None = None  # the part of dΛ that Efron's tied events do not meet
    before: Floats | None = None  # Λ(t-), for the logit link
    growth: Floats | None = None  # P(t-) of equation 7


@dataclass(frozen=True)
class State:
    """The risk sets evaluated at a batch of coefficients."""

    weights: Weights
    risks: Parts[Risks]
    risk_carry: Parts[Floats]
    hazards: Parts[Hazard]
    jump_edges: list[Floats]
    loglik: float

    @property
    def sets(self) -> RiskSets:
        """The risk sets."""
        return self.weights.sets

    @cached_property
    def exposures(self) -> Deferred[Floats]:
        """The hazard that a record of each step and channel meets."""
        carry = self.sets.blocks.carries(self.jump_edges)
        return Deferred(_exposures, self.sets.layouts, self.weights.curve, self.hazards, carry)

    def residuals(self, observed: bool = True) -> Deferred[Floats]:
        """Each record's observed less expected events; without the observed, their slope in η."""
        case = self.weights.case if observed else None
        return self.exposures.then(
            _residuals, self.sets.layouts, self.weights.curve, self.risks, case
        )

    def score(self, x: Parts[Floats]) -> Floats:
        """The score (term, batch) of the columns `x` (equation 5)."""
        return self.residuals().then(_score, x).sum()


def evaluate(weights: Weights, x: Parts[Floats], coef: Floats, *, loglik: bool = False) -> State:
    """Scan the risk sets at `coef` (term, batch). A batch of one can have its log-likelihood."""
    sets, blocks, curve = weights.sets, weights.sets.blocks, weights.curve
    first = sets.layouts.map(
        _risks, curve, blocks.records, weights.case, x if coef.any() else None, coef, loglik
    )
    totals, linear = zip(*first.pick(1).gather(), strict=True)
    risks = first.pick(0)
    if blocks.leaving:
        bound = risks.sum(_total_risk) * weights.largest_inverse
        rounder = 3 * 2 ** np.ceil(np.log2(bound + 1e-300))
        exact = risks.map(_retally, sets.layouts, curve, rounder)
        risks, totals = exact.pick(0), tuple(exact.pick(1).gather())
    carry = blocks.carries(list(totals))
    second = risks.map(_hazard, carry, sets.layouts, curve, weights.events, sets.outcome, loglik)
    if sets.outcome.logit:
        second = _odds(weights, second.pick(0))
    jump_edges, logs = zip(*second.pick(1).gather(), strict=True)
    value = sum(linear) - sum(logs) if loglik else np.nan
    return State(weights, risks, carry, second.pick(0), list(jump_edges), float(value))


def running_sums(sets: RiskSets, values: Deferred[Floats], *, later: bool) -> Deferred[Floats]:
    """The sum of `values` (step, column) over the earlier or the later steps of each stratum."""
    carry = sets.blocks.carries(list(values.then(_own_edges, sets.layouts).stream()))
    return values.then(_running_sums, sets.layouts, carry, later)


def _own_edges(values: Floats, layout: Layout) -> Floats:
    return edges(layout.steps, values * layout.steps.own[:, None])


def _running_sums(values: Floats, layout: Layout, carry: Floats, later: bool) -> Floats:
    if later:
        return sum_after(layout.steps.stratum, np.ascontiguousarray(values), carry[AFTER])
    return sum_before(layout.steps.stratum, values, carry[BEFORE])


def _risks(
    layout: Layout,
    curve: CensoringCurve,
    records: Records,
    case: Floats,
    x: Floats | None,
    coef: Floats,
    loglik: bool,
) -> tuple[Risks, tuple[Floats, float]]:
    if x is None:
        risk = np.zeros(case.shape)
    elif coef.shape[1] > 1 and (coef == coef[:, :1]).all():  # Replicates start together.
        risk = np.repeat(x @ coef[:, :1], coef.shape[1], axis=1)
    else:
        risk = x @ coef
    if records.offset is not None:
        risk += records.offset[:, None]
    linear = scan.event_sum(layout, case, risk) if loglik else 0.0
    scan.exponentiate(risk.ravel(), case.ravel())
    sums = scan.tally(layout, curve.inverse, risk)
    return Risks(risk, sums[None]), (edges(layout.steps, sums)[:, None], linear)


def _total_risk(risks: Risks) -> Floats:
    return risks.risk.sum(axis=0)


def _retally(
    risks: Risks, layout: Layout, curve: CensoringCurve, rounder: Floats
) -> tuple[Risks, Floats]:
    sums = scan.tally_exactly(layout, curve.inverse, risks.risk, rounder)
    return Risks(risks.risk, sums), np.stack([edges(layout.steps, piece) for piece in sums], axis=1)


def _hazard(
    risks: Risks,
    carry: Floats,
    layout: Layout,
    curve: CensoringCurve,
    events: Events,
    outcome: Outcome,
    loglik: bool,
) -> tuple[Hazard, tuple[Floats, float]]:
    """dΛ by equation 3, or by equation 6 for Efron's ties."""
    pieces = [
        scan.risk_set_sums(layout, curve.value, sums, np.ascontiguousarray(carry[:, piece]))
        for piece, sums in enumerate(risks.sums)
    ]
    total = sum(pieces[1:], pieces[0])
    inverse, jump = scan.breslow_jumps(events.weight, total)
    hazard = Hazard(inverse, jump)
    if outcome.efron or outcome.logit:
        tied = complete(risks.sums[:, :, TIED].sum(axis=0), carry[:, :, TIED].sum(axis=1))
        hazard = hazard._replace(share=tied * inverse)
    if outcome.efron:
        means = scan.efron_means(events.number, tied * inverse)
        hazard = hazard._replace(jump=jump * means[0], efron=means, spared=jump * means[1])
    logs = 0.0
    if loglik:
        with np.errstate(invalid="ignore", divide="ignore"):
            log_total = np.log(np.where(events.weight > 0, total, 1.0))
        log_total += means[5] if outcome.efron else 0.0
        logs = float(layout.steps.own @ (events.weight * log_total)[:, 0])
    return hazard, (scan.jump_edges(layout, curve.value, hazard.jump), logs)


def _odds(weights: Weights, hazards: Parts[Hazard]) -> Parts[tuple[Hazard, tuple[Floats, float]]]:
    """The logit link's baseline. Its affine recursion is two plain scans (equation 7)."""
    sets = weights.sets
    growth = running_sums(sets, Deferred(_log_growth, hazards), later=False).then(np.exp).keep()
    scaled = running_sums(sets, Deferred(_scaled_jump, hazards, growth), later=False)
    return scaled.then(_odds_hazard, growth, hazards, sets.layouts, weights.curve).keep()


def _log_growth(hazard: Hazard) -> Floats:
    assert hazard.share is not None
    return np.log1p(hazard.share)


def _scaled_jump(hazard: Hazard, growth: Floats) -> Floats:
    assert hazard.share is not None
    return hazard.jump / (growth * (1 + hazard.share))


def _odds_hazard(
    scaled: Floats, growth: Floats, hazard: Hazard, layout: Layout, curve: CensoringCurve
) -> tuple[Hazard, tuple[Floats, float]]:
    assert hazard.share is not None
    before = growth * scaled
    jump = hazard.jump + hazard.share * before
    hazard = hazard._replace(jump=jump, before=before, growth=growth)
    return hazard, (scan.jump_edges(layout, curve.value, jump), np.nan)


def met(
    layout: Layout, curve: CensoringCurve, jumps: Floats, spared: Floats | None, carry: Floats
) -> Floats:
    """`exposures` of any `jumps`, of which tied events are `spared` a part."""
    exposure = scan.exposures(layout, curve.value, jumps, carry)
    exposure[:, TIED] = 0.0 if spared is None else -spared
    return exposure


def _exposures(layout: Layout, curve: CensoringCurve, hazard: Hazard, carry: Floats) -> Floats:
    # The logit link's extra mass of an event, r·Λ(t-), acts just as hazard that it is spared.
    spared = hazard.spared if hazard.before is None else hazard.before
    return met(layout, curve, hazard.jump, spared, carry)


def _residuals(
    exposure: Floats, layout: Layout, curve: CensoringCurve, risks: Risks, case: Floats | None
) -> Floats:
    events = np.empty((0, 0)) if case is None else case
    return scan.residuals(layout, curve.inverse, risks.risk, exposure, events)


def _score(residuals: Floats, x: Floats) -> Floats:
    # Not `@`, which holds the GIL when its result is small, however long the sum.
    return np.dot(residuals.T, x).T
