"""The information matrix, and the engine as an objective for the solvers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import Layout
from riskset.pipelines.design.blocks import DenseBlock, DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.semiparametric import integrands
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.integrands import Means
from riskset.pipelines.semiparametric.likelihood import Scan, StepHazard, evaluate, jump_totals
from riskset.pipelines.semiparametric.summands import observed_sum
from riskset.pipelines.semiparametric.weights import Events, Weights
from riskset.pipelines.solvers.newton import Point


class Curvature(NamedTuple):
    """The information with two measures of its rounding, and the totals of the score's c·dΛ."""

    information: Floats
    second_moments: Floats
    cancellation: float
    score_totals: list[Floats]


@dataclass
class Evaluation:
    """A batch of one at its coefficients, with derivatives in the columns `x` on demand.

    The scan's sums of rate·x are used if they are known to be `of_these` columns.
    """

    scan: Scan
    x: Parts[DesignBlock]
    of_these: bool = False

    @cached_property
    def means(self) -> Deferred[Means]:
        """E at each step."""
        return integrands.covariate_means(self.scan, self.x, self.of_these)

    @cached_property
    def feedback(self) -> Parts[Floats] | None:
        """The logit link's addition to the score's integrand."""
        scan, events = self.scan, self.scan.weights.events
        plain = self.means.then(integrands.score_integrand, scan.step_hazards, events)
        return integrands.feedback(scan, plain)

    @cached_property
    def curvature(self) -> Curvature:
        """Minus the Jacobian of the score (equation 5)."""
        return self._curvature(*self._shares().sum())

    def with_curvature(self, scores: Deferred[Floats]) -> Floats:
        """The sum of `scores`, from a round that also finds `curvature`."""
        score, *shares = self._shares().then(_after, scores).sum()
        self.curvature = self._curvature(*shares)
        return score

    def _shares(self) -> Deferred[tuple[Any, ...]]:
        scan, weights = self.scan, self.scan.weights
        return self.means.then(
            _information,
            scan.residuals(observed=False),
            scan.sets.layouts,
            weights.curve,
            scan.step_hazards,
            weights.events,
            self.feedback,
        )

    def _curvature(
        self, information: Floats, second_moments: Floats, expected: Floats, totals: list[Floats]
    ) -> Curvature:
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = 1.0 if self.scan.sets.outcome.logit else expected[0] / expected[1]
        return Curvature(information, np.abs(second_moments), float(lost), totals)


def point_of(here: Any, coef: Floats, loglik: float, score: Floats) -> Point:
    """The solvers' view of `here`, which finds its `curvature` on demand."""
    return Point(
        coef,
        loglik,
        score,
        lambda: here.curvature.information,
        here,
        lambda: here.curvature.second_moments,
    )


def _after(shares: tuple[Any, ...], score: Floats) -> tuple[Any, ...]:
    return score, *shares


@dataclass(frozen=True)
class Objective:
    """The (pseudo-)likelihood of the columns `x` under one set of `weights`.

    An `eager` one finds the information at every point, in the rounds that the score needs anyway.
    """

    weights: Weights
    x: Parts[DesignBlock]
    eager: bool = False

    def __call__(self, coef: Floats) -> Point:
        """The value and the score at `coef`. The point's evaluation is an `Evaluation`."""
        scan = evaluate(
            self.weights, self.x, coef[:, None], loglik=True, merging=True, columns=self.eager
        )
        here, scores = Evaluation(scan, self.x, of_these=True), scan.scores(self.x, self._observed)
        score = here.with_curvature(scores) if self.eager else scores.sum()
        return point_of(here, coef, scan.loglik, score[:, 0])

    @cached_property
    def _observed(self) -> Parts[Floats | None]:
        sets = self.weights.sets
        return self.x.map(observed_sum, sets.layouts, sets.kinds, self.weights.case)

    def null_loglik(self) -> float:
        """The log-likelihood with all coefficients at 0, which needs no pass over the design."""
        return evaluate(self.weights, self.x, np.zeros((1, 1)), loglik=True).loglik


def _information(means: Means, slopes: Floats, *by_step: Any) -> tuple[Any, ...]:
    """A block's share of equation 5, of the measures of its rounding, and of `score_totals`."""
    expected = -slopes[:, 0]
    by_record = means.x.gram(expected)
    centring, totals = _step_term(means, *by_step)
    gross_and_net = np.array([np.abs(expected).sum(), expected.sum()])
    return by_record - centring, np.diagonal(by_record), gross_and_net, [totals]


def _step_term(
    means: Means,
    layout: Layout,
    curve: CensoringCurve,
    hazard: StepHazard,
    events: Events,
    added: Floats | None,
) -> tuple[Floats, Floats]:
    integrand = integrands.score_integrand(means, hazard, events)
    integrand = integrands.with_feedback(integrand, hazard, added)
    totals = jump_totals(layout, curve, integrand.at_risk, integrand.factor)
    own = layout.steps.own
    if added is not None:
        effects = integrands.jump_weights(integrand, hazard) * own[:, None]
        return effects.T @ integrands.jump_slopes(means, hazard, events), totals
    weight = own * events.weight[:, 0]
    if hazard.efron is None or means.tied is None:
        return DenseBlock(means.centring).gram(weight), totals
    # Completing the square in equation 6 leaves two symmetric products.
    efron = hazard.efron
    plain, mixed, squared = efron.over_e2[:, 0], efron.f_over_e2[:, 0], efron.f2_over_e2[:, 0]
    pull = np.divide(mixed, plain, where=plain > 0, out=np.zeros_like(plain))
    tied = np.flatnonzero(pull)
    rest = (weight * np.maximum(squared - pull * mixed, 0.0))[tied]
    first = DenseBlock(means.centring + pull[:, None] * means.tied).gram(weight * plain)
    return first + DenseBlock(means.tied[tied]).gram(rest), totals
