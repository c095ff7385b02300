"""Brier score, IPA and AUC at one horizon, with their covariance (docs/methods/scores.md)."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import group_sums
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.nonparametric.curves import ROUNDING
from riskset.pipelines.nonparametric.tally import square_weights
from riskset.pipelines.validation.censoring import CASE, Censoring, Horizon, Observed
from riskset.pipelines.validation.ranks import Ranks

MEASURES = ("brier", "ipa", "auc")


class Accuracy(NamedTuple):
    """The `MEASURES` of every model. `null` is the Brier score of the cohort's own incidence."""

    value: Floats  # (measure, model)
    covariance: Floats  # (measure, model, model)
    null: float


def accuracy(
    outcomes: Parts[Observed],
    risks: Deferred[Floats],
    ranks: Parts[Ranks],
    censoring: Censoring,
    horizon: Horizon,
    *,
    models: int,
    frequency: bool,
) -> Accuracy:
    """The scores, which are smooth functions of the totals of equation 2."""
    terms = risks.then(_terms, outcomes, ranks, horizon, frequency)
    totals, gram = terms.then(_totals).sum()
    added = censoring.added_covariance(terms.then(_by_step), horizon, 2 + 2 * models)
    return _from_totals(totals, gram + added)


class _Terms(NamedTuple):
    """A partition's ω·h (total, row), with each row's step, v, and v² if its status is known."""

    values: Floats
    step: Integers
    weight: Floats
    square: Floats


def _terms(
    risks: Floats, outcomes: Observed, ranks: Ranks, horizon: Horizon, frequency: bool
) -> _Terms:
    status, step, inverse = outcomes.at(horizon)
    case, weight = status == CASE, outcomes.weights()
    square = square_weights(weight, frequency)
    assert square is not None
    values = np.vstack([case, ~case, (case - risks) ** 2, ranks.concordant]) * inverse
    return _Terms(values, step, weight, square * (inverse > 0))


def _totals(terms: _Terms) -> tuple[Floats, Floats]:
    return terms.values @ terms.weight, (terms.values * terms.square) @ terms.values.T


def _by_step(terms: _Terms) -> tuple[Integers, Floats]:
    columns = np.vstack([terms.values * terms.weight, terms.values * terms.square, terms.square])
    steps, index = np.unique(terms.step, return_inverse=True)
    return steps, group_sums(index, columns.T, steps.size)


def _from_totals(totals: Floats, covariance: Floats) -> Accuracy:
    """Equation 3, and the delta method."""
    (cases, controls), (loss, pairs) = totals[:2], totals[2:].reshape(2, -1)
    n, models = cases + controls, np.arange(loss.size)
    # Without cases or without controls, only the Brier score has a meaning.
    product = cases * controls or np.nan
    brier, relative, auc = loss / n, loss * n / product, pairs / (2 * product)
    others = np.array([controls, cases]) / product
    slope = np.zeros((len(MEASURES), models.size, totals.size))
    slope[0, :, :2], slope[0, models, 2 + models] = -brier[:, None] / n, 1 / n
    slope[1, :, :2], slope[1, models, 2 + models] = np.outer(relative, others - 1 / n), -n / product
    slope[2, :, :2], slope[2, models, 2 + models.size + models] = (
        -np.outer(auc, others),
        1 / product,
    )
    spread = slope @ covariance @ slope.swapaxes(1, 2)
    # The AUC of a constant risk, for one, cannot vary.
    fixed = np.einsum("smm->sm", spread) <= ROUNDING * (slope**2 @ np.diagonal(covariance))
    spread *= ~(fixed[:, None] | fixed[:, :, None])
    return Accuracy(np.array([brier, 1 - relative, auc]), spread, cases * controls / n**2)
