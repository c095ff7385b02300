"""Cross-validation: a model fitted again without each fold, and the held-out rows' risks."""

import json
import os
import socket
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.cohort.subjects import Fold
from riskset.pipelines.errors import DataError, OptionError, RisksetError, RisksetWarning
from riskset.pipelines.execution.farm import Batch, farm
from riskset.pipelines.execution.memory import fit_bytes
from riskset.pipelines.readers.opening import form_of
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.validation.sources import Predicted


class Folding(NamedTuple):
    """The folds: the values of the column in `by`, or else `random` ones."""

    by: Grouping
    random: Fold

    @property
    def size(self) -> int:
        """How many there are."""
        return self.by.size if self.by.columns else self.random.folds

    def of(self, partition: Partition) -> Integers:
        """Each row's fold."""
        if self.by.columns:
            return self.by.codes(partition.columns, partition.time.size)
        return self.random.of(
            partition.subject if self.random.column is None else partition.cluster
        )

    def without(self, cohort: Cohort, k: int) -> Cohort:
        """The rows outside fold `k`. It shares nothing that a fit would change."""
        own = copy(cohort)
        own.cache, own._selections, own._opened, own._code_source = {}, {}, None, None
        if self.by.columns:
            return own._where([(self.by.columns[0], "!=", self.by.levels[0][k])])
        own._sides += (self.random._replace(held_out=k),)
        return own


def fold_sizes(partition: Partition, folding: Folding) -> Integers:
    """A partition's rows in each fold."""
    return np.bincount(folding.of(partition), minlength=folding.size)


class _Task(NamedTuple):
    function: Callable[..., Fit]
    options: Mapping[str, Any]
    cohort: Cohort
    folding: Folding
    caller: tuple[str, int]


def refits(
    rows: Rows,
    fit: Fit,
    options: Mapping[str, Any],
    folding: Folding,
    folds: Sequence[int],
    stage: str,
) -> dict[int, Fit]:
    """The model of `fit` with these `options`, fitted without each of `folds`."""
    task = _Task(fit._function, options, rows.cohort, folding, (socket.gethostname(), os.getpid()))
    terms = min(fit.dataset.sizes.get("term", 1), 200)
    # A Dask table's partitions may be on the cluster, where a task cannot wait for them.
    held = (
        2**62 if form_of(rows.cohort.source) == "Dask" else 3 * fit_bytes(rows.n_records, 8 * terms)
    )
    with warnings.catch_warnings(action="ignore", category=RisksetWarning):
        done = farm(_refit, task, list(folds), nbytes=held, stage=stage)
    return {k: type(fit)(_dataset(batch)) for k, batch in zip(folds, done, strict=True)}


def _refit(task: _Task, k: int) -> Batch:
    if (socket.gethostname(), os.getpid()) != task.caller:  # A worker's output is a log.
        warnings.filterwarnings("ignore", category=RisksetWarning)
    try:
        return _arrays(task.function(task.folding.without(task.cohort, k), **task.options).dataset)
    except (DataError, OptionError) as error:
        raise DataError(
            f"Without fold {k + 1}, the fit fails: {error.public}", error.private
        ) from None


def _arrays(dataset: xr.Dataset) -> Batch:
    """A fit as plain arrays, which a checkpoint can hold."""
    layout = dataset.to_dict(data=False)
    arrays = {str(name): each.values for name, each in dataset.variables.items()}
    labels = {
        name: arrays.pop(name).tolist() for name in list(arrays) if arrays[name].dtype == object
    }
    return arrays | {" layout": np.array(json.dumps([layout, labels]))}


def _dataset(batch: Batch) -> xr.Dataset:
    layout, labels = json.loads(str(batch[" layout"]))
    for name, variable in (layout["coords"] | layout["data_vars"]).items():
        variable["data"] = np.array(labels[name], object) if name in labels else batch[name]
    return xr.Dataset.from_dict(layout)


class HeldOut:
    """Each row's risks, from the fit that was made without its fold."""

    def __init__(self, sources: Mapping[int, Predicted], folding: Folding) -> None:
        self.sources, self.folding = sources, folding

    def __call__(self, partition: Partition) -> Floats:
        """The risks (time, row)."""
        fold = self.folding.of(partition)
        risks = np.empty((next(iter(self.sources.values())).times.size, fold.size))
        for k in np.unique(fold).tolist():
            own = np.flatnonzero(fold == k)
            try:
                risks[:, own] = self.sources[k](partition, own)
            except RisksetError as error:
                raise DataError(
                    f"Fold {k + 1} cannot be predicted from the others: {error.public} Merge rare "
                    "levels, and leave what the folds are made by out of the model.",
                    error.private,
                ) from None
        return risks
