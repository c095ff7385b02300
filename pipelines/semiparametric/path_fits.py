"""The fit of a penalised path of Fine-Gray or Cox models."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import DataError, OptionError, is_number
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.results.mostly_zero import held_sparse
from riskset.pipelines.semiparametric.baseline import Baseline, baseline_of
from riskset.pipelines.semiparametric.fits import StepFit
from riskset.pipelines.semiparametric.path_problem import HazardProblem
from riskset.pipelines.semiparametric.prediction.cubes import later_cube, predict_cube
from riskset.pipelines.semiparametric.prediction.model import RiskModel
from riskset.pipelines.semiparametric.prediction.storage import own_terms, stored_estimate
from riskset.pipelines.solvers.path import PathSolver
from riskset.pipelines.solvers.penalty import Penalty


class PathFit(StepFit):
    """A penalised path. `coef` is the chosen model, and `predict` takes `lambda_` for another."""

    def __init__(self, dataset: xr.Dataset, cohort: Cohort | None = None) -> None:
        super().__init__(dataset, cohort)
        if any(CODES in each["encoder"]["state"] for each in self._state["terms"]):
            self.dataset = held_sparse(dataset, "coef_path")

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
            problem = HazardProblem(here.weights)
            factor = np.array([np.inf if f is None else f for f in self._state["factors"][k]])
            scaling = problem.scaling(factor, self._state["standardize"])
            if not self._state.get("scaled_weights"):  # Version 0.1 took the weights as given.
                scaling = scaling._replace(n=problem.n)
            found = PathSolver(
                problem, Penalty(**self._state["penalty"]), scaling, starts[k]
            ).solve(lambda_)
            if not found.converged:
                raise DataError("The fit does not converge at this `lambda_`. Choose a larger one.")
            strata = self._causes[k].terms.strata.size
            estimates.append((found.coef, baseline_of(found.point.evaluation.scan, strata)))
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

    def _risks_from(
        self, profiles: pd.DataFrame, starts: Floats, times: Floats, request: Request, **own: Any
    ) -> xr.Dataset:
        if request.time_lost:
            return super()._risks_from(profiles, starts, times, request, **own)
        model = self._at(self._model(own.get("product_limit", True)), own.get("lambda_"))
        return later_cube(model, profiles, starts, times, request)
