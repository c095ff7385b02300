"""The information matrix, and the engine as an objective for the solvers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import risk_sets as scan
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import Layout
from riskset.pipelines.design.blocks import DenseBlock, DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.semiparametric import integrands
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.integrands import Means
from riskset.pipelines.semiparametric.likelihood import State, StepHazard, evaluate
from riskset.pipelines.semiparametric.weights import Events, Weights
from riskset.pipelines.solvers.newton import Point


class Curvature(NamedTuple):
    """The information with two measures of its rounding, and the totals of the score's c·dΛ."""

    information: Floats
    second_moments: Floats
    cancellation: float
    score_totals: list[Floats]


@dataclass(frozen=True)
class Evaluation:
    """A batch of one at its coefficients, with derivatives in the columns `x` on demand."""

    state: State
    x: Parts[DesignBlock]

    @cached_property
    def means(self) -> Deferred[Means]:
        """E at each step."""
        return integrands.covariate_means(self.state, self.x)

    @cached_property
    def feedback(self) -> Parts[Floats] | None:
        """The logit link's addition to the score's integrand."""
        state = self.state
        plain = self.means.then(integrands.score_integrand, state.hazards, state.weights.events)
        return integrands.feedback(state, plain)

    @cached_property
    def curvature(self) -> Curvature:
        """Minus the Jacobian of the score (equation 5)."""
        state, weights = self.state, self.state.weights
        found = self.means.then(
            _information,
            state.residuals(observed=False),
            state.sets.layouts,
            weights.curve,
            state.hazards,
            weights.events,
            self.feedback,
        )
        information, second_moments, (gross, net), totals = found.sum()
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = 1.0 if state.sets.outcome.logit else gross / net
        return Curvature(information, np.abs(second_moments), float(lost), totals)


@dataclass(frozen=True)
class Objective:
    """The (pseudo-)likelihood of the columns `x` under one set of `weights`."""

    weights: Weights
    x: Parts[DesignBlock]

    def __call__(self, coef: Floats) -> Point:
        """The value and the score at `coef`. The point's state is an `Evaluation`."""
        state = evaluate(self.weights, self.x, coef[:, None], loglik=True)
        here = Evaluation(state, self.x)
        score = state.score(self.x)[:, 0]
        return Point(coef, state.loglik, score, lambda: here.curvature.information, here)

    def null_loglik(self) -> float:
        """The log-likelihood with all coefficients at 0, which needs no pass over the design."""
        return evaluate(self.weights, self.x, np.zeros((1, 1)), loglik=True).loglik


def _information(means: Means, slopes: Floats, *by_step: Any) -> tuple[Any, ...]:
    """A block's share of equation 5, of the measures of its rounding, and of `score_totals`."""
    expected = -slopes[:, 0]
    by_record = DenseBlock(means.columns.x).gram(expected)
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
    totals = scan.jump_totals(layout, curve.survival, integrand.at_risk)
    own = layout.steps.own
    if added is not None:
        effects = integrands.jump_weights(integrand, hazard) * own[:, None]
        return effects.T @ integrands.jump_slopes(means, hazard, events), totals
    weight = own * events.weight[:, 0]
    if hazard.efron is None or means.tied is None:
        return DenseBlock(means.mean).gram(weight), totals
    # Completing the square in equation 6 leaves two symmetric products.
    efron = hazard.efron
    plain, mixed, squared = efron.over_e2[:, 0], efron.f_over_e2[:, 0], efron.f2_over_e2[:, 0]
    pull = np.divide(mixed, plain, where=plain > 0, out=np.zeros_like(plain))
    tied = np.flatnonzero(pull)
    rest = (weight * np.maximum(squared - pull * mixed, 0.0))[tied]
    first = DenseBlock(means.mean - pull[:, None] * means.tied).gram(weight * plain)
    return first + DenseBlock(means.tied[tied]).gram(rest), totals
