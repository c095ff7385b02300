"""Parametric cause-specific regression, by maximum likelihood."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import check_choice
from riskset.pipelines.models.specification import Given, Memory, Reads, Specification, by_cause
from riskset.pipelines.models.wording import words
from riskset.pipelines.parametric.regression import DISTRIBUTIONS, ParametricFit, fit_parametric


def _check(given: Given) -> None:
    names = given.distribution
    listed = pd.api.types.is_list_like(names) and not isinstance(names, Mapping)
    for name in names if listed else by_cause(names):
        check_choice("distribution", name, DISTRIBUTIONS)


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield (
        "The time to each cause was modelled by accelerated failure time regression on "
        f"{words(given.formula)}, fitted by maximum likelihood."
    )
    yield f"Distribution: {words(given.distribution)}."


@Specification(
    fit=ParametricFit,
    unpoolable=None,
    check=_check,
    reads=lambda given: Reads([Formula(given.formula, given.cohort).dense_only()], ties=False),
    memory=lambda given: Memory(square_matrices=True),
    methods=_methods,
)
def parametric(
    cohort: Cohort,
    formula: str,
    *,
    distribution: str | Sequence[str] | Mapping[Any, str] = "weibull",
) -> ParametricFit:
    """Accelerated failure time regression for every cause: log T = x·coef + scale · ε.

    Args:
        cohort: The patients. Every time must be above 0.
        formula: The covariates, such as "age + sex". The intercept comes first.
        distribution: "weibull", "exponential", "lognormal" or "loglogistic": one name, a list in
            the order of the sorted causes, or a dict by cause.
    """
    return fit_parametric(cohort, formula, distribution)
