"""AIC, BIC and the likelihood-ratio test, plain or design-based.

Equations are those of docs/methods/paths.md.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.solvers.newton import inverse


class SamplingDesign(NamedTuple):
    """What corrects a likelihood whose rows have sampling weights, or lie in clusters.

    Attributes:
        information: At the estimate, with the curvature of any penalty.
        meat: Of the sandwich: Σ score·scoreᵀ over the independent units.
        weight: The mean sampling weight. Results are those of weights that average 1.
        events: Of a partial likelihood only, the weight of its events: see `at_unit_weight`.
    """

    information: Floats
    meat: Floats
    weight: float = 1.0
    events: float = 0.0

    def effective_df(self) -> float:
        """The sum of the terms' design effects (equation 5)."""
        return float(np.trace(inverse(self.information) @ self.meat)) / self.weight

    def effects(self, tested: Flags | Integers | slice) -> Floats:
        """The matrix whose eigenvalues are the design effects of the `tested` terms."""
        bread = inverse(self.information)[tested]
        return inverse(bread[:, tested]) @ (bread @ self.meat @ bread.T) / self.weight


def at_unit_weight(loglik: Any, weight: float, events: Any = 0.0) -> Any:
    """`loglik` as it would be with the weights divided by `weight`.

    A partial likelihood has the weights inside a log as well, once for each of its `events`.
    """
    return (loglik + events * np.log(weight)) / weight


def information_criteria(loglik: Any, df: Any, n: Any) -> dict[str, Any]:
    """`aic` and `bic` (equation 4), of numbers or of arrays."""
    return {"aic": -2 * loglik + 2 * df, "bic": -2 * loglik + np.log(n) * df}


def likelihood_ratio(gain: float, df: float, effects: Floats | None = None) -> tuple[float, float]:
    """The statistic and its p-value, where `df` more terms raise the log-likelihood by `gain`.

    With their design `effects`, it has Rao and Scott's second-order correction (equation 7).
    """
    statistic = float(np.maximum(2 * gain, 0.0))
    if not df:
        return statistic, np.nan
    if effects is None:
        return statistic, float(chdtrc(df, statistic))
    total, squares = np.trace(effects), np.sum(effects * effects.T)
    if not (total > 0 and squares > 0):
        return np.nan, np.nan
    p = chdtrc(total**2 / squares, statistic * total / squares)
    return float(statistic * df / total), float(p)


def fit_criteria(
    loglik: float,
    null: float,
    df: float,
    n: float,
    tested: Flags | Integers | slice | None = slice(None),
    design: SamplingDesign | None = None,
) -> dict[str, float]:
    """`lr_statistic`, `lr_p`, `aic` and `bic` of a fit with `df` coefficients on `n` rows.

    `tested` picks the coefficients that the `null` model lacks. It is None where no test holds, as
    under a penalty. Give the `design` unless the rows are independent and count alike.
    """
    count = 0 if tested is None else np.arange(round(df))[tested].size
    effects = None
    if design is not None:
        loglik, null = at_unit_weight(np.array([loglik, null]), design.weight, design.events)
        effects = design.effects(tested) if count and tested is not None else None
        df = design.effective_df()
    statistic, p = likelihood_ratio(loglik - null, count, effects)
    return {"lr_statistic": statistic, "lr_p": p, **information_criteria(loglik, df, n)}
