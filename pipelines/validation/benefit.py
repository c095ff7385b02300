"""Net benefit, with each model's treated rows under a censoring curve of their own (equation 7)."""

from collections.abc import Callable

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.validation.censoring import (
    CASE,
    Censoring,
    Horizon,
    Observed,
    Steps,
    by_own_step,
)


def net_benefit(
    everyone: Censoring,
    risks: Deferred[Floats],
    time: float,
    thresholds: Floats,
    covariance_of: Callable[[Deferred[Floats]], Floats],
) -> tuple[Floats, Floats]:
    """The benefit (model, threshold), and its covariance (model, model, threshold).

    It is NaN where the last of the treated is censored by the horizon.
    """
    rows = everyone.rows
    weight, count, treated = risks.then(_treated, rows, thresholds).sum()
    value = np.zeros(treated.shape)
    covariance = np.zeros((len(value), *value.shape))
    for h, threshold in enumerate(thresholds):
        slopes: list[Deferred[Floats] | None] = []
        for m, number in enumerate(treated[:, h]):
            slopes.append(None)
            if not number:
                continue
            own = everyone
            if number < count:
                own = Censoring(everyone.times, risks.then(_only_treated, rows, m, threshold))
            if not (horizon := own.horizon(time)).survival.all():
                value[m, h] = np.nan
                continue
            terms = Deferred(_terms, own.rows, own.steps, horizon, threshold / (1 - threshold))
            terms = Deferred(tuple, terms.keep())
            value[m, h] = terms.then(_total).sum() / weight
            slopes[-1] = own.influence(terms, horizon)
        if any(slopes):
            influence = risks.then(_influence, threshold, np.nan_to_num(value[:, h]), *slopes)
            covariance[..., h] = covariance_of(influence) / weight**2
    lost = np.isnan(value)
    return value, np.where(lost[:, None] | lost, np.nan, covariance)


def _treated(risks: Floats, rows: Observed, thresholds: Floats) -> tuple[float, int, Integers]:
    passed = [
        np.bincount(thresholds.searchsorted(own), minlength=thresholds.size + 1) for own in risks
    ]
    return rows.weights().sum(), rows.time.size, np.cumsum(np.flip(passed, 1), axis=1)[:, -2::-1]


def _only_treated(risks: Floats, rows: Observed, m: int, threshold: float) -> Observed:
    return rows._replace(weight=rows.weights() * (risks[m] > threshold))


def _terms(rows: Observed, steps: Steps, horizon: Horizon, odds: float) -> tuple[Floats, Floats]:
    status, inverse = rows.at(horizon)
    return by_own_step((inverse * np.where(status == CASE, 1.0, -odds))[:, None], rows, steps)


def _total(terms: tuple[Floats, Floats]) -> float:
    return terms[1].sum()


def _influence(risks: Floats, threshold: float, value: Floats, *slopes: Floats | None) -> Floats:
    out = np.tile(-value, (risks.shape[1], 1))
    for m, own in enumerate(slopes):
        if own is not None:
            out[:, m] += own[:, 0] * (risks[m] > threshold)
    return out
