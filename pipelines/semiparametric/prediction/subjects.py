"""Influence functions subject by subject, gathered for the caller."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import add_rows, group_sums
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.errors import ResourceError
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.memory import free_memory
from riskset.pipelines.inference.units import Influence
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.semiparametric.prediction.linearised import Linearised
from riskset.pipelines.semiparametric.prediction.model import Points
from riskset.pipelines.semiparametric.records import Records


class Subjects:
    """The subjects of an analysis, in the order of the source."""

    def __init__(self, rows: Rows, columns: int) -> None:
        needed, free = 8 * rows.n_rows * columns, free_memory()
        if 2 * needed > free:
            raise ResourceError(
                f"These influence functions take {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB is "
                "free. Ask for fewer profiles or times; standard errors do not need them."
            )
        self.place, labels = map(np.concatenate, zip(*rows.collect(_labels), strict=True))
        self.of_row, self.labels = None, labels
        if rows.start_stop:
            self.of_row, self.labels = pd.factorize(labels)

    def gather(self, pieces: list[Influence]) -> Floats:
        """The sum of `pieces` by subject, per unit of weight."""
        out = None
        for blocks, values in pieces:
            for place, found in values.then(_per_weight, blocks.records).stream():
                if out is None:
                    out = np.zeros((self.place.size, found.shape[1]))
                add_rows(np.searchsorted(self.place, place).astype(np.int32), found, out)
        assert out is not None
        return out if self.of_row is None else group_sums(self.of_row, out, self.labels.size)


def _labels(partition: Partition) -> tuple[Integers, Any]:
    return partition.place, partition.place if partition.id is None else np.asarray(partition.id)


def _per_weight(values: Floats, records: Records) -> tuple[Integers, Floats]:
    return records.place, np.ascontiguousarray(values / records.weights()[:, None])


def coef_influence(linearised: Linearised, subjects: Subjects) -> list[Floats]:
    """By cause, (subject, term)."""
    pairs = zip(linearised.causes, linearised.on_coefficients, strict=True)
    return [subjects.gather([(here.blocks, Deferred(np.asarray, own))]) for here, own in pairs]


def baseline_influence(linearised: Linearised, subjects: Subjects, k: int, times: Floats) -> Floats:
    """On cause `k`'s baseline at x = 0, (subject, stratum, time)."""
    model = linearised.model
    strata = model.causes[k].baseline.follow_up.size
    stratum = np.zeros((strata, len(model.pieces)), np.int32)
    stratum[:, model.pieces_of(k)] = np.arange(strata)[:, None]
    x = [np.tile(-other.terms.encoder.centre, (strata, 1)) for other in model.pieces]
    origin = Points(stratum, np.zeros(stratum.shape), x)
    ones = np.ones((strata, times.size))
    gradients = model.cumulative_gradients(k, 0, origin, times, ones, _groups(linearised, times))
    return _curves(linearised, subjects, gradients, (strata, 1, times.size))[:, :, 0]


def curve_influence(
    linearised: Linearised, subjects: Subjects, points: Points, times: Floats
) -> xr.Dataset:
    """On each quantity that the model predicts for `points`."""
    model = linearised.model
    shape = model.values(points.stratum, model.predictor(points), times).shape
    groups = _groups(linearised, times)
    gradients = model.gradients(points, times, groups, groups)
    found = _curves(linearised, subjects, gradients, shape)
    return labelled(
        {f"{name}_influence": found[:, :, at] for name, at in model.quantities().items()}
    )


def _groups(linearised: Linearised, times: Floats) -> int:
    return max(1, linearised.columns // times.size)


def _curves(linearised: Linearised, subjects: Subjects, gradients: Any, shape: Any) -> Floats:
    out = np.empty((subjects.labels.size, *shape))
    for gradient in gradients:
        weights = [
            None if table is None else table[:, gradient.group]
            for table in gradient.tables(linearised.model.pieces)
        ]
        direct = gradient.direct.reshape(gradient.scale.size, linearised.model.width)
        found = subjects.gather(linearised.influences(weights, direct)[0])
        found = found.reshape(-1, *gradient.scale.shape) * gradient.scale
        out[:, gradient.profile, gradient.quantity] = found
    return out
