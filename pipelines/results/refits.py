"""One model fitted to several cohorts, side by side on the workers where they fit there."""

import json
import os
import socket
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import DataError, OptionError, RisksetWarning
from riskset.pipelines.execution.farm import Batch, farm
from riskset.pipelines.execution.memory import fit_bytes
from riskset.pipelines.readers.opening import form_of
from riskset.pipelines.results.fit import Fit


class Refits(NamedTuple):
    """`function(cohort_of(k), **options)`. `where` names the k-th in a message, as "In copy {}"."""

    function: Callable[..., Fit]
    options: Mapping[str, Any]
    cohort_of: Callable[[int], Cohort]
    where: str

    def datasets(
        self, jobs: Sequence[int], like: Fit, cohort: Cohort, stage: str, *, singly: bool = False
    ) -> list[xr.Dataset]:
        """Those of `jobs`, each about as large as the fit `like` on `cohort`.

        Without a cluster, `singly` holds one in memory at a time.
        """
        terms = min(like.dataset.sizes.get("term", 1), 200)
        records = like.dataset.attrs["n_rows"] * (1 + (cohort.entry is not None))
        # A Dask table's partitions may be on the cluster, where a task cannot wait for them.
        held = 2**62 if form_of(cohort.source) == "Dask" else 3 * fit_bytes(records, 8 * terms)
        task = self, (socket.gethostname(), os.getpid())
        with warnings.catch_warnings(action="ignore", category=RisksetWarning):
            done = farm(_refit, task, list(jobs), nbytes=held, stage=stage, singly=singly)
        return list(map(_dataset, done))


def _refit(task: tuple[Refits, tuple[str, int]], k: int) -> Batch:
    (function, options, cohort_of, where), caller = task
    if (socket.gethostname(), os.getpid()) != caller:  # A worker's output is a log.
        warnings.filterwarnings("ignore", category=RisksetWarning)
    try:
        with cohort_of(k)._briefly() as cohort:
            return _arrays(function(cohort, **options).dataset)
    except (DataError, OptionError) as error:
        message = f"{where.format(k + 1)}, the fit fails: {error.public}"
        raise DataError(message, error.private) from None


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
