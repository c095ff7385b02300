"""The partial likelihood and its score, for a batch of coefficient vectors at once."""

from dataclasses import dataclass
from functools import cached_property
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import risk_sets as kernels
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import EVENTS, EfronMeans, Layout
from riskset.kernels.scans import (
    AFTER,
    BEFORE,
    INSIDE,
    block_totals,
    complete,
    sum_after,
    sum_before,
)
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.semiparametric.risk_sets import Kinds, Outcome, RiskSets
from riskset.pipelines.semiparametric.summands import (
    Merged,
    column_totals,
    expected_sum,
    in_one_pass,
    merge,
)
from riskset.pipelines.semiparametric.weights import Events, Weights


class Rates(NamedTuple):
    """A block's rates v·exp(η), and their tallies (one or two halves, step, sum, batch).

    A batch of several does not keep its tallies: making them again is as quick as reading them.
    """

    value: Floats
    sums: Floats | None

    def tallies(self, layout: Layout, curve: CensoringCurve) -> Floats:
        """`sums`, kept or not."""
        if self.sums is None:
            return kernels.tally(layout, curve.inverse_survival, self.value)[None]
        return self.sums


class StepHazard(NamedTuple):
    """The baseline at each step, (step, batch). Steps without events hold zeros.

    A batch of several is only scored, so its `inverse_s0` is empty and it has no `efron`.
    """

    inverse_s0: Floats
    jump: Floats  # dΛ
    share: Floats | None = None  # the tied events' share of S0
    efron: EfronMeans | None = None
    spared: Floats | None = None  # the part of dΛ that Efron's tied events do not meet
    before: Floats | None = None  # Λ(t-), for the logit link
    growth: Floats | None = None  # P(t-) of equation 7


@dataclass(frozen=True)
class Scan:
    """The risk sets evaluated at a batch of coefficients."""

    weights: Weights
    rates: Parts[Rates]
    rate_carry: Parts[Floats]
    step_hazards: Deferred[StepHazard] | Parts[StepHazard]
    jump_totals: list[Floats]
    loglik: float
    merged: Parts[Merged | None]
    column_totals: list[Floats] | None  # of rate·x, if they were asked for

    @property
    def sets(self) -> RiskSets:
        """The risk sets."""
        return self.weights.sets

    @cached_property
    def hazards(self) -> Parts[StepHazard]:
        """`step_hazards`, kept for many uses."""
        found = self.step_hazards
        return found.keep() if isinstance(found, Deferred) else found

    @cached_property
    def hazard_met(self) -> Deferred[Floats]:
        """The hazard that a record of each step and sum meets."""
        carry = self.sets.blocks.carries(self.jump_totals)
        return Deferred(
            _hazard_met, self.sets.layouts, self.weights.curve, self.step_hazards, carry
        )

    def residuals(self, observed: bool = True) -> Deferred[Floats]:
        """Each record's observed less expected events; without the observed, their slope in η."""
        case = self.weights.case if observed else None
        return self.hazard_met.then(
            _residuals, self.sets.layouts, self.weights.curve, self.rates, case
        )

    def score(self, x: Parts[DesignBlock]) -> Floats:
        """The score (term, batch) of the columns `x` (equation 5)."""
        return self.residuals().then(_score, x).sum()

    def scores(self, x: Parts[DesignBlock], observed: Parts[Floats | None]) -> Deferred[Floats]:
        """Each block's share of `score`, from the merged sums of `x` where it has some."""
        weights = self.weights
        by_record = self.sets.layouts, weights.curve, self.rates, weights.case
        return self.hazard_met.then(_own_score, x, self.merged, observed, *by_record)


def evaluate(
    weights: Weights,
    x: Parts[DesignBlock],
    coef: Floats,
    *,
    loglik: bool = False,
    merging: bool = False,
    columns: bool = False,
) -> Scan:
    """Scan the risk sets at `coef` (term, batch).

    In the same round, a batch of one can have its log-likelihood, the `merging` of its sums of
    rate·x, and the totals of those `columns`.
    """
    sets, blocks, curve = weights.sets, weights.sets.blocks, weights.curve
    used = x if coef.any() or merging else None
    given = weights.case, used, coef, sets.kinds if merging else None, loglik
    tallied = Deferred(_rates, sets.layouts, curve, blocks.records, blocks.leaving, *given)
    first = tallied.then(_with_columns, x if columns else None, sets.layouts, curve).keep()
    totals, linear, gross, of_columns = zip(*first.pick(1).gather(), strict=True)
    rates = first.pick(0)
    if blocks.leaving:
        bound = np.sum(gross, axis=0) * weights.largest_inverse
        rounder = 3 * 2 ** np.ceil(np.log2(bound + 1e-300))
        exact = rates.map(_retally, sets.layouts, curve, rounder)
        rates, totals = exact.pick(0), tuple(exact.pick(1).gather())
    carry = blocks.carries(list(totals))
    second = Deferred(
        _hazard, rates, carry, sets.layouts, curve, weights.events, sets.outcome, loglik
    )
    hazards: Deferred[StepHazard] | Parts[StepHazard]
    if active_client() and not sets.outcome.logit:
        # Finding them again from the tallies costs less than the round that would keep them.
        hazards, summaries = second.then(getitem, 0), second.then(getitem, 1).collect()
    else:
        kept = _odds(weights, second.keep().pick(0)) if sets.outcome.logit else second.keep()
        hazards, summaries = kept.pick(0), kept.pick(1).gather()
    of_jumps, logs = zip(*summaries, strict=True)
    value = float(sum(linear) - sum(logs)) if loglik else np.nan
    found = list(of_columns) if columns else None
    return Scan(weights, rates, carry, hazards, list(of_jumps), value, first.pick(2), found)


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


_Tallied = tuple[Rates, tuple[Any, ...], Merged | None]


def _rates(
    layout: Layout,
    curve: CensoringCurve,
    records: Records,
    leaving: bool,
    case: Floats,
    x: DesignBlock | None,
    coef: Floats,
    kinds: Kinds | None,
    loglik: bool,
) -> _Tallied:
    merged: Merged | None
    sums = None
    if found := in_one_pass(x, coef, records.offset, case, layout, kinds):
        rate, merged, by_kind, linear = found
        sums = kernels.tally(merged.layout, curve.inverse_survival, by_kind)
    else:
        if coef.any() or records.offset is not None:
            rate = _linear_predictors(x, coef, records.offset, case.shape)
            linear = kernels.event_sum(layout, case, rate) if loglik else 0.0
            kernels.exponentiate(rate.ravel(), case.ravel())
        else:
            rate, linear = case.astype(float, copy=False), 0.0
        if rate.shape[1] == 1:
            sums = kernels.tally(layout, curve.inverse_survival, rate)
        merged = merge(x, layout, kinds, rate)
    if sums is None:
        totals = kernels.tally(layout.by_span(), curve.inverse_survival, rate)[:INSIDE]
    else:
        totals, sums = block_totals(layout.steps, sums), sums[None]
    gross = rate.sum(axis=0) if leaving else None
    return Rates(rate, sums), (totals[:, None], linear, gross), merged


def _linear_predictors(
    x: DesignBlock | None, coef: Floats, offset: Floats | None, shape: tuple[int, ...]
) -> Floats:
    if x is None or not coef.any():
        eta = np.zeros(shape)
    elif coef.shape[1] > 1 and (coef == coef[:, :1]).all():  # Replicates start together.
        eta = np.repeat(x.times(coef[:, :1]), coef.shape[1], axis=1)
    else:
        eta = x.times(coef)
    if offset is not None:
        eta += offset[:, None]
    return eta


def _with_columns(
    tallied: _Tallied, x: DesignBlock | None, layout: Layout, curve: CensoringCurve
) -> _Tallied:
    rates, summary, merged = tallied
    totals = None if x is None else column_totals(x, layout, curve, rates.value, merged)
    return rates, (*summary, totals), merged


def _retally(
    rates: Rates, layout: Layout, curve: CensoringCurve, rounder: Floats
) -> tuple[Rates, Floats]:
    sums = kernels.tally_exactly(layout, curve.inverse_survival, rates.value, rounder)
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
    tallies = rates.tallies(layout, curve)
    halves = [
        kernels.risk_set_sums(layout, curve.survival, sums, np.ascontiguousarray(carry[:, half]))
        for half, sums in enumerate(tallies)
    ]
    total = sum(halves[1:], halves[0])
    inverse, jump = kernels.breslow_jumps(events.weight, total)
    hazard = StepHazard(inverse, jump)
    if outcome.efron or outcome.logit:
        tied = complete(tallies[:, :, EVENTS].sum(axis=0), carry[:, :, EVENTS].sum(axis=1))
        hazard = hazard._replace(share=tied * inverse)
    if outcome.efron:
        means = kernels.efron_means(events.number, tied * inverse)
        hazard = hazard._replace(
            jump=jump * means.over_e, efron=means, spared=jump * means.f_over_e
        )
    logs = 0.0
    if loglik:
        with np.errstate(invalid="ignore", divide="ignore"):
            log_total = np.log(total, out=total)
        if outcome.efron:
            log_total += means.log_e
        own = slice(0 if layout.steps.own[0] else 1, None)
        logs = float(np.dot(events.weight[own, 0], log_total[own, 0]))
    if jump.shape[1] > 1:
        share = hazard.share if outcome.logit else None
        hazard = StepHazard(np.empty((0, 0)), hazard.jump, share, spared=hazard.spared)
    return hazard, (jump_totals(layout, curve, hazard.jump), logs)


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
    return hazard, (jump_totals(layout, curve, jump), np.nan)


def jump_totals(
    layout: Layout, curve: CensoringCurve, jumps: Floats, factor: Floats | None = None
) -> Floats:
    """A block's totals of any `jumps` times each step's `factor`, for the carry of `met`."""
    factor = layout.steps.own if factor is None else factor
    return kernels.jump_totals(layout, curve.survival, jumps, factor)


def met(
    layout: Layout, curve: CensoringCurve, jumps: Floats, spared: Floats | None, carry: Floats
) -> Floats:
    """`hazard_met` of such `jumps`, of which tied events are `spared` a part."""
    cumulative = kernels.hazard_met(layout, curve.survival, jumps, carry)
    if spared is not None:
        cumulative[:, EVENTS] = -spared
    return cumulative


def _hazard_met(layout: Layout, curve: CensoringCurve, hazard: StepHazard, carry: Floats) -> Floats:
    # The logit link's extra mass of an event, r·Λ(t-), acts just as hazard that it is spared.
    spared = hazard.spared if hazard.before is None else hazard.before
    return met(layout, curve, hazard.jump, spared, carry)


def _residuals(
    cumulative: Floats, layout: Layout, curve: CensoringCurve, rates: Rates, case: Floats | None
) -> Floats:
    events = np.empty((0, 0)) if case is None else case
    return kernels.residuals(layout, curve.inverse_survival, rates.value, cumulative, events)


def _score(residuals: Floats, x: DesignBlock) -> Floats:
    return x.transposed_times(residuals)


def _own_score(
    cumulative: Floats,
    x: DesignBlock,
    merged: Merged | None,
    observed: Floats | None,
    layout: Layout,
    curve: CensoringCurve,
    rates: Rates,
    case: Floats,
) -> Floats:
    if merged is None or observed is None:
        return _score(_residuals(cumulative, layout, curve, rates, case), x)
    return observed - expected_sum(merged, curve, cumulative)
