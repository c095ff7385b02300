"""Bayesian Weibull regression for every cause, and incidence integrated draw by draw."""

from collections.abc import Mapping
from typing import Any

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.parametric.bayesian import BayesianFit, fit_posterior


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
