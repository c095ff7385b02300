"""The information matrix, and the engine as an objective for the solvers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskset.kernels import risk_sets as scan
from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import Layout
from riskset.kernels.sorting import scale_rows
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts, add
from riskset.pipelines.semiparametric import integrands
from riskset.pipelines.semiparametric.integrands import Means
from riskset.pipelines.semiparametric.likelihood import Hazard, State, evaluate
from riskset.pipelines.semiparametric.weights import CensoringCurve, Events, Weights
from riskset.pipelines.solvers.newton import Point

# A tile stays in the cache between its two uses.
_TILE_ROWS = 1024


class Curvature(NamedTuple):
    """The information with two measures of its rounding, and the edges of the score's c·dΛ."""

    information: Floats
    second_moments: Floats
    cancellation: float
    score_edges: list[Floats]


@dataclass(frozen=True)
class Evaluation:
    """A batch of one at its coefficients, with derivatives in the columns `x` on demand."""

    state: State
    x: Parts[Floats]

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
        by_record = state.residuals(observed=False).then(_record_term, self.x)
        by_step = self.means.then(
            _step_term,
            state.sets.layouts,
            weights.curve,
            state.hazards,
            weights.events,
            self.feedback,
        )
        totals, edges = None, []
        for found, own in Deferred(_information, by_record, by_step).stream():
            totals = found if totals is None else add(totals, found)
            edges.append(own)
        assert totals is not None
        information, second_moments, (gross, net) = totals
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = 1.0 if state.sets.outcome.logit else gross / net
        return Curvature(information, np.abs(second_moments), float(lost), edges)


@dataclass(frozen=True)
class Objective:
    """The (pseudo-)likelihood of the columns `x` under one set of `weights`."""

    weights: Weights
    x: Parts[Floats]

    def __call__(self, coef: Floats) -> Point:
        """The value and the score at `coef`. The point's state is an `Evaluation`."""
        state = evaluate(self.weights, self.x, coef[:, None], loglik=True)
        here = Evaluation(state, self.x)
        score = state.score(self.x)[:, 0]
        return Point(coef, state.loglik, score, lambda: here.curvature.information, here)

    def null_loglik(self) -> float:
        """The log-likelihood with all coefficients at 0, which needs no pass over the design."""
        return evaluate(self.weights, self.x, np.zeros((1, 1)), loglik=True).loglik


def weighted_gram(x: Floats, weight: Floats) -> Floats:
    """Xᵀ diag(weight) X."""
    width = x.shape[1]
    # The symmetric product does half the work, but BLAS is quick at it only on many columns.
    symmetric = width > 32 and not (weight < 0).any()
    factor, gram = np.sqrt(weight) if symmetric else weight, np.zeros((width, width))
    for start in range(0, len(x), _TILE_ROWS):
        rows = slice(start, start + _TILE_ROWS)
        tile = scale_rows(x[rows], factor[rows])
        gram += np.dot(tile.T, tile if symmetric else x[rows])
    return (gram + gram.T) / 2


def _record_term(slopes: Floats, x: Floats) -> tuple[Floats, Floats]:
    expected = -slopes[:, 0]
    return weighted_gram(x, expected), np.array([np.abs(expected).sum(), expected.sum()])


def _step_term(
    means: Means,
    layout: Layout,
    curve: CensoringCurve,
    hazard: Hazard,
    events: Events,
    added: Floats | None,
) -> tuple[Floats, Floats]:
    integrand = integrands.score_integrand(means, hazard, events)
    integrand = integrands.with_feedback(integrand, hazard, added)
    edges = scan.jump_edges(layout, curve.value, integrand.at_risk)
    own = layout.steps.own
    if added is not None:
        effects = integrands.jump_weights(integrand, hazard) * own[:, None]
        return effects.T @ integrands.jump_slopes(means, hazard, events), edges
    weight = own * events.weight[:, 0]
    if hazard.efron is None or means.tied is None:
        return weighted_gram(means.mean, weight), edges
    # Completing the square in equation 6 leaves two symmetric products.
    plain, mixed, squared = hazard.efron[2:5, :, 0]
    pull = np.divide(mixed, plain, where=plain > 0, out=np.zeros_like(plain))
    tied = np.flatnonzero(pull)
    rest = (weight * np.maximum(squared - pull * mixed, 0.0))[tied]
    first = weighted_gram(means.mean - pull[:, None] * means.tied, weight * plain)
    return first + weighted_gram(means.tied[tied], rest), edges


def _information(
    by_record: tuple[Floats, Floats], by_step: tuple[Floats, Floats]
) -> tuple[tuple[Floats, Floats, Floats], Floats]:
    return (by_record[0] - by_step[0], np.diagonal(by_record[0]), by_record[1]), by_step[1]
