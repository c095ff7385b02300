"""The fit of an accelerated failure time model of every cause, by maximum likelihood."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from riskset.kernels.families import LOGLOGISTIC, LOGNORMAL, WEIBULL
from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import OptionError, listing
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.criteria import SamplingDesign, fit_criteria
from riskset.pipelines.inference.intervals import (
    Request,
    contrasts,
    lost_contrasts,
    normal_quantile,
)
from riskset.pipelines.inference.sandwich import likelihood_holds, sandwich
from riskset.pipelines.inference.separation import SEPARATED, escape, runaways, standard_errors
from riskset.pipelines.inference.support import Directions, saved_supports
from riskset.pipelines.parametric.likelihood import Designs
from riskset.pipelines.parametric.smooth import DistinctProfiles, SmoothFit, entry_support
from riskset.pipelines.quadrature.areas import Areas
from riskset.pipelines.quadrature.estimates import BATCH, Estimates, predict_batch, weighted_sums
from riskset.pipelines.quadrature.profiles import Window, encoded, in_batches, in_windows
from riskset.pipelines.results.fit import describe
from riskset.pipelines.results.supported import supported_cube
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.solvers.newton import Point, Solution, newton, solver_notes

DISTRIBUTIONS = {
    "weibull": WEIBULL,
    "exponential": WEIBULL,
    "lognormal": LOGNORMAL,
    "loglogistic": LOGLOGISTIC,
}
_LOG_SCALE = "log(scale)"
# Where the model can fit every event exactly, the scale falls until rounding alone stops it.
_STEEPEST = 1e6


def fit_parametric(
    cohort: Cohort, formula: str, distribution: str | Sequence[str] | Mapping[Any, str]
) -> "ParametricFit":
    """The work of `riskset.parametric`."""
    parsed = Formula(formula, cohort).dense_only()
    rows = select_rows(cohort, parsed.columns, ties=False)
    encoder = Encoder.fit(parsed, rows, intercept=True)
    with single_threaded_blas():
        designs = Designs.of(rows, encoder, accelerated=True, penalised=False)
        names = _by_cause(distribution, rows)
        nulls, solutions = _maximised(designs, names)
        meat = None if likelihood_holds(rows) else _meat(designs, names, solutions)
    values, infinite = _estimates(designs, names, solutions, meat)
    encoder, (support, notes) = designs.encoder, entry_support(rows, designs.first_entry)
    if designs.redundant:
        support = support._replace(redundant=designs.redundant.directions)
        notes += designs.redundant.notes()
    supports = [support._replace(separated=_separated(designs, each)) for each in solutions]
    parameters = [*encoder.terms, _LOG_SCALE]
    for cause, solution, flags in zip(rows.causes, solutions, infinite, strict=True):
        notes += solver_notes(solution._replace(infinite=flags), parameters, cause)

    criteria, first = [], 0
    for solution, null in zip(solutions, nulls, strict=True):
        point, own = solution.point, slice(first, first := first + solution.point.coef.size)
        design = None
        if meat is not None:
            design = SamplingDesign(solution.information, meat[own, own], designs.mean_weight)
        tested = slice(1, len(encoder.terms))
        found = fit_criteria(
            point.loglik, null.point.loglik, point.coef.size, rows.n, tested, design
        )
        found |= {"loglik": point.loglik, "loglik_null": null.point.loglik}
        criteria.append(found | {"converged": solution.converged})
    values |= {name: np.array([each[name] for each in criteria]) for name in criteria[0]}
    axes = {"cause": rows.causes, "term": encoder.terms, "parameter": parameters}
    twins = {f"{name}2": labels for name, labels in axes.items()}
    dataset = labelled(values, **axes, **twins, distribution=("cause", names))
    dataset.attrs["independent_unit"] = "row"
    state = {"encoder": encoder.to_json(), "centre": designs.mean[:-1].tolist()}
    state |= saved_supports(supports)
    return ParametricFit(describe(dataset, "parametric", rows, notes=notes, **state), cohort)


def _listed(distribution: Any) -> list[Any]:
    if isinstance(distribution, Mapping):
        return list(distribution.values())
    return list(distribution) if pd.api.types.is_list_like(distribution) else [distribution]


def _by_cause(distribution: Any, rows: Rows) -> list[str]:
    count = len(rows.causes)
    names = [distribution] * count if isinstance(distribution, str) else _listed(distribution)
    if isinstance(distribution, Mapping):
        by_index = {rows.cause_index(cause): name for cause, name in distribution.items()}
        names = [by_index[k] for k in sorted(by_index)]
    if len(names) != count:
        raise OptionError(
            f"`distribution` must be one name, or one for each of the {count} causes.",
            f"They are {listing(rows.causes)}.",
        )
    return names


def _maximised(designs: Designs, names: list[str]) -> tuple[list[Solution], list[Solution]]:
    """Each cause's fit without terms, and the full fit that starts from it."""
    bare, nulls, solutions = designs.without_terms(), [], []
    for k, name in enumerate(names):
        shape = 1.0 if name == "exponential" else bare.first_shape()
        nulls.append(_maximum(bare, name, k, bare.start(shape, k)))
        first, last = _with_shape(nulls[k].point.coef, name)
        start = np.r_[first, np.zeros(designs.mean.size - 2), last]
        solutions.append(_maximum(designs, name, k, start) if start.size > 2 else nulls[k])
    return nulls, solutions


def _with_shape(coef: Floats, name: str) -> Floats:
    return np.append(coef, 1.0) if name == "exponential" else coef


def _maximum(designs: Designs, name: str, k: int, start: Floats) -> Solution:
    free = slice(-1 if name == "exponential" else None)

    def objective(coef: Floats) -> Point:
        point = designs.likelihood(DISTRIBUTIONS[name], k, _with_shape(coef, name))
        return Point(coef, point.loglik, point.score[free], lambda: point.information()[free, free])

    solution = newton(objective, objective(start[free]), weight=designs.mean_weight)
    if _with_shape(solution.point.coef, name)[-1] > _STEEPEST:
        return solution._replace(converged=False, infinite=np.zeros_like(solution.infinite))
    return solution


def _separated(designs: Designs, solution: Solution) -> Directions | None:
    if not solution.infinite.any():
        return None
    terms = np.array(designs.encoder.kept)
    step = (escape(solution)[: terms.size] / designs.spread[:-1])[:, None]
    return Directions(terms, step, (designs.mean[:-1] @ step)[None], SEPARATED)


def unsupported_terms(designs: Designs, k: int) -> list[str]:
    """The terms whose Weibull likelihood for cause `k`, counted from 0, has no maximum."""
    solution = _maximum(designs, "weibull", k, designs.start(designs.first_shape(), k))
    terms = designs.encoder.terms
    return [terms[j] for j in range(1, len(terms)) if solution.infinite[j]]


def _meat(designs: Designs, names: list[str], solutions: list[Solution]) -> Floats:
    """Of the sandwich, over each cause's free coefficients in turn."""
    found = np.array([_with_shape(s.point.coef, n) for s, n in zip(solutions, names, strict=True)])
    free = np.concatenate([np.arange(found.shape[1]) < s.point.coef.size for s in solutions])
    return designs.score_products([DISTRIBUTIONS[n] for n in names], found)[np.ix_(free, free)]


def _estimates(
    designs: Designs, names: list[str], solutions: list[Solution], meat: Floats | None
) -> tuple[dict[str, Any], Flags]:
    """The estimates and their variances on the scale of log time (equation 9)."""
    causes, width = len(names), designs.mean.size
    found = np.array([_with_shape(s.point.coef, n) for s, n in zip(solutions, names, strict=True)])
    scale = 1 / found[:, -1]
    centred = -found[:, :-1] * scale[:, None] / designs.spread[:-1]
    uncentre = np.eye(width)
    uncentre[0, :-1] -= designs.mean[:-1]
    jacobians, infinite = [], np.zeros((causes, width), bool)
    for k, solution in enumerate(solutions):
        jacobian = np.diag(-scale[k] / designs.spread)
        jacobian[:-1, -1] = -scale[k] * centred[k]
        jacobians.append(jacobian[:, : solution.point.coef.size])
        infinite[k] = runaways(solution, uncentre @ jacobians[k], designs.spread)
    jacobian, information = block_diag(*jacobians), block_diag(*(s.information for s in solutions))
    joint = jacobian @ sandwich(information, meat) @ jacobian.T
    joint = ((joint + joint.T) / 2).reshape(causes, width, causes, width)
    own = uncentre @ np.einsum("kikj->kij", joint) @ uncentre.T
    se = standard_errors(np.einsum("kii->ki", own), infinite)
    coef = centred @ uncentre[:-1, :-1].T
    coef[:, 0] += designs.mean[-1]
    values = {
        "coef": coef,
        "coef_se": se[:, :-1],
        "coef_cov": own[:, :-1, :-1],
        "scale": scale,
        "log_scale_se": se[:, -1],
        "parameter_cov": joint,
    }
    return values, infinite


class ParametricFit(SmoothFit):
    """A parametric fit. A positive coefficient lengthens the time to that cause."""

    model = "parametric"
    _title = "Parametric cause-specific regression"
    _ratio = "time_ratio"

    def _average_profiles(
        self, groups: list[DistinctProfiles], times: Floats, level: float
    ) -> dict[str, Floats]:
        cif, unadjusted, gradient = self._means(groups, times)
        found = contrasts(cif, self._between(gradient), normal_quantile(level))
        return found | {"average_cif_unadjusted": unadjusted}

    def _average_areas(
        self, groups: list[DistinctProfiles], areas: Areas, level: float
    ) -> dict[str, Floats]:
        cif, _, gradient = self._means(groups, areas.at)
        between = self._between(areas.of_slopes(gradient))
        return lost_contrasts(cif @ areas.weights, between, areas.spans, normal_quantile(level))

    def _means(self, groups: list[DistinctProfiles], times: Any) -> list[Floats]:
        sums = [group.sum(weighted_sums, self._estimates, times) for group in groups]
        weight, *totals = map(np.array, zip(*sums, strict=True))
        return [total / weight[0] for total in totals]

    def _between(self, gradient: Floats) -> Floats:
        return np.einsum("aktp,bktp->abkt", gradient @ self._estimates.covariance, gradient)

    @cached_property
    def _estimates(self) -> Estimates:
        data = self.dataset
        size = data.sizes["cause"] * data.sizes["parameter"]
        return Estimates(
            [DISTRIBUTIONS[name] for name in data.distribution.values],
            data.coef.values,
            data.scale.values,
            np.array(self._state["centre"]),
            data.parameter_cov.values.reshape(size, size),
        )

    @property
    def _uncertainties(self) -> tuple[str, ...]:
        return ("influence", "none")

    def _risks(self, profiles: pd.DataFrame, times: Floats, request: Request) -> xr.Dataset:  # type: ignore[override]
        x = encoded(self._encoder, profiles, len(profiles))
        risks = in_batches(predict_batch, x, BATCH, self._estimates, times, request)
        return supported_cube(risks, self._doubts(profiles, times))

    def _risks_from(
        self, profiles: pd.DataFrame, starts: Floats, times: Floats, request: Request, **own: Any
    ) -> xr.Dataset:
        x, window = encoded(self._encoder, profiles, len(profiles)), Window(starts, times)
        risks = in_windows(predict_batch, x, BATCH, self._estimates, window, request)
        return self._later_cube(risks, profiles, starts, times)

    def _headline(self) -> list[str]:
        data = self.dataset
        families = zip(data.cause.values, data.distribution.values, data.scale.values, strict=True)
        scales = [f"{cause}: {name}, scale {scale:.4g}" for cause, name, scale in families]
        return [*super()._headline(), "Distributions: " + "; ".join(scales)]
