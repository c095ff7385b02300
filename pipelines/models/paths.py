"""Penalised paths of Fine-Gray and Cox models."""

from collections.abc import Mapping, Sequence
from typing import Any

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.semiparametric.hazards import cause_specific_hazards, subdistribution_hazard
from riskset.pipelines.semiparametric.path_fits import CoxPathFit, FineGrayPathFit
from riskset.pipelines.semiparametric.paths import fit_paths
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import Penalty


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
