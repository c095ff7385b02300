"""Penalised Fine-Gray and Cox regression: from hazards to the dataset of a path."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.resampling import UNITS_PER_FOLD, Folds
from riskset.pipelines.inference.units import some_units
from riskset.pipelines.results.fit import describe
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.semiparametric.baseline import baseline_of, padded
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.fitting import own_weights
from riskset.pipelines.semiparametric.hazards import Hazards
from riskset.pipelines.semiparametric.likelihood import evaluate
from riskset.pipelines.semiparametric.path_problem import HazardProblem, PathTask, trace_paths
from riskset.pipelines.semiparametric.prediction.model import CauseModel
from riskset.pipelines.semiparametric.prediction.storage import by_term, store_hazards, to_origin
from riskset.pipelines.solvers import selection
from riskset.pipelines.solvers.newton import (
    Solution,
    aliased,
    inverse,
    newton,
    refuse_aliased,
    solver_notes,
)
from riskset.pipelines.solvers.path import MOST_GRAM
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import (
    Factors,
    Penalty,
    default_grid,
    penalty_factors,
)


class _Start(NamedTuple):
    """One cause without its penalised terms."""

    problem: HazardProblem
    factor: Floats
    coef: Floats
    largest_lambda: float


def fit_paths(model: str, hazards: Hazards, options: PathOptions) -> xr.Dataset:
    """Trace every hazard's path on one grid, and choose a λ for each."""
    factors = _factors(hazards, options.penalty_factor)
    notes: list[str] = []
    with single_threaded_blas():
        blocks = hazards.blocks(narrowed=True)
        folds = None
        if options.folds:
            units = some_units(blocks[0], UNITS_PER_FOLD * options.folds)
            folds = Folds.among(units, options.folds, options.seed)
        starts = [
            _start(hazards, k, own, factors[k], options, notes) for k, own in enumerate(blocks)
        ]
        lambdas = options.lambdas
        if isinstance(lambdas, int):
            sizes = zip(hazards.outcomes, blocks, strict=True)
            few = any(hazards.rows.events[o.cause - 1] <= own.width for o, own in sizes)
            largest = max(start.largest_lambda for start in starts)
            lambdas = default_grid(lambdas, largest, options.penalty, few)
        fitted = [
            _fit_cause(hazards, k, s, lambdas, folds, options, notes) for k, s in enumerate(starts)
        ]
    causes, found = zip(*fitted, strict=True)
    dataset, state, more = store_hazards(causes, hazards.labels)
    values = {name: [each[name] for each in found] for name in found[0]}
    path = np.moveaxis(by_term(hazards.terms, values.pop("coef_path"), (1,)), 0, 1)
    variables = {"coef_path": path, "baseline_path": padded(values.pop("baseline_path"), 1)}
    variables |= {name: np.stack(by_cause, axis=-1) for name, by_cause in values.items()}
    state |= {
        "cluster": hazards.cluster,
        "penalty": options.penalty._asdict(),
        "factors": [[float(f) if np.isfinite(f) else None for f in factor] for factor in factors],
        "standardize": options.standardize,
        "select": options.select,
        "seed": int(options.seed),
    }
    dataset = dataset.merge(labelled(variables, lambda_=lambdas))
    return describe(dataset, model, hazards.rows, notes=notes + more, **state)


def _factors(hazards: Hazards, given: Factors) -> list[Floats]:
    """Factors are stated once, for the terms of all causes."""
    encoders = [terms.encoder for terms in hazards.terms]
    source = {
        t: s for encoder in encoders for t, s in zip(encoder.terms, encoder.sources, strict=True)
    }
    factor: Mapping[str, float] = dict(
        zip(source, penalty_factors(given, list(source), list(source.values())), strict=True)
    )
    return [np.array([factor[term] for term in encoder.terms]) for encoder in encoders]


def _start(
    hazards: Hazards, k: int, blocks: Blocks, factor: Floats, options: PathOptions, notes: list[str]
) -> _Start:
    problem = HazardProblem(own_weights(blocks, hazards.outcomes[k]))
    free = np.flatnonzero(factor == 0)
    names = [hazards.terms[k].encoder.terms[j] for j in free]
    objective = problem.restricted(free)
    point, coef = objective(np.zeros(free.size)), np.zeros(blocks.width)
    if free.size:
        curvature = point.state.curvature
        refuse_aliased(curvature.information, names, curvature.second_moments, hazards.labels[k])
        weight = blocks.mean_weight
        solution = newton(objective, point, tolerance=1e-19 * weight, weight=weight)
        notes += solver_notes(solution, names, hazards.labels[k])
        point, coef[free] = solution.point, solution.point.coef
    scale = problem.scaling(factor, options.standardize).scale
    gradient = problem.score(point) / (problem.n * np.where(scale > 0, scale, np.inf))
    return _Start(problem, factor, coef, options.penalty.largest_lambda(gradient, factor))


def _has_one_minimum(start: _Start, penalty: Penalty) -> bool:
    if penalty.l1_ratio < 1 or not penalty.convex or start.coef.size > MOST_GRAM:
        return penalty.l1_ratio < 1
    curvature = start.problem.restricted(np.arange(start.coef.size))(start.coef).state.curvature
    return not aliased(curvature.information, curvature.second_moments)


def _runaway_notes(start: _Start, coef: Floats, names: list[str], label: Any) -> list[str]:
    """Where a penalty is flat, a separated term meets its optimality condition far out."""
    problem, active = start.problem, np.flatnonzero(coef)
    if not 0 < active.size <= MOST_GRAM:
        return []
    point, sd = problem.restricted(active)(coef[active]), problem.sd[active]
    curvature = point.state.curvature
    flat = np.abs(point.score) < 1e-8 * problem.n * problem.weight * sd
    flat[list(aliased(curvature.information, curvature.second_moments))] = False
    step = np.zeros(active.size)
    step[flat] = inverse(curvature.information[np.ix_(flat, flat)]) @ point.score[flat]
    # The unpenalised terms were judged at the start.
    infinite = (np.abs(step) * sd > 1e-3) & (start.factor[active] > 0)
    solution = Solution(point, curvature.information, True, infinite, 0)
    return solver_notes(solution, [names[j] for j in active], label)


def _fit_cause(
    hazards: Hazards,
    k: int,
    start: _Start,
    lambdas: Floats,
    folds: Folds | None,
    options: PathOptions,
    notes: list[str],
) -> tuple[CauseModel, dict[str, Any]]:
    problem, terms, outcome = start.problem, hazards.terms[k], hazards.outcomes[k]
    null = evaluate(problem.weights, problem.x, np.zeros((1, 1)), loglik=True)
    shape = baseline_of(null, terms.strata.size)
    task = PathTask(
        outcome,
        options.penalty,
        start.factor,
        options.standardize,
        start.coef,
        shape,
        shape.stretches(lambdas.size),
    )
    split = bool(active_client()) and _has_one_minimum(start, options.penalty)
    path, *held = trace_paths(problem, task, lambdas, folds, split=split)
    found: dict[str, Any] = {f"{name}_path": values for name, values in path.items()}
    found["baseline_path"] = to_origin(path["baseline"], terms, path["coef"])
    found["converged_path"] = np.isfinite(path["loglik"])
    # Sampling weights that average 1, so that their size cannot sway the choice.
    found |= selection.criteria(path["loglik"] / problem.weight, path["df"], problem.n)
    if held:
        held_out = np.stack([fold["held_out"] for fold in held])
        found |= selection.cross_validation(
            held_out, np.array([fold["events"][0] for fold in held])
        )
    best = selection.choose(options.select, found, hazards.labels[k], notes)
    found |= {name: found[f"{name}_path"][best] for name in ("loglik", "aic", "bic", "converged")}
    found |= {"selected_lambda": lambdas[best], "loglik_null": null.loglik}
    coef = path["coef"][best]
    if lambdas[best] == 0 or not options.penalty.convex:
        notes += _runaway_notes(start, coef, terms.encoder.terms, hazards.labels[k])
    baseline = baseline_of(evaluate(problem.weights, problem.x, coef[:, None]), terms.strata.size)
    return CauseModel(terms, outcome, coef, baseline), found
