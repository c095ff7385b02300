"""Standardised risk: the cohort's average incidence with one covariate set to given values."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import group_sums, sums_by
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.errors import warn
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import share
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.threads import run_here
from riskset.pipelines.inference.intervals import (
    Request,
    contrasts,
    lost_contrasts,
    normal_quantile,
)
from riskset.pipelines.inference.support import doubt_averages
from riskset.pipelines.inference.unit_choice import Unit
from riskset.pipelines.inference.units import gram, sum_over_units
from riskset.pipelines.results.interventions import Interventions
from riskset.pipelines.semiparametric.prediction.linearised import Linearised
from riskset.pipelines.semiparametric.prediction.model import Points, RiskModel
from riskset.pipelines.semiparametric.prediction.time_lost import TimeLost
from riskset.pipelines.semiparametric.records import Records

# In a larger cohort, gradients are found on a grid of η and interpolated. Estimates stay exact.
_MOST_SINGLE_ROWS = 10_000
# The grid's step for parabolas, which take 3 points in each η; and without them, for more η.
_STEP, _MOST_CURVED, _FINE_STEP = 0.3, 3, 0.05


class _Cells(NamedTuple):
    """Rows with the same strata and η, as their total weight and weighted sum of covariates."""

    stratum: Integers
    eta: Floats
    sums: Floats


def standardize(
    linearised: Linearised,
    rows: Rows,
    times: Floats,
    settings: Interventions,
    request: Request,
) -> dict[str, Floats]:
    """Average risks (equation 17), and each one's difference from and ratio to the first."""
    report("Standardised risk")
    model, z = linearised.model, normal_quantile(request.level)
    average, between = _averages(linearised, rows, times, settings, request)
    if np.isnan(average).any():
        warn(
            "Some times lie past the last follow-up of a stratum, so their average risk is NaN. "
            "`extrapolate=True` carries each stratum's last value forward."
        )
    found = contrasts(average, between, z)
    if request.time_lost:
        lost = _averages(linearised.of(TimeLost.of(model)), rows, times, settings, request)
        found |= lost_contrasts(*lost, times, z)
    model = _across_strata(model, settings.by)
    if not all(cause.support.complete for cause in model.causes):
        each = [partial(settings.columns, value=value) for value in settings.values]
        doubt_averages(found, rows, each, partial(model.doubts, times=times))
    return found


def _averages(
    linearised: Linearised, rows: Rows, times: Floats, settings: Interventions, request: Request
) -> tuple[Floats, Floats]:
    """The averages (setting, cause, time), and their covariances between the settings."""
    model, partitions = linearised.model, rows.partitions
    shared, unit = share(model), model.causes[0].terms.unit
    risks = partitions.then(risks_under, shared, settings, times, request.extrapolate).keep()
    records = partitions.then(unit_records, unit).keep()
    total, weight = risks.sum(_weighted_sum, records)
    average = total / weight
    tables, direct = total_slopes(
        model, [partitions] * len(settings.values), settings, times, rows.n_rows > _MOST_SINGLE_ROWS
    )
    pieces, _ = linearised.influences([table / weight for table in tables], direct / weight)
    sampling = Deferred(_deviations, records, risks, np.nan_to_num(average), weight)
    pieces.append((replace(linearised.blocks[0], records=records), sampling))
    shape = (len(settings.values), len(model.causes), times.size)
    covariance = sum_over_units(pieces, gram).reshape(shape[0], -1, shape[0], shape[1] * shape[2])
    return average.reshape(shape), np.einsum("aibi->abi", covariance).reshape(shape[0], *shape)


def total_slopes(
    model: RiskModel,
    each: list[Deferred[Partition]],
    settings: Interventions,
    times: Floats,
    gridded: bool,
) -> tuple[list[Floats], Floats]:
    """Of the weighted sum of risks under each setting, in the jumps by cause and the coefficients.

    `each` setting has its own weights for the rows.
    """
    shared = share(model)
    calls = [
        (model, _merged(list(own.then(_cells, shared, settings, value, gridded).stream())), times)
        for own, value in zip(each, settings.values, strict=True)
    ]
    by_jump, direct = zip(*run_here(_gradient, calls), strict=True)
    return [np.stack(own, axis=1) for own in zip(*by_jump, strict=True)], np.concatenate(direct)


def _across_strata(model: RiskModel, by: str | None) -> RiskModel:
    """An average over many strata has a variance, even where one stratum alone has none."""
    causes = []
    for cause in model.causes:
        alone = () if by in cause.terms.strata.columns else ("one unit", "no events")
        spans = {name: rows for name, rows in cause.support.spans.items() if name not in alone}
        causes.append(cause._replace(support=cause.support._replace(spans=spans)))
    return replace(model, causes=causes)


def unit_records(partition: Partition, unit: Unit) -> Records:
    """The rows in their own order, with their units."""
    return Records(
        partition.cause,
        partition.time,
        partition.place,
        partition.cause,
        partition.cause,
        partition.weight,
        unit=unit.keys(partition),
    )


def _points(partition: Partition, model: RiskModel, settings: Interventions, value: Any) -> Points:
    return model.points(settings.columns(partition, value), partition.time.size)


def risks_under(
    partition: Partition,
    model: RiskModel,
    settings: Interventions,
    times: Floats,
    extrapolate: bool,
) -> Floats:
    """Each row's incidence, as (row, setting × cause × time)."""
    count = len(model.causes)
    out = np.empty((partition.time.size, len(settings.values), count, times.size))
    for s, value in enumerate(settings.values):
        points = _points(partition, model, settings, value)
        cif = model.values(points.stratum, model.predictor(points), times)[:, :count]
        out[:, s] = np.where((model.observed(points, times) | extrapolate)[:, None], cif, np.nan)
    return out.reshape(len(out), len(settings.values) * count * times.size)


def _weighted_sum(risks: Floats, records: Records) -> tuple[Floats, float]:
    return records.weights() @ risks, records.weights().sum()


def _deviations(records: Records, risks: Floats, average: Floats, weight: float) -> Floats:
    return np.nan_to_num(risks - average) * (records.weights() / weight)[:, None]


def _cells(
    partition: Partition, model: RiskModel, settings: Interventions, value: Any, gridded: bool
) -> _Cells:
    points = _points(partition, model, settings, value)
    eta = model.predictor(points)
    weight = np.ones((len(eta), 1)) if partition.weight is None else partition.weight[:, None]
    sums = weight * np.hstack([np.ones_like(weight), *points.x])
    if not gridded or eta.shape[1] > _MOST_CURVED:
        nearest = np.round(eta / _FINE_STEP) * _FINE_STEP if gridded else eta
        return _merged([_Cells(points.stratum, nearest, sums)])
    nearest = np.round(eta / _STEP)
    # Each row's sums are shared among the grid points around it, by Lagrange's weights.
    shares = np.ones((len(eta), 1))
    for u in (eta / _STEP - nearest).T:
        own = np.column_stack([u * (u - 1) / 2, 1 - u**2, u * (u + 1) / 2])
        shares = (shares[:, :, None] * own[:, None]).reshape(len(eta), 3 * shares.shape[1])
    firsts, cell = _distinct(np.hstack([points.stratum, nearest]))
    around = zip(product((-1, 0, 1), repeat=eta.shape[1]), shares.T.copy(), strict=True)
    return _merged(
        [
            _Cells(
                points.stratum[firsts],
                (nearest[firsts] + step) * _STEP,
                sums_by(sums, cell, own, firsts.size),
            )
            for step, own in around
        ]
    )


def _distinct(keys: Floats) -> tuple[Integers, Integers]:
    """One row with each distinct key, and each row's place among those."""
    order = np.lexsort(keys.T)
    new = np.diff(keys[order], axis=0, prepend=np.nan).any(axis=1)
    place = np.empty(order.size, np.int32)
    place[order] = np.cumsum(new) - 1
    return order[new], place


def _merged(pieces: list[_Cells]) -> _Cells:
    stratum, eta, sums = (np.concatenate(field) for field in zip(*pieces, strict=True))
    firsts, cell = _distinct(np.hstack([stratum, eta]))
    return _Cells(stratum[firsts], eta[firsts], group_sums(cell, sums, firsts.size))


def _gradient(model: RiskModel, cells: _Cells, times: Floats) -> tuple[list[Floats], Floats]:
    by_jump, by_eta = model.total_gradient(cells.stratum, cells.eta, cells.sums[:, 0], times)
    direct = [
        by_eta[:, k].reshape(len(by_eta), -1).T @ cells.sums[:, 1:][:, model.coefficients(k)]
        for k in range(len(model.pieces))
    ]
    return by_jump, np.hstack(direct)
