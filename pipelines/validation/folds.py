"""Cross-validation: a model fitted again without each fold, and the held-out rows' risks."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.cohort.subjects import Fold
from riskset.pipelines.errors import DataError, RisksetError
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.pooled import fit_of
from riskset.pipelines.results.refits import Refits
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
        """The rows outside fold `k`."""
        own = cohort._apart()
        if self.by.columns:
            return own._where([(self.by.columns[0], "!=", self.by.levels[0][k])])
        own._sides += (self.random._replace(held_out=k),)
        return own


def fold_sizes(partition: Partition, folding: Folding) -> Integers:
    """A partition's rows in each fold."""
    return np.bincount(folding.of(partition), minlength=folding.size)


def refits(
    cohort: Cohort,
    fit: Fit,
    options: Mapping[str, Any],
    folding: Folding,
    folds: Sequence[int],
    stage: str,
) -> dict[int, Fit]:
    """The model of `fit` with these `options`, fitted without each of `folds`."""
    each = Refits(fit._function, options, partial(folding.without, cohort), "Without fold {}")
    found = each.datasets(folds, fit, cohort, stage)
    model = getattr(fit, "_of", type(fit))
    return {k: fit_of(model, dataset) for k, dataset in zip(folds, found, strict=True)}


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
