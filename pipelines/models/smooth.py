"""What the parametric and the Bayesian fits share."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.encoder import Encoder
from riskset.pipelines.cohort.filters import parse_filters
from riskset.pipelines.cohort.rows import Chunk, Rows, select_rows
from riskset.pipelines.errors import OptionError
from riskset.pipelines.fit import Fit, checked_times
from riskset.pipelines.intervals import normal_quantile
from riskset.pipelines.quadrature.profiles import encoded
from riskset.pipelines.risks.standardized import Settings
from riskset.pipelines.runtime import Parts, single_threaded_blas
from riskset.pipelines.variables import labelled

Profiles = Parts[tuple[Floats, Floats]]
"""Blocks of different `encoded` profiles, with the weight of the rows that have each."""


class SmoothFit(Fit):
    """A fit whose survival curves are of the built-in families."""

    def standardize(
        self,
        times: Any,
        *,
        by: str | None = None,
        values: Sequence[Any] | None = None,
        filters: Sequence[Any] | None = None,
        level: float = 0.95,
    ) -> xr.Dataset:
        """The average incidence of the cohort, or of the subgroup that meets `filters`.

        With `by`, everyone is given each of `values` of that covariate in turn, and differences
        and ratios are against the first. The limits take the patients' covariates as fixed.
        """
        normal_quantile(level)
        grid, order = np.unique(checked_times(times), return_inverse=True)
        rows = self._subgroup(filters)
        settings = Settings.of(rows, self._columns, by, values)
        groups = [rows.map(_distinct, self._encoder, settings, each) for each in settings.values]
        with single_threaded_blas():
            found = self._averages(groups, grid, level)
        axes = {"setting": settings.values, "cause": self.dataset.cause.values, "time": grid}
        averages = labelled(found, **axes).isel(time=order)
        return averages.assign_attrs(by=by or "", level=level, n_rows=rows.n_rows)

    def _averages(self, groups: list[Profiles], times: Floats, level: float) -> dict[str, Floats]:
        """The variables of `standardize`, from the profiles under each setting."""
        raise NotImplementedError

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder.from_json(self._state["encoder"])

    @property
    def _columns(self) -> list[str]:
        return self._encoder.columns

    def _subgroup(self, filters: Any) -> Rows:
        if self.cohort is None:
            raise OptionError(
                "An average needs the patient rows, which a saved fit lacks: pass `cohort=` to "
                "`load_fit`."
            )
        cohort = self.cohort
        if wanted := parse_filters(filters):
            cohort = copy(cohort)
            cohort.filters = [
                [
                    (name, how, some if how.endswith("in") else some[0])
                    for name, how, some in own + more
                ]
                for own in parse_filters(self.cohort.filters) or [()]
                for more in wanted
            ]
        return select_rows(cohort, self._columns)


def _distinct(
    chunk: Chunk, encoder: Encoder, settings: Settings, value: Any
) -> tuple[Floats, Floats]:
    x = encoded(encoder, settings.columns(chunk, value), chunk.time.size)
    distinct, which = np.unique(x, axis=0, return_inverse=True)
    return distinct, np.bincount(which, chunk.weight, len(distinct)).astype(float)
