"""Bayesian Weibull regression for every cause, and incidence integrated draw by draw."""

from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import OptionError, check_count
from riskset.pipelines.models.specification import Given, Memory, Reads, Specification
from riskset.pipelines.models.wording import words
from riskset.pipelines.parametric.bayesian import BayesianFit, fit_posterior
from riskset.pipelines.parametric.posterior import Prior


def _check(given: Given) -> None:
    check_count("chains", given.chains, 1)
    check_count("draws", given.draws, 8 * given.chains)
    check_count("seed", given.seed)
    if Prior.of(given.prior) != Prior() and given.posterior is not None:
        raise OptionError("`prior` cannot change draws made elsewhere. Drop it or `posterior`.")


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield (
        "Each cause's hazard was modelled by Bayesian Weibull regression on "
        f"{words(given.formula)}. Estimates are posterior means, with equal-tailed credible limits."
    )
    if given.posterior:
        yield f"The draws were made elsewhere, and read from {words(given.posterior)}."
    else:
        yield f"There were {given.draws:,} draws in {given.chains} chains."
        yield f"Prior: {words(given.prior)}."


@Specification(
    fit=BayesianFit,
    unpoolable="Rubin's rules do not give a posterior. Use `parametric`.",
    check=_check,
    reads=lambda given: Reads([Formula(given.formula, given.cohort).dense_only()], ties=False),
    memory=lambda given: Memory(square_matrices=True),
    methods=_methods,
    files=("posterior",),
)
def bayesian_weibull(
    cohort: Cohort,
    formula: str,
    *,
    draws: int = 4000,
    chains: int = 4,
    prior: str | Mapping[str, Any] = "normal",
    seed: int = 0,
    posterior: Any = None,
) -> BayesianFit:
    """Posterior draws of S(t) = exp(−exp(x·coef) · t^shape), for every cause.

    Args:
        cohort: The patients. Every time must be above 0, and weights must be frequencies.
        formula: The covariates, such as "age + sex". The intercept comes first.
        draws: How many to keep, over all the chains.
        chains: How many chains share them.
        prior: "normal", "lasso" for shrinkage, or a dict of `family`, `scale`, `intercept_mean`,
            `intercept_sd`, `log_shape_mean` and `log_shape_sd`.
        seed: Of the sampler.
        posterior: Draws made elsewhere, used instead of sampling: an xarray Dataset, ArviZ data,
            or the path of a NetCDF file or Zarr store. It holds `coef` (chain, draw, cause, term)
            and `shape` (chain, draw, cause).
    """
    return fit_posterior(cohort, formula, draws, chains, prior, seed, posterior)
