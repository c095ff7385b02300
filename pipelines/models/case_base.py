"""Smooth hazards and smooth absolute risk, by case-base sampling."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riskset.pipelines.case_base.boosting import boost_settings
from riskset.pipelines.case_base.clock import exposures
from riskset.pipelines.case_base.fit import CaseBaseFit
from riskset.pipelines.case_base.fitting import Options, fit_case_base
from riskset.pipelines.case_base.series import check_sampling
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import OptionError, check_choice, check_count
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import Penalty

# Each method, with the options that are its own.
METHODS = {
    "glm": (),
    "path": (
        *("penalty", "lambdas", "l1_ratio", "gamma", "penalty_factor"),
        *("standardize", "select", "folds"),
    ),
    "gam": (),
    "boost": ("boost", "folds"),
}


def case_base(
    cohort: Cohort,
    formula: str,
    *,
    ratio: float = 100,
    seed: int = 0,
    moments: Any = None,
    exposure: str | Mapping[str, str] | None = None,
    cluster: str | None = None,
    method: str = "glm",
    penalty: str = "lasso",
    lambdas: int | Sequence[float] | None = None,
    l1_ratio: float | None = None,
    gamma: float | None = None,
    penalty_factor: Mapping[str, float] | Sequence[float] | None = None,
    standardize: bool = True,
    select: str = "bic",
    folds: int = 10,
    boost: Mapping[str, float] | None = None,
) -> CaseBaseFit:
    """Fit every cause's log-hazard, as a function of time and covariates, on person-moments.

    Args:
        cohort: The patients, or their start-stop rows.
        formula: The log-hazard, such as "log(time) + age". The time column stands for the moment.
        ratio: Base moments for each event of any cause.
        seed: Of the moments and the folds.
        moments: A table or path from `sample_case_base`, to fit in place of a new sample.
        exposure: The column that holds when an exposure starts, missing for never. The formula
            calls it `exposed`. A dict from names to such columns gives several.
        cluster: A column whose rows are related: variances are robust, and folds keep it whole.
        method: "glm" for logistic or multinomial regression, "path" for a penalised path, "gam"
            to smooth the formula's splines, or "boost" for boosted trees.
        penalty: Of a path: "lasso", "ridge", "elastic_net", "scad" or "mcp".
        lambdas, l1_ratio, gamma, standardize, select: Of a path, as in `fine_gray_path`.
        penalty_factor: A multiplier by term. It is 0 for terms in time alone, unless given.
        folds: Of the cross-validation of a path, or of the number of trees.
        boost: Settings of LightGBM, such as `num_leaves` and `learning_rate`.
    """
    given = dict(locals())
    check_choice("method", method, METHODS)
    defaults: Any = case_base.__kwdefaults__
    for owner, names in METHODS.items():
        for name in names:
            if name not in METHODS[method] and not np.array_equal(given[name], defaults[name]):
                raise OptionError(f'`{name}` belongs to `method="{owner}"`.')
    check_sampling(ratio, seed)
    check_count("folds", folds, 2)
    path = settings = None
    if method == "path":
        chosen = Penalty.of(penalty, l1_ratio, gamma)
        path = PathOptions.of(chosen, lambdas, penalty_factor, standardize, select, folds, seed)
    elif method == "boost":
        settings = boost_settings(boost)
    folds = path.folds if path else folds if settings and not settings["num_iterations"] else 0
    options = Options(method, ratio, seed, exposures(exposure), cluster, folds, path, settings)
    return CaseBaseFit(fit_case_base(cohort, Formula(formula), moments, options), cohort)
