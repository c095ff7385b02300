"""Scores by subgroup, each under its own censoring curve, and their random-effects pooling."""

from functools import partial

import numpy as np
from scipy.special import expit, logit, stdtrit

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, deliver, take
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import report, watching
from riskset.pipelines.validation.horizons import Found, Scoring, score_rows
from riskset.pipelines.validation.measures import SHARES

# A subgroup of up to this many rows is scored by one task. A larger one is spread over the workers.
MOST_IN_A_TASK = 2**18


def score_subgroups(rows: Parts[Arrays], count: int, scoring: Scoring) -> list[Found]:
    """The scores of each of `count` values of the rows' field `subgroup`, which all occur."""
    report("Scoring the subgroups")
    by_partition = np.array(rows.collect(_sizes, count))
    sizes, found = by_partition.sum(axis=0), {}
    nbytes = 8 * (4 + scoring.times.size * scoring.models)
    if (small := np.flatnonzero(sizes <= MOST_IN_A_TASK)).size:
        target = np.full(count, -1)
        target[small] = np.arange(small.size)
        sent, finish = Deferred(_to_task, rows, target), partial(_in_one_task, scoring)
        scored = deliver([sent], small.size, finish, nbytes=nbytes * sizes[small].sum())
        found = dict(zip(small, scored.gather(), strict=True))
    for g in np.flatnonzero(sizes > MOST_IN_A_TASK):
        before = Parts(np.cumsum(by_partition[:, g]) - by_partition[:, g])
        sent, parts = Deferred(_spread, rows, g, before), -(-sizes[g] // MOST_IN_A_TASK)
        with watching(None):
            found[g] = score_rows(deliver([sent], parts, dict, nbytes=nbytes * sizes[g]), scoring)
    return [found[g] for g in range(count)]


def _sizes(rows: Arrays, count: int) -> Integers:
    return np.bincount(rows["subgroup"], minlength=count)


def _to_task(rows: Arrays, target: Integers) -> tuple[Arrays, Integers]:
    sent = np.flatnonzero(target[rows["subgroup"]] >= 0)
    return take(rows, sent), target[rows["subgroup"][sent]]


def _spread(rows: Arrays, subgroup: int, before: int) -> tuple[Arrays, Integers]:
    own = np.flatnonzero(rows["subgroup"] == subgroup)
    return take(rows, own), (before + np.arange(own.size)) // MOST_IN_A_TASK


def _in_one_task(scoring: Scoring, rows: Arrays) -> Found:
    present, group = np.unique(rows["group"], return_inverse=True)
    with watching(None):
        own = Parts([rows | {"group": group.astype(np.int32)}])
        return score_rows(own, scoring._replace(strata=present.size))


def pooled(name: str, value: Floats, se: Floats, level: float) -> dict[str, Floats]:
    """The random-effects summary of a measure over the last axis, by suffix (equation 8).

    Shares are pooled as logits and a ratio as its log. A subgroup without an error is left out.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if name in SHARES:
            there, back, slope = logit(value), expit, lambda v: v * (1 - v)
        elif name == "observed_expected":
            there, back, slope = np.log(value), np.exp, lambda v: v
        else:
            there, back, slope = value, np.asarray, np.ones_like
        errors = se / slope(value)
    found = np.apply_along_axis(_pooled, -1, np.concatenate([there, errors], axis=-1), level)
    mean, error, tau, margin, reach = np.moveaxis(found, -1, 0)
    return {
        "": back(mean),
        "_se": error * slope(back(mean)),
        "_lower": back(mean - margin),
        "_upper": back(mean + margin),
        "_prediction_lower": back(mean - reach),
        "_prediction_upper": back(mean + reach),
        "_tau": tau,
    }


def _pooled(given: Floats, level: float) -> Floats:
    """The mean, its error, τ, and the half-widths of the confidence and prediction intervals."""
    from scipy.optimize import brentq

    y, se = given.reshape(2, -1)
    used = np.isfinite(y) & np.isfinite(se) & (se > 0)
    y, variance, count = y[used], se[used] ** 2, int(used.sum())
    if count < 2:
        return np.full(5, np.nan)

    def restricted_score(between: float) -> float:
        weight = 1 / (variance + between)
        away = y - weight @ y / weight.sum()
        return weight**2 @ away**2 - weight.sum() + weight @ weight / weight.sum()

    most = 4 * (np.ptp(y) ** 2 + variance.max())
    between = brentq(restricted_score, 0, most, xtol=1e-14 * most) if restricted_score(0) > 0 else 0
    weight = 1 / (variance + between)
    mean = weight @ y / weight.sum()
    # Hartung and Knapp's error, which is not allowed to fall below the usual one.
    error = np.sqrt(max(1.0, weight @ (y - mean) ** 2 / (count - 1)) / weight.sum())
    critical = stdtrit([count - 1, count - 2 or np.nan], 0.5 + level / 2)
    return np.array(
        [mean, error, np.sqrt(between), *(critical * np.sqrt([error**2, error**2 + between]))]
    )
