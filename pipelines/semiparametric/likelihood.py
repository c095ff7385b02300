"""The partial likelihood and its score, for a batch of coefficient vectors at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import risk_sets as scan
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import AT_RISK, EVENTS, EfronMeans, Layout
from riskset.kernels.scans import AFTER, BEFORE, block_totals, complete, sum_after, sum_before
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.semiparametric.risk_sets import Outcome, RiskSets
from riskset.pipelines.semiparametric.weights import Events, Weights


class Rates(NamedTuple):
    """A block's rates v·exp(η), and their tallies (one or two halves, step, sum, batch)."""

    value: Floats
    sums: Floats


class StepHazard(NamedTuple):
    """The baseline at each step, (step, batch). Steps without events hold zeros."""

    inverse_s0: Floats
    jump: Floats  # dΛ
    share: Floats | None = None  # the tied events' share of S0
    efron: EfronMeans | None = None
    spared: Floats | None = None  # the part of dΛ that Efron's tied events do not meet
    before: Floats | None = None  # Λ(t-), for the logit link
    growth: Floats | None = None  # P(t-) of equation 7


@dataclass(frozen=True)
class State:
    """The risk sets evaluated at a batch of coefficients."""

    weights: Weights
    rates: Parts[Rates]
    rate_carry: Parts[Floats]
    hazards: Parts[StepHazard]
    jump_totals: list[Floats]
    loglik: float

    @property
    def sets(self) -> RiskSets:
        """The risk sets."""
        return self.weights.sets

    @cached_property
    def hazard_met(self) -> Deferred[Floats]:
        """The hazard that a record of each step and sum meets."""
        carry = self.sets.blocks.carries(self.jump_totals)
        return Deferred(_hazard_met, self.sets.layouts, self.weights.curve, self.hazards, carry)

    def residuals(self, observed: bool = True) -> Deferred[Floats]:
        """Each record's observed less expected events; without the observed, their slope in η."""
        case = self.weights.case if observed else None
        return self.hazard_met.then(
            _residuals, self.sets.layouts, self.weights.curve, self.rates, case
        )

    def score(self, x: Parts[DesignBlock]) -> Floats:
        """The score (term, batch) of the columns `x` (equation 5)."""
        return self.residuals().then(_score, x).sum()


def evaluate(
    weights: Weights, x: Parts[DesignBlock], coef: Floats, *, loglik: bool = False
) -> State:
    """Scan the risk sets at `coef` (term, batch). A batch of one can have its log-likelihood."""
    sets, blocks, curve = weights.sets, weights.sets.blocks, weights.curve
    first = sets.layouts.map(
        _rates, curve, blocks.records, weights.case, x if coef.any() else None, coef, loglik
    )
    totals, linear, gross = zip(*first.pick(1).gather(), strict=True)
    rates = first.pick(0)
    if blocks.leaving:
        bound = np.sum(gross, axis=0) * weights.largest_inverse
        rounder = 3 * 2 ** np.ceil(np.log2(bound + 1e-300))
        exact = rates.map(_retally, sets.layouts, curve, rounder)
        rates, totals = exact.pick(0), tuple(exact.pick(1).gather())
    carry = blocks.carries(list(totals))
    second = rates.map(_hazard, carry, sets.layouts, curve, weights.events, sets.outcome, loglik)
    if sets.outcome.logit:
        second = _odds(weights, second.pick(0))
    jump_totals, logs = zip(*second.pick(1).gather(), strict=True)
    value = sum(linear) - sum(logs) if loglik else np.nan
    return State(weights, rates, carry, second.pick(0), list(jump_totals), float(value))


def running_sums(sets: RiskSets, values: Deferred[Floats], *, later: bool) -> Deferred[Floats]:
    """The sum of `values` (step, column) over the earlier or the later steps of each stratum."""
    carry = sets.blocks.carries(values.then(_own_totals, sets.layouts).collect())
    return values.then(_running_sums, sets.layouts, carry, later)


def _own_totals(values: Floats, layout: Layout) -> Floats:
    return block_totals(layout.steps, values * layout.steps.own[:, None])


def _running_sums(values: Floats, layout: Layout, carry: Floats, later: bool) -> Floats:
    if later:
        return sum_after(layout.steps.stratum, np.ascontiguousarray(values), carry[AFTER])
    return sum_before(layout.steps.stratum, values, carry[BEFORE])


def _rates(
    layout: Layout,
    curve: CensoringCurve,
    records: Records,
    case: Floats,
    x: DesignBlock | None,
    coef: Floats,
    loglik: bool,
) -> tuple[Rates, tuple[Floats, float, Any]]:
    if x is None:
        rate = np.zeros(case.shape)
    elif coef.shape[1] > 1 and (coef == coef[:, :1]).all():  # Replicates start together.
        rate = np.repeat(x.times(coef[:, :1]), coef.shape[1], axis=1)
    else:
        rate = x.times(coef)
    if records.offset is not None:
        rate += records.offset[:, None]
    linear = scan.event_sum(layout, case, rate) if loglik else 0.0
    scan.exponentiate(rate.ravel(), case.ravel())
    sums = scan.tally(layout, curve.inverse_survival, rate)
    gross = rate.sum(axis=0) if records.kind.any() else sums[:, AT_RISK].sum(axis=0)
    return Rates(rate, sums[None]), (block_totals(layout.steps, sums)[:, None], linear, gross)


def _retally(
    rates: Rates, layout: Layout, curve: CensoringCurve, rounder: Floats
) -> tuple[Rates, Floats]:
    sums = scan.tally_exactly(layout, curve.inverse_survival, rates.value, rounder)
    return Rates(rates.value, sums), np.stack(
        [block_totals(layout.steps, half) for half in sums], axis=1
    )


def _hazard(
    rates: Rates,
    carry: Floats,
    layout: Layout,
    curve: CensoringCurve,
    events: Events,
    outcome: Outcome,
    loglik: bool,
) -> tuple[StepHazard, tuple[Floats, float]]:
    """dΛ by equation 3, or by equation 6 for Efron's ties."""
    halves = [
        scan.risk_set_sums(layout, curve.survival, sums, np.ascontiguousarray(carry[:, half]))
        for half, sums in enumerate(rates.sums)
    ]
    total = sum(halves[1:], halves[0])
    inverse, jump = scan.breslow_jumps(events.weight, total)
    hazard = StepHazard(inverse, jump)
    if outcome.efron or outcome.logit:
        tied = complete(rates.sums[:, :, EVENTS].sum(axis=0), carry[:, :, EVENTS].sum(axis=1))
        hazard = hazard._replace(share=tied * inverse)
    if outcome.efron:
        means = scan.efron_means(events.number, tied * inverse)
        hazard = hazard._replace(
            jump=jump * means.over_e, efron=means, spared=jump * means.f_over_e
        )
    logs = 0.0
    if loglik:
        with np.errstate(invalid="ignore", divide="ignore"):
            log_total = np.log(np.where(events.weight > 0, total, 1.0))
        log_total += means.log_e if outcome.efron else 0.0
        logs = float(layout.steps.own @ (events.weight * log_total)[:, 0])
    return hazard, (scan.jump_totals(layout, curve.survival, hazard.jump), logs)


def _odds(
    weights: Weights, hazards: Parts[StepHazard]
) -> Parts[tuple[StepHazard, tuple[Floats, float]]]:
    """The logit link's baseline. Its affine recursion is two plain scans (equation 7)."""
    sets = weights.sets
    growth = running_sums(sets, Deferred(_log_growth, hazards), later=False).then(np.exp).keep()
    scaled = running_sums(sets, Deferred(_scaled_jump, hazards, growth), later=False)
    return scaled.then(_odds_hazard, growth, hazards, sets.layouts, weights.curve).keep()


def _log_growth(hazard: StepHazard) -> Floats:
    assert hazard.share is not None
    return np.log1p(hazard.share)


def _scaled_jump(hazard: StepHazard, growth: Floats) -> Floats:
    assert hazard.share is not None
    return hazard.jump / (growth * (1 + hazard.share))


def _odds_hazard(
    scaled: Floats, growth: Floats, hazard: StepHazard, layout: Layout, curve: CensoringCurve
) -> tuple[StepHazard, tuple[Floats, float]]:
    assert hazard.share is not None
    before = growth * scaled
    jump = hazard.jump + hazard.share * before
    hazard = hazard._replace(jump=jump, before=before, growth=growth)
    return hazard, (scan.jump_totals(layout, curve.survival, jump), np.nan)


def met(
    layout: Layout, curve: CensoringCurve, jumps: Floats, spared: Floats | None, carry: Floats
) -> Floats:
    """`hazard_met` of any `jumps`, of which tied events are `spared` a part."""
    cumulative = scan.hazard_met(layout, curve.survival, jumps, carry)
    cumulative[:, EVENTS] = 0.0 if spared is None else -spared
    return cumulative


def _hazard_met(layout: Layout, curve: CensoringCurve, hazard: StepHazard, carry: Floats) -> Floats:
    # The logit link's extra mass of an event, r·Λ(t-), acts just as hazard that it is spared.
    spared = hazard.spared if hazard.before is None else hazard.before
    return met(layout, curve, hazard.jump, spared, carry)


def _residuals(
    cumulative: Floats, layout: Layout, curve: CensoringCurve, rates: Rates, case: Floats | None
) -> Floats:
    events = np.empty((0, 0)) if case is None else case
    return scan.residuals(layout, curve.inverse_survival, rates.value, cumulative, events)


def _score(residuals: Floats, x: DesignBlock) -> Floats:
    return x.transposed_times(residuals)
