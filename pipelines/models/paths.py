"""Penalised paths of Fine-Gray and Cox models."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.models.cox import cause_specific_reads, check_ties
from riskset.pipelines.models.fine_gray import check_end, subdistribution_reads
from riskset.pipelines.models.specification import Given, Memory, Specification
from riskset.pipelines.models.wording import if_set, of_penalty, words
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.semiparametric.hazards import cause_specific_hazards, subdistribution_hazard
from riskset.pipelines.semiparametric.path_fits import CoxPathFit, FineGrayPathFit
from riskset.pipelines.semiparametric.paths import fit_paths
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import Penalty, check_lambdas, named_factors

PLAIN_PATH: dict[str, Any] = {"lambdas": check_lambdas, "penalty_factor": named_factors}
"""How every path records its grid and its factors, which may come as labelled arrays."""

_UNPOOLABLE = "Each copy would choose other terms, and a penalised fit has no variance to pool."


def path_options(given: Given) -> PathOptions:
    """The checked options of any model's path."""
    penalty = Penalty.of(given.penalty, given.l1_ratio, given.gamma)
    choice = given.select, given.folds, given.seed
    return PathOptions.of(penalty, given.lambdas, given.penalty_factor, given.standardize, *choice)


def _check_fine_gray(given: Given) -> None:
    path_options(given)
    check_end(given)


def _fine_gray_methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield (
        f"The cumulative incidence of {given.cause} was modelled by penalised Fine-Gray regression "
        f"on {words(given.formula)}, with all other causes competing."
    )
    yield from if_set(given, "strata", "censoring_strata", "administrative_end", "cluster")
    yield of_penalty(given, data)


@Specification(
    fit=FineGrayPathFit,
    unpoolable=_UNPOOLABLE,
    check=_check_fine_gray,
    reads=subdistribution_reads,
    memory=lambda given: Memory(sorts_rows=True),
    methods=_fine_gray_methods,
    traits=Traits(one_cause=True),
    plain=PLAIN_PATH,
)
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
    options = path_options(Given(**locals()))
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


def _check_cox(given: Given) -> None:
    path_options(given)
    check_ties(given)


def _cox_methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield f"Each cause's hazard was modelled by penalised Cox regression on {words(given.formula)}."
    yield from if_set(given, "strata", "cluster", "ties")
    yield of_penalty(given, data)


@Specification(
    fit=CoxPathFit,
    unpoolable=_UNPOOLABLE,
    check=_check_cox,
    reads=cause_specific_reads,
    memory=lambda given: Memory(sorts_rows=True),
    methods=_cox_methods,
    traits=Traits(start_stop=True),
    plain=PLAIN_PATH,
)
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
    options = path_options(Given(**locals()))
    hazards = cause_specific_hazards(cohort, formula, strata=strata, cluster=cluster, ties=ties)
    return CoxPathFit(fit_paths(CoxPathFit.model, hazards, options), cohort)
