"""Smooth hazards and smooth absolute risk, by case-base sampling."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from riskset.pipelines.case_base.boosting import boost_settings
from riskset.pipelines.case_base.clock import Clock, exposures
from riskset.pipelines.case_base.fit import CaseBaseFit
from riskset.pipelines.case_base.fitting import Options, fit_case_base
from riskset.pipelines.case_base.series import check_sampling
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import OptionError, check_choice, check_count
from riskset.pipelines.models.paths import PLAIN_PATH, path_options
from riskset.pipelines.models.specification import Given, Memory, Reads, Specification
from riskset.pipelines.models.wording import if_set, of_penalty, words
from riskset.pipelines.readers.labels import find_column
from riskset.pipelines.results.traits import Traits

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
_FITTERS = {
    "glm": "logistic or multinomial regression",
    "path": "penalised regression",
    "gam": "penalised splines, with the smoothness chosen from the data",
    "boost": "boosted trees",
}


def _checked(given: Given) -> Options:
    method, parameters = given.method, inspect.signature(case_base).parameters
    check_choice("method", method, METHODS)
    for owner, names in METHODS.items():
        for name in names:
            unset = np.array_equal(getattr(given, name), parameters[name].default)
            if name not in METHODS[method] and not unset:
                raise OptionError(f'`{name}` belongs to `method="{owner}"`.')
    check_sampling(given.ratio, given.seed)
    check_count("folds", given.folds, 2)
    path = path_options(given) if method == "path" else None
    boost = boost_settings(given.boost) if method == "boost" else None
    folds = path.folds if path else given.folds if boost and not boost["num_iterations"] else 0
    starts = exposures(given.exposure)
    return Options(method, given.ratio, given.seed, starts, given.cluster, folds, path, boost)


def _formula(given: Given) -> Formula:
    reserved = [given.cluster, *exposures(given.exposure).values()]
    return Formula(given.formula, given.cohort, reserved).dense_only()


def _reads(given: Given) -> Reads:
    formula = _formula(given)
    clock = Clock.of(given.cohort, formula.columns, exposures(given.exposure))
    made, asked = clock.moving, list(clock.starts)
    if given.moments is None:
        starts = list(clock.starts.values())
        reads = Reads([formula], cluster=given.cluster, made=made, asked=asked)
        return reads._replace(nullable=starts, ties=bool(starts), times=starts)
    # The user's moments hold the cluster, and may hold covariates that the cohort lacks.
    known = given.cohort.columns
    own = [name for name in formula.columns if name not in made and not find_column(name, known)]
    return Reads([formula], ties=False, made=made | set(own), asked=own + asked)


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield f"Each cause's log-hazard was modelled on {words(given.formula)} by case-base sampling."
    yield from if_set(given, "cluster")
    if given.exposure:
        yield f"Exposure was time-dependent, starting at {words(given.exposure)}."
    if given.moments:
        yield f"The person-moments were read from {words(given.moments)}."
    fitter = _FITTERS[given.method]
    # Their number would give away the exact number of events.
    base = "" if given.moments else f", against {given.ratio:g} base moments for each event"
    yield f"The fit was by {fitter}{base}."
    if given.method == "path":
        yield of_penalty(given, data)


@Specification(
    fit=CaseBaseFit,
    unpoolable=None,
    check=_checked,
    reads=_reads,
    memory=lambda given: Memory(square_matrices=given.method in ("glm", "gam")),
    methods=_methods,
    traits=Traits(start_stop=True),
    files=("moments",),
    plain=PLAIN_PATH,
)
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
    given = Given(**locals())
    options = _checked(given)
    return CaseBaseFit(fit_case_base(cohort, _formula(given), moments, options), cohort)
