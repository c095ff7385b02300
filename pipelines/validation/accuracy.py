"""The measures that are functions of weighted totals, at one horizon (docs/methods/scores.md)."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.nonparametric.curves import ROUNDING
from riskset.pipelines.validation.censoring import CASE, Horizon, Observed, Steps, by_own_step
from riskset.pipelines.validation.concordance import Terms
from riskset.pipelines.validation.ranks import Ranks


class Estimate(NamedTuple):
    """A measure of every model, and its slope (model, column) in some columns of influence."""

    value: Floats
    slope: Floats

    def covariance(self, columns: Floats) -> Floats:
        """Between the models, given the covariance of the `columns`, of which it reads some."""
        slope = self.slope
        own = columns[: slope.shape[1], : slope.shape[1]]
        spread = slope @ own @ slope.T
        # The AUC of a constant risk, for one, cannot vary.
        fixed = np.diagonal(spread) <= ROUNDING * (slope**2 @ np.diagonal(own))
        return spread * ~(fixed[:, None] | fixed)


def weighted_terms(
    risks: Floats, rows: Observed, steps: Steps, ranks: Ranks, horizon: Horizon, *pairs: Terms
) -> Terms:
    """A partition's terms of N₁, N₀, each model's L and P (equation 2), and then of its `pairs`."""
    status, inverse = rows.at(horizon)
    case = status == CASE
    values = np.vstack([case, ~case, (case - risks) ** 2, ranks.concordant]) * inverse
    own = by_own_step(np.ascontiguousarray(values.T), rows, steps)
    slopes, by_step = zip(own, *pairs, strict=True)
    return (np.hstack(slopes), np.hstack(by_step)) if pairs else own


def total_of(terms: Terms, rows: Observed) -> Floats:
    """A partition's share of the totals. One of pairs comes out twice as large."""
    return np.dot(rows.weights(), terms[0])


def accuracy(totals: Floats, models: int) -> dict[str, Estimate]:
    """Equation 3, and the C-index if `totals` has its pairs."""
    (cases, controls), (loss, pairs) = totals[:2], totals[2 : 2 + 2 * models].reshape(2, -1)
    n, each = cases + controls, np.arange(models)
    # Without cases or without controls, only the Brier score has a meaning.
    product = cases * controls or np.nan
    brier, relative, auc = loss / n, loss * n / product, pairs / (2 * product)
    others = np.array([controls, cases]) / product
    slope = np.zeros((4, models, totals.size))
    slope[0, :, :2], slope[0, each, 2 + each] = -brier[:, None] / n, 1 / n
    slope[1, :, :2], slope[1, each, 2 + each] = np.outer(relative, others - 1 / n), -n / product
    slope[2, :, :2], slope[2, each, 2 + models + each] = -np.outer(auc, others), 1 / product
    found = {"brier": brier, "ipa": 1 - relative, "auc": auc}
    if totals.size > 2 + 2 * models:
        first = 2 + 2 * models + 2 * each
        compared = np.where(totals[first + 1] > 0, totals[first + 1] / 2, np.nan)
        found["c_index"] = totals[first] / 2 / compared
        slope[3, each, first], slope[3, each, first + 1] = (
            1 / compared,
            -found["c_index"] / compared,
        )
    return {
        name: Estimate(value, own) for (name, value), own in zip(found.items(), slope, strict=False)
    }


def observed_expected(cases: float, expected: Floats, first: int) -> Estimate:
    """The weight of the `cases` over each model's sum of risks, whose columns start at `first`."""
    expected, each = np.where(expected > 0, expected, np.nan), np.arange(expected.size)
    slope = np.zeros((each.size, first + each.size))
    slope[:, 0], slope[each, first + each] = 1 / expected, -cases / expected**2
    # No cases give a ratio of 0, whose error is unknown, not 0.
    return Estimate(cases / expected, slope if cases else slope * np.nan)
