"""`standardize`, for the fits that can average their risks over a cohort."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.display.view import Method, keywords
from riskset.pipelines.errors import OptionError, check_choice
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.intervals import Request, normal_quantile
from riskset.pipelines.results.fit import Fit, checked_times
from riskset.pipelines.results.interventions import Interventions
from riskset.pipelines.results.variables import labelled

NEEDS_COHORT = "That needs the patient rows, which a saved fit lacks: pass `cohort=` to `load_fit`."


class AveragingFit(Fit):
    """A fit that gives standardised risks."""

    def standardize(
        self,
        times: Any,
        *,
        by: str | None = None,
        values: Sequence[Any] | None = None,
        filters: Sequence[Any] | None = None,
        level: float = 0.95,
        extrapolate: bool = False,
        time_lost: bool = False,
    ) -> xr.Dataset:
        """The patients' average incidence, as they are or with one covariate set for all of them.

        For Fine-Gray and Cox, the limits allow for both the fit and the sampling of the patients.
        Parametric and Bayesian fits take the patients' covariates as fixed.

        Args:
            times: The horizons, in any order.
            by: The covariate to set. Differences and ratios are against its first value.
            values: What to set it to. The default is every value that the patients have.
            filters: Conditions that choose a subgroup to average over, as in `Cohort`.
            level: The confidence level of the limits.
            extrapolate: Carry a step function forward past the last follow-up, instead of NaN.
            time_lost: Add `average_time_lost`, the area under the average incidence up to each
                time, and its `time_lost_difference`.
        """
        normal_quantile(level)
        check_choice("extrapolate", extrapolate, (True, False))
        check_choice("time_lost", time_lost, (True, False))
        asked = checked_times(times)
        grid, order = np.unique(self._tied(asked), return_inverse=True)
        if self.cohort is None:
            raise OptionError(NEEDS_COHORT)
        rows = self._rows_of(self.cohort._where(filters))
        if rows.start_stop:
            raise OptionError("Standardised risk needs one row a patient, not start-stop rows.")
        settings = Interventions.of(rows, self._columns, by, values)
        with single_threaded_blas():
            request = Request(level=level, extrapolate=bool(extrapolate), time_lost=bool(time_lost))
            found = self._averages(rows, settings, grid, request)
        axes = {"setting": settings.values, "cause": self.dataset.cause.values, "time": grid}
        averages = labelled(found, **axes).isel(time=order)
        averages = averages.assign_coords(time=averages.time.copy(data=asked))
        return self._worded(averages).assign_attrs(
            by=by or "", level=float(level), n_rows=rows.n_rows, uncertainty=self._uncertainties[0]
        )

    def _plotted_methods(self) -> dict[str, Method]:
        averages = Method(self.standardize, keywords(self.standardize))
        return super()._plotted_methods() | {"standardize": averages}

    def _rows_of(self, cohort: Cohort) -> Rows:
        """The rows that this model would use."""
        return select_rows(cohort, self._columns)

    def _averages(
        self, rows: Rows, settings: Interventions, times: Floats, request: Request
    ) -> dict[str, Floats]:
        """The variables of `standardize`."""
        raise NotImplementedError
