"""Competing-risks survival analysis for health-record cohorts of any size."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from riskset.pipelines.models import MODELS as _MODELS

__version__ = "0.1.0"

# For editors and type checkers only.
if TYPE_CHECKING:
    from riskset.pipelines.building.build import build_cohort as build_cohort
    from riskset.pipelines.case_base.sampling import sample_case_base as sample_case_base
    from riskset.pipelines.cohort.cohort import Cohort as Cohort
    from riskset.pipelines.cohort.simulate import simulate as simulate
    from riskset.pipelines.errors import RisksetError as RisksetError
    from riskset.pipelines.errors import RisksetWarning as RisksetWarning
    from riskset.pipelines.imputation.impute import impute as impute
    from riskset.pipelines.models.aalen_johansen import aalen_johansen as aalen_johansen
    from riskset.pipelines.models.bayesian import bayesian_weibull as bayesian_weibull
    from riskset.pipelines.models.case_base import case_base as case_base
    from riskset.pipelines.models.cox import cause_specific_cox as cause_specific_cox
    from riskset.pipelines.models.describe import describe as describe
    from riskset.pipelines.models.fine_gray import fine_gray as fine_gray
    from riskset.pipelines.models.parametric import parametric as parametric
    from riskset.pipelines.models.paths import cox_path as cox_path
    from riskset.pipelines.models.paths import fine_gray_path as fine_gray_path
    from riskset.pipelines.models.plot import plot as plot
    from riskset.pipelines.models.recalibrate import recalibrate as recalibrate
    from riskset.pipelines.models.score import cross_validate as cross_validate
    from riskset.pipelines.models.score import score as score
    from riskset.pipelines.models.stored import load_fit as load_fit
    from riskset.pipelines.models.treatment import treatment_effect as treatment_effect
    from riskset.pipelines.quadrature import curves as curves
    from riskset.pipelines.quadrature.incidence import cumulative_incidence as cumulative_incidence
    from riskset.pipelines.results.fit import Fit as Fit
    from riskset.pipelines.results.store.history import history as history
    from riskset.pipelines.results.store.runs import open_run as open_run

# Each name loads on first use, so that importing the package costs nothing.
_HOMES = {
    "Cohort": "cohort.cohort",
    "build_cohort": "building.build",
    "Fit": "results.fit",
    "RisksetError": "errors",
    "RisksetWarning": "errors",
    "cumulative_incidence": "quadrature.incidence",
    "curves": "quadrature.curves",
    "history": "results.store.history",
    "impute": "imputation.impute",
    "load_fit": "models.stored",
    "open_run": "results.store.runs",
    "plot": "models.plot",
    "sample_case_base": "case_base.sampling",
    "simulate": "cohort.simulate",
} | {name: f"models.{module}" for name, module in _MODELS.items()}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'riskset' has no attribute {name!r}")
    home = import_module(f"riskset.pipelines.{_HOMES[name]}")
    return home if name == "curves" else getattr(home, name)


def __dir__() -> list[str]:
    return __all__
