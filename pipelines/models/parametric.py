"""Parametric cause-specific regression, by maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.parametric.regression import ParametricFit, fit_parametric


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
