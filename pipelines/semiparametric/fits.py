"""The fit of a model whose baselines are step functions: Fine-Gray and Cox."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import DataError, OptionError, check_choice
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.inference.units import unit_digest
from riskset.pipelines.results.averaging import NEEDS_COHORT, AveragingFit
from riskset.pipelines.results.fit import Fit, checked_times
from riskset.pipelines.results.interventions import Interventions
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.semiparametric.baseline import joined_baseline
from riskset.pipelines.semiparametric.fitting import own_weights
from riskset.pipelines.semiparametric.hazards import Hazards
from riskset.pipelines.semiparametric.periodwise import Periodwise, Windowed
from riskset.pipelines.semiparametric.prediction import subjects
from riskset.pipelines.semiparametric.prediction.cause_specific import CauseSpecific
from riskset.pipelines.semiparametric.prediction.cubes import later_cube, predict_cube
from riskset.pipelines.semiparametric.prediction.linearised import Linearised
from riskset.pipelines.semiparametric.prediction.model import CauseModel, RiskModel
from riskset.pipelines.semiparametric.prediction.standardized import standardize
from riskset.pipelines.semiparametric.prediction.storage import (
    by_term,
    load_hazards,
    own_terms,
    stored_estimate,
)
from riskset.pipelines.semiparametric.prediction.subdistribution import Subdistribution


class StepFit(Fit):
    """A fit that holds coefficients and a step-function baseline for each of its causes."""

    @cached_property
    def _causes(self) -> list[CauseModel]:
        return load_hazards(self.dataset, self._state)

    @property
    def _columns(self) -> list[str]:
        terms = [cause.terms for cause in self._causes]
        return list(
            dict.fromkeys(c for t in terms for c in (*t.encoder.columns, *t.strata.columns))
        )

    def _model(self, product_limit: bool = True) -> RiskModel:
        check_choice("product_limit", product_limit, (True, False))
        if self._causes[0].outcome.carried:
            return Subdistribution(self._causes)
        return CauseSpecific(self._causes, product_limit)

    def _rows_of(self, cohort: Cohort) -> Rows:
        columns = [column for cause in self._causes for column in cause.terms.columns]
        start_stop = not self._causes[0].outcome.carried
        return select_rows(
            cohort,
            columns,
            cluster=self._state["cluster"],
            start_stop=start_stop,
            ties=self._reading.get("tie_times", False),
            times=[end for cause in self._causes if (end := cause.terms.administrative_end)],
        )

    def _hazards(self) -> Hazards:
        """What was fitted, on the cohort's rows as they are now."""
        if self.cohort is None:
            raise OptionError(NEEDS_COHORT)
        terms, outcomes = [c.terms for c in self._causes], [c.outcome for c in self._causes]
        rows = self._rows_of(self.cohort)
        counts = list(rows.status_counts.values())
        _check_same(np.array_equal(counts, self.dataset.status_count.values))
        return Hazards(rows, terms, outcomes, self._state["cluster"])

    def _evaluations(self, hazards: Hazards) -> list[Periodwise]:
        """The risk sets at the estimates. A cohort that gives another baseline is refused."""
        evaluations = []
        for cause, blocks in zip(self._causes, hazards.blocks(), strict=True):
            weights, terms = own_weights(blocks, cause.outcome), cause.terms
            here = Windowed.of(weights, terms.periods.edges, terms.places).at(cause.coef)
            found, stored = joined_baseline(here, terms.strata.size), cause.baseline
            _check_same(np.array_equal(found.time, stored.time))
            _check_same(np.allclose(found.jump, stored.jump, rtol=1e-8, atol=0))
            evaluations.append(here)
        if digest := self._state.get("units"):  # Clusters move the variance, not the baseline.
            _check_same(unit_digest(evaluations[0].blocks) == digest)
        return evaluations


def _check_same(same: bool) -> None:
    if not same:
        raise DataError(
            "The cohort does not have the rows that this model was fitted to. Use the same extract "
            'and options, fit again, or predict with `uncertainty="none"`.'
        )


class RegressionFit(StepFit, AveragingFit):
    """An unpenalised Fine-Gray or Cox fit."""

    def summary(self, *, level: float = 0.95, uncertainty: str = "influence") -> pd.DataFrame:
        """Coefficients by cause and term, with ratios, their intervals and Wald p-values.

        With `uncertainty="bootstrap"` these use the replicates' standard deviation. The table then
        also has its Monte Carlo error, and percentile limits of the ratio.
        """
        check_choice("uncertainty", uncertainty, ("influence", "bootstrap"))
        if uncertainty == "influence":
            return self._with_test(super().summary(level=level))
        if "coef_bootstrap" not in self.dataset:
            raise OptionError(f"This fit has no bootstrap uncertainty. {self._mend(uncertainty)}")
        data = self.dataset
        table = self._wald_table(data.coef, data.coef_se_bootstrap, level)
        table.insert(2, "se_error", data.coef_se_bootstrap_error.to_series())
        replicates = data.coef_bootstrap.to_series().groupby(["cause", "term"])
        table["percentile_lower"] = np.exp(replicates.quantile(0.5 - level / 2))
        table["percentile_upper"] = np.exp(replicates.quantile(0.5 + level / 2))
        table.loc[np.isinf(table.se), ["percentile_lower", "percentile_upper"]] = 0.0, np.inf
        return self._with_test(table)

    def _with_test(self, table: pd.DataFrame) -> pd.DataFrame:
        if "proportionality_p" in self.dataset:
            table["proportionality_p"] = self.dataset.proportionality_p.to_series()
        return table

    def influence(self, profiles: Any = None, times: Any = None, **options: Any) -> xr.Dataset:
        """Influence functions: the slope of each estimate in each subject's weight.

        It always gives the coefficients'. With `times` alone it adds the baseline's, and with
        `profiles` too those of all that `predict` gives, under the same model `options`. Subjects
        are labelled by id, or else by their row in the source. The result is patient-level data.
        """
        self._check_options(options)
        if profiles is not None and times is None:
            raise OptionError("The influence on predictions needs `times` as well as `profiles`.")
        hazards, model = self._hazards(), self._model(**options)
        asked = np.empty(0) if times is None else checked_times(times)
        table = None if profiles is None else self._read_profiles(profiles)
        curves = self.dataset.sizes["stratum"] if table is None else 3 * len(table)
        grid, order = np.unique(self._tied(asked), return_inverse=True)
        each = subjects.Subjects(hazards.rows, model.width + curves * len(model.causes) * grid.size)
        with single_threaded_blas():
            linearised = Linearised(model, self._evaluations(hazards))
            coef = by_term(hazards.terms, subjects.coef_influence(linearised, each), (1,))
            found = labelled({"coef_influence": np.moveaxis(coef, 0, 1)}, subject=each.labels)
            if table is not None:
                points = model.points(table, len(table))
                found = found.merge(subjects.curve_influence(linearised, each, points, grid))
            elif grid.size:
                found = found.merge(self._baseline_influence(linearised, each, grid))
        found = found.assign_coords(cause=self.dataset.cause, term=self.dataset.term)
        if grid.size:
            found = found.isel(time=order).assign_coords(time=asked)
        return found

    def _averages(
        self, rows: Rows, settings: Interventions, times: Floats, request: Request
    ) -> dict[str, Floats]:
        return standardize(self._linearised(self._model()), rows, times, settings, request)

    def _baseline_influence(
        self, linearised: Linearised, each: subjects.Subjects, times: Floats
    ) -> xr.Dataset:
        has_stratum = self.dataset.follow_up.notnull().values
        values = np.full((each.labels.size, *has_stratum.shape, times.size), np.nan)
        for k, own in enumerate(has_stratum):
            values[:, k, own] = subjects.baseline_influence(linearised, each, k, times)
        return labelled({"baseline_influence": values}, stratum=self.dataset.stratum.values)

    @property
    def _uncertainties(self) -> tuple[str, ...]:
        has = {"influence": self.cohort is not None, "bootstrap": "coef_bootstrap" in self.dataset}
        return (*(kind for kind, there in has.items() if there), "none")

    def _mend(self, uncertainty: str) -> str:
        if uncertainty == "bootstrap":
            return "Fit again with `bootstrap=` a number of replicates."
        return NEEDS_COHORT if self.cohort is None else super()._mend(uncertainty)

    def _predict(
        self, model: RiskModel, profiles: pd.DataFrame, times: Floats, request: Request
    ) -> xr.Dataset:
        return predict_cube(model, profiles, times, request, self._linearised, self._replicates)

    def _linearised(self, model: RiskModel) -> Linearised:
        return Linearised(model, self._evaluations(self._hazards()))

    def _replicates(self, model: RiskModel) -> Iterator[RiskModel]:
        logs, drawn = self.dataset.baseline_bootstrap.values, self.dataset.coef_bootstrap
        good = np.flatnonzero(~np.isnan(logs[:, :, 0]).any(axis=1))
        if good.size < 2:
            raise DataError("Too few bootstrap replicates succeeded to give an interval.")
        coef = [own_terms(cause.terms, drawn.isel(cause=k)) for k, cause in enumerate(self._causes)]
        for b in good:
            causes = zip(self._causes, coef, logs[b], strict=True)
            yield model.with_estimates(
                [stored_estimate(c, own[b], log, len(logs)) for c, own, log in causes]
            )


class FineGrayFit(RegressionFit):
    """A Fine-Gray fit. Its ratios are of subdistribution hazards, or of odds for the logit link."""

    model = "fine_gray"

    def __init__(self, dataset: xr.Dataset, cohort: Cohort | None = None) -> None:
        super().__init__(dataset, cohort)
        logit = self._state["outcomes"][0]["logit"]
        self._title = "Proportional odds of incidence" if logit else "Fine-Gray regression"
        self._ratio = "odds_ratio" if logit else "subhazard_ratio"

    def _risks(self, profiles: pd.DataFrame, times: Floats, request: Request) -> xr.Dataset:  # type: ignore[override]
        return self._predict(self._model(), profiles, times, request)


class CoxFit(RegressionFit):
    """Cause-specific Cox fits. `predict` also gives `event_free` and `cumhaz`.

    Its option `product_limit=False` takes event-free survival as exp(-ΣΛ).
    """

    model = "cause_specific_cox"
    _title = "Cause-specific Cox regression"

    def _risks(  # type: ignore[override]
        self, profiles: pd.DataFrame, times: Floats, request: Request, *, product_limit: bool = True
    ) -> xr.Dataset:
        return self._predict(self._model(product_limit), profiles, times, request)

    def _risks_from(
        self, profiles: pd.DataFrame, starts: Floats, times: Floats, request: Request, **own: Any
    ) -> xr.Dataset:
        if request.uncertainty != "none" or request.time_lost:
            return super()._risks_from(profiles, starts, times, request, **own)
        return later_cube(self._model(**own), profiles, starts, times, request)
