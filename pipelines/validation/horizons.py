"""Every model's scores at every horizon, from one pass of predictions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.transforms import extrapolations
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.memory import block_size
from riskset.pipelines.execution.parts import share
from riskset.pipelines.execution.progress import report
from riskset.pipelines.validation.accuracy import MEASURES, accuracy
from riskset.pipelines.validation.calibration import RiskGroups, calibration
from riskset.pipelines.validation.censoring import Censoring, Observed
from riskset.pipelines.validation.ranks import rank_rows
from riskset.pipelines.validation.sources import Source


class Scores(NamedTuple):
    """The results, NaN where they cannot be had."""

    value: Floats  # (measure, model, time)
    covariance: Floats  # (measure, model, model, time)
    null: Floats  # (time,): NaN where G is 0
    calibration: Floats  # (4, model, time, group)
    unpredicted: Flags  # (model, time): some rows have no risk
    notes: list[str]  # of the fits' splines


def score_rows(
    rows: Rows, sources: Sequence[Source], cause: int, times: Floats, groups: int
) -> Scores:
    """Score `sources` on `rows`. The horizons take turns, so one sort is held at a time."""
    models = len(sources)
    report("Predicting")
    sizes = np.array([size for size in rows.partition_rows if size])
    read = rows.filled_partitions().then(_read, share(sources), cause).keep()
    censoring, predictions = Censoring(read.pick(0), sizes.tolist(), rows.frequency), read.pick(1)
    outcomes = censoring.rows
    notes = sorted({note for each in read.pick(2).gather() for note in each})
    del read
    unpredicted = predictions.sum(_unpredicted).T > 0
    layout = RiskGroups(models, groups, outcomes.sum(_weight), rows.frequency)
    size = rows.cohort.block_rows or block_size(rows.n_rows * models, 0)
    found = Scores(
        np.full((len(MEASURES), models, times.size), np.nan),
        np.full((len(MEASURES), models, models, times.size), np.nan),
        np.full(times.size, np.nan),
        np.full((4, models, times.size, groups), np.nan),
        unpredicted,
        notes,
    )
    for t, horizon in enumerate(map(censoring.horizon, times)):
        report("Scoring", t, times.size)
        if horizon.survival == 0:
            continue
        risks = Deferred(_at_horizon, predictions, t)
        ranks = rank_rows(outcomes, risks, horizon, np.cumsum(sizes) - sizes, size)
        found.value[..., t], found.covariance[..., t], found.null[t] = accuracy(
            outcomes, risks, ranks, censoring, horizon, models=models, frequency=rows.frequency
        )
        found.calibration[:, :, t] = calibration(outcomes, risks, ranks, horizon, layout)
    found.value[:, unpredicted] = found.calibration[:, unpredicted] = np.nan
    found.covariance[:, unpredicted[:, None] | unpredicted] = np.nan
    return found


def _read(
    partition: Partition, sources: Sequence[Source], cause: int
) -> tuple[Observed, Floats, list[str]]:
    with extrapolations() as notes:
        risks = np.stack([each(partition) for each in sources], axis=1)
    return Observed.of(partition, cause), risks, notes


def _unpredicted(predictions: Floats) -> Floats:
    return np.isnan(predictions).sum(axis=-1)


def _weight(outcomes: Observed) -> float:
    return outcomes.weights().sum()


def _at_horizon(predictions: Floats, t: int) -> Floats:
    # A model with a missing risk is masked afterwards, and must not spoil the others meanwhile.
    return np.nan_to_num(predictions[t])
