"""Each arm's incidence and time lost, with their influence. Equations are in docs/treatment.md.

Arrays of results are (arm, kind, cause, time), where the kinds are incidence and time lost.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.treatment.propensity import Patients, Propensity
from riskset.pipelines.validation.censoring import (
    CASE,
    UNKNOWN,
    Censoring,
    CensoringTimes,
    Horizon,
    Observed,
    Steps,
    by_own_step,
    just_after,
)

ESTIMANDS = ("ate", "att", "overlap")


class Weighed(NamedTuple):
    """Each row's `tilt` h, its `weight` h/P(own arm), and the slope of that weight's log in η."""

    tilt: Floats
    weight: Floats
    slope: Floats
    chance: Floats


def weighed(rows: Patients, coef: Floats, estimand: str, trim: float) -> Weighed:
    """The weights of equation 1."""
    e = rows.chance(coef).clip(1e-300, 1 - 1e-16)
    tilt, slope = {"ate": (1.0, 0.0), "att": (e, 1 - e), "overlap": (e * (1 - e), 1 - 2 * e)}[
        estimand
    ]
    kept = tilt * ((trim <= e) & (e <= 1 - trim))
    return Weighed(kept, kept / np.where(rows.treated, e, 1 - e), slope + e - rows.treated, e)


def _observed(partition: Partition, rows: Patients, last: float) -> tuple[Observed, Any]:
    time = np.minimum(partition.time, just_after(np.float64(last)))  # type: ignore[arg-type]
    status = np.where((partition.cause > 0) & (partition.time <= last), CASE, UNKNOWN)
    return Observed(
        time, status.astype(np.int8), rows.treated.astype(np.int32), rows.weight
    ), partition.cause


def _reweighted(rows: Observed, own: Weighed) -> Observed:
    return rows._replace(weight=rows.weights() * own.weight)


def _outcomes(rows: Observed, cause: Any, horizon: Horizon, causes: int) -> Floats:
    """ω·y, (row, kind × cause)."""
    status, inverse = rows.at(horizon)
    case = (cause[:, None] == np.arange(1, causes + 1)) * (inverse * (status == CASE))[:, None]
    return np.hstack([case, case * (horizon.time - rows.time)[:, None]])


def _terms(values: Floats, rows: Observed, steps: Steps, own: Weighed | None) -> Any:
    return by_own_step(values if own is None else values * own.weight[:, None], rows, steps)


def _by_time(*each: Floats) -> Floats:
    return np.stack(each, axis=-1).reshape(len(each[0]), -1)


def _arms(rows: Patients) -> Floats:
    return np.column_stack([1 - rows.treated, rows.treated])


class Estimated(NamedTuple):
    """The results, each row's slope in them (row, result), and where an arm was `followed`."""

    values: Floats
    slopes: Deferred[Floats]
    followed: Any  # (arm, time)
    cases: Floats  # (arm, cause, time): the mean of ω·y


def estimate(
    partitions: Deferred[Partition],
    sizes: Sequence[int],
    rows: Parts[Patients],
    weights: Parts[Weighed],
    propensity: Propensity,
    causes: int,
    times: Floats,
    predicted: Parts[Floats] | None,
) -> Estimated:
    """By weighting (equation 2), or with an outcome model's `predicted` results (equation 3)."""
    found = partitions.then(_observed, rows, times.max()).keep()
    observed, robust = found.pick(0), predicted is not None
    weighted = observed if robust else observed.map(_reweighted, weights)
    censoring = Censoring(CensoringTimes(observed, sizes, 2, False), weighted)
    horizons = [censoring.horizon(time) for time in times]
    outcomes, moved = [], []
    for horizon in horizons:
        outcomes.append(censoring.rows.map(_outcomes, found.pick(1), horizon, causes))
        terms = outcomes[-1].map(
            _terms, censoring.rows, censoring.steps, weights if robust else None
        )
        moved.append(censoring.influence(Deferred(tuple, terms), horizon).keep())
    y, slopes = Deferred(_by_time, *outcomes), Deferred(_by_time, *moved)
    plain, totals, divisor = y.then(_totals, rows, weights, predicted).sum()
    values = totals / divisor[:, None]
    held = slopes.then(_held, y, rows, weights, predicted, values, divisor).keep()
    through = None
    if propensity.bread is not None:
        through = propensity.bread @ held.pick(1).sum(_in_coefficients, rows, weights)
    return Estimated(
        values.reshape(2, 2, causes, -1),
        Deferred(_with_propensity, held.pick(0), rows, weights, through),
        np.transpose([horizon.survival > 0 for horizon in horizons]),
        plain.reshape(2, 2, causes, -1)[:, 0],
    )


def _totals(y: Floats, rows: Patients, own: Weighed, predicted: Floats | None) -> Any:
    by_arm = _arms(rows).T * (rows.weight * own.weight)
    if predicted is None:
        return by_arm @ y, by_arm @ y, by_arm.sum(axis=1)
    tilt = rows.weight * own.tilt
    return (
        by_arm @ y,
        by_arm @ y + np.einsum("ai,iar->ar", tilt - by_arm, predicted),
        np.full(2, tilt.sum()),
    )


def _held(
    slopes: Floats,
    y: Floats,
    rows: Patients,
    own: Weighed,
    predicted: Floats | None,
    values: Floats,
    divisor: Floats,
) -> tuple[Floats, Floats]:
    """The slopes in a row's case weight with the propensity held, and in the log of its weight."""
    arm, weight = _arms(rows)[:, :, None], own.weight[:, None, None]
    if predicted is None:
        whole = in_weight = arm * weight * (slopes[:, None] - values)
    else:
        in_weight = arm * weight * (y[:, None] - predicted)
        whole = arm * (slopes[:, None] - weight * predicted)
        whole += own.tilt[:, None, None] * (predicted - values)
    first, second = ((each / divisor[:, None]).reshape(len(y), -1) for each in (whole, in_weight))
    return first, second


def _in_coefficients(in_weight: Floats, rows: Patients, own: Weighed) -> Floats:
    return rows.x.T @ (in_weight * (rows.weight * own.slope)[:, None])


def _with_propensity(held: Floats, rows: Patients, own: Weighed, through: Floats | None) -> Floats:
    """Times the case weight, as variances need."""
    if through is not None:
        held = held + (rows.x @ through) * (rows.treated - own.chance)[:, None]
    return held * rows.weight[:, None]
