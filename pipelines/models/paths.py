"""Penalised paths of Fine-Gray and Cox models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import DataError, OptionError, is_number
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.semiparametric.baseline import Baseline, baseline_of
from riskset.pipelines.semiparametric.fits import StepFit
from riskset.pipelines.semiparametric.hazards import cause_specific_hazards, subdistribution_hazard
from riskset.pipelines.semiparametric.path_problem import HazardProblem
from riskset.pipelines.semiparametric.paths import fit_paths
from riskset.pipelines.semiparametric.prediction.cubes import predict_cube
from riskset.pipelines.semiparametric.prediction.model import RiskModel
from riskset.pipelines.semiparametric.prediction.storage import own_terms, stored_estimate
from riskset.pipelines.solvers.path import PathSolver
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import Penalty


class PathFit(StepFit):
    """A penalised path. `coef` is the chosen model, and `predict` takes `lambda_` for another."""

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The chosen model's coefficients and ratios. A penalised fit has no valid intervals."""
        coef = self.dataset.coef.to_series().dropna()
        return pd.DataFrame({"coef": coef, self._ratio: np.exp(coef), "selected": coef != 0})

    def _headline(self) -> list[str]:
        chosen = ", ".join(f"{value:.4g}" for value in self.dataset.selected_lambda.values)
        penalty, select = self._state["penalty"]["name"], self._state["select"]
        line = (
            f"Penalty {penalty}: λ = {chosen}, chosen by {select} among {self.dataset.lambda_.size}"
        )
        return [*super()._headline(), line]

    def _mend(self, uncertainty: str) -> str:
        return "A penalised path has no valid intervals."

    def _at(self, model: RiskModel, lambda_: float | None) -> RiskModel:
        """`model` at another λ: a stored one, or else fitted now from the one above it."""
        if lambda_ is None:
            return model
        if not (is_number(lambda_) and 0 <= lambda_ < np.inf):
            raise OptionError("`lambda_` must be one number that is not negative.")
        grid, lambda_ = self.dataset.lambda_.values, float(lambda_)
        stored = np.flatnonzero(np.isclose(grid, lambda_, rtol=1e-9, atol=0))
        place = stored[0] if stored.size else max(np.count_nonzero(grid > lambda_) - 1, 0)
        row = self.dataset[["coef_path", "baseline_path", "converged_path"]].isel(lambda_=place)
        if not row.converged_path.all():
            raise DataError("The path did not converge at this `lambda_`. Choose a larger one.")
        coef = [own_terms(c.terms, row.coef_path.isel(cause=k)) for k, c in enumerate(model.causes)]
        if not stored.size:
            return model.with_estimates(self._refit(coef, lambda_))
        return model.with_estimates(
            [
                stored_estimate(cause, own, logs, grid.size)
                for cause, own, logs in zip(
                    model.causes, coef, row.baseline_path.values, strict=True
                )
            ]
        )

    def _refit(self, starts: list[Floats], lambda_: float) -> list[tuple[Floats, Baseline]]:
        if self.cohort is None:
            raise OptionError(
                "This `lambda_` is not on the stored grid, so it needs the patient rows. Take one "
                "from `dataset.lambda_`, or pass `cohort=` to `load_fit`."
            )
        estimates = []
        for k, here in enumerate(self._evaluations(self._hazards())):
            problem = HazardProblem(here.state.weights)
            factor = np.array([np.inf if f is None else f for f in self._state["factors"][k]])
            scaling = problem.scaling(factor, self._state["standardize"])
            found = PathSolver(
                problem, Penalty(**self._state["penalty"]), scaling, starts[k]
            ).solve(lambda_)
            if not found.converged:
                raise DataError("The fit does not converge at this `lambda_`. Choose a larger one.")
            strata = self._causes[k].terms.strata.size
            estimates.append((found.coef, baseline_of(found.point.state.state, strata)))
        return estimates


class FineGrayPathFit(PathFit):
    """A penalised Fine-Gray path."""

    model = "fine_gray_path"
    _title = "Penalised Fine-Gray regression"
    _ratio = "subhazard_ratio"

    def _risks(  # type: ignore[override]
        self,
        profiles: pd.DataFrame,
        times: Floats,
        request: Request,
        *,
        lambda_: float | None = None,
    ) -> xr.Dataset:
        return predict_cube(self._at(self._model(), lambda_), profiles, times, request)


class CoxPathFit(PathFit):
    """Penalised Cox paths of every cause, on one grid. Each cause has its own chosen λ."""

    model = "cox_path"
    _title = "Penalised cause-specific Cox regression"

    def _risks(  # type: ignore[override]
        self,
        profiles: pd.DataFrame,
        times: Floats,
        request: Request,
        *,
        lambda_: float | None = None,
        product_limit: bool = True,
    ) -> xr.Dataset:
        return predict_cube(self._at(self._model(product_limit), lambda_), profiles, times, request)


def fine_gray_path(
    cohort: Cohort,
    formula: str,
    cause: Any,
    *,
    penalty: str = "lasso",
    lambdas: int | Sequence[float] | None = None,
    l1_ratio: float | None = None,
    gamma: float | None = None,
    penalty_factor: Mapping[str, float] | Sequence[float] | None = None,
    standardize: bool = True,
    strata: str | Sequence[str] | None = None,
    censoring_strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    administrative_end: str | None = None,
    select: str = "bic",
    folds: int = 10,
    seed: int = 0,
) -> FineGrayPathFit:
    """Fit a penalised Fine-Gray model at each λ of a grid, and choose one.

    Args:
        cohort: One row a patient.
        formula: The right-hand side. It may have more terms than there are rows.
        cause: The status code of interest.
        penalty: "lasso", "ridge", "elastic_net", "scad" or "mcp".
        lambdas: The values of λ, or how many the default grid has (50).
        l1_ratio: The lasso's share of the elastic net (0.5).
        gamma: Where MCP (2.7) and SCAD (3.7) level off.
        penalty_factor: A multiplier by term, as a dict or a list. 0 leaves a term unpenalised.
        standardize: Penalise each coefficient times its column's standard deviation.
        strata: As in `fine_gray`.
        censoring_strata: As in `fine_gray`.
        cluster: A column whose rows stay in one fold.
        administrative_end: As in `fine_gray`.
        select: "bic", "aic", "cv" for the least cross-validated deviance, or "cv_1se" for the
            largest λ within a standard error of it.
        folds: Of the cross-validation.
        seed: Of the folds.
    """
    chosen = Penalty.of(penalty, l1_ratio, gamma)
    options = PathOptions.of(chosen, lambdas, penalty_factor, standardize, select, folds, seed)
    hazards = subdistribution_hazard(
        cohort,
        formula,
        cause,
        strata=strata,
        censoring_strata=censoring_strata,
        cluster=cluster,
        administrative_end=administrative_end,
    )
    return FineGrayPathFit(fit_paths(FineGrayPathFit.model, hazards, options), cohort)


def cox_path(
    cohort: Cohort,
    formula: str | Mapping[Any, str],
    *,
    penalty: str = "lasso",
    lambdas: int | Sequence[float] | None = None,
    l1_ratio: float | None = None,
    gamma: float | None = None,
    penalty_factor: Mapping[str, float] | Sequence[float] | None = None,
    standardize: bool = True,
    strata: str | Sequence[str] | Mapping[Any, str | Sequence[str] | None] | None = None,
    cluster: str | None = None,
    ties: str = "efron",
    select: str = "bic",
    folds: int = 10,
    seed: int = 0,
) -> CoxPathFit:
    """Fit a penalised Cox model of every cause at each λ of a grid, and choose one for each.

    `formula`, `strata` and `ties` are as in `cause_specific_cox`. The other options are those of
    `fine_gray_path`.
    """
    chosen = Penalty.of(penalty, l1_ratio, gamma)
    options = PathOptions.of(chosen, lambdas, penalty_factor, standardize, select, folds, seed)
    hazards = cause_specific_hazards(cohort, formula, strata=strata, cluster=cluster, ties=ties)
    return CoxPathFit(fit_paths(CoxPathFit.model, hazards, options), cohort)
