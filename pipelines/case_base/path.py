"""Penalised regression on the moments: all causes along one grid of λ (equation 4)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.case_base.likelihood import Likelihood, by_cause
from riskset.pipelines.case_base.regression import Fitted, null_fit, runaways, uncentring
from riskset.pipelines.case_base.series import Moments
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import columns_in
from riskset.pipelines.execution.farm import farm
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.inference.resampling import Folds
from riskset.pipelines.solvers import selection
from riskset.pipelines.solvers.newton import Point, newton, refuse_aliased, solver_notes
from riskset.pipelines.solvers.path import PathSolver, Scaling
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import Factors, default_grid, penalty_factors


class _Job(NamedTuple):
    """One path. Its likelihood comes without blocks, and `start` has no penalised terms."""

    likelihood: Likelihood
    options: PathOptions
    factor: Floats
    start: Floats
    lambdas: Floats


def fit_path(
    moments: Moments, encoder: Encoder, time: str, options: PathOptions, folds: Folds | None
) -> Fitted:
    """Trace the path, and choose one λ for all causes, whose likelihood is joint."""
    rows, width = moments.rows, len(encoder.terms)
    factor = np.tile(_factors(encoder, time, options.penalty_factor), len(rows.causes))
    likelihood = Likelihood.of(moments, encoder, folds)
    null = null_fit(likelihood)
    start, notes = _unpenalised(likelihood, null, factor, encoder, rows.causes)
    lambdas = options.lambdas
    if isinstance(lambdas, int):
        scale, _, n, *_ = _scaling(likelihood, factor, options.standardize)
        gradient = likelihood.score(start) / (n * np.where(scale > 0, scale, np.inf))
        largest = options.penalty.largest_lambda(gradient, factor)
        lambdas = default_grid(lambdas, largest, options.penalty, min(rows.events) <= width)
    bare = replace(likelihood, blocks=Parts([]))
    jobs = [
        _Job(bare.without(fold), options, factor, start.state.ravel(), lambdas)
        for fold in (None, *range(options.folds))
    ]
    path, *held = farm(_trace, likelihood.blocks, jobs, nbytes=likelihood.nbytes, stage="Path")

    found = {"loglik_path": path["loglik"], "df_path": path["df"]}
    found["converged_path"] = np.isfinite(path["loglik"])
    found |= selection.criteria(path["loglik"], path["df"], likelihood.n)
    if held:
        events = np.array([fold["events"][0] for fold in held])
        found |= selection.cross_validation(np.stack([fold["held_out"] for fold in held]), events)
    label = rows.causes[0] if len(rows.causes) == 1 else rows.causes
    best = selection.choose(options.select, found, label, notes)
    found |= {n: found[f"{n}_path"][best] for n in ("loglik", "df", "aic", "bic", "converged")}
    chosen: dict[str, Any] = {"selected_lambda": lambdas[best], "loglik_null": null.loglik}
    values = {n: np.stack([v] * len(rows.causes), axis=-1) for n, v in (found | chosen).items()}
    values["coef_path"] = path["coef"].reshape(lambdas.size, -1, width) @ uncentring(encoder).T
    values["coef"] = values["coef_path"][best]
    state = {"penalty": options.penalty._asdict(), "select": options.select}
    return Fitted(values, {"lambda_": lambdas}, state | {"digest": likelihood.digest}, notes)


def _factors(encoder: Encoder, time: str, given: Factors) -> Floats:
    """Terms in time alone are the baseline hazard, which is not penalised unless they are named."""
    if given is None or isinstance(given, Mapping):
        formula = encoder.formula
        baseline = {
            ":".join(term): 0.0
            for term in formula.terms
            if {c for name in term for c in columns_in(formula.factors[name])} == {time}
        }
        given = baseline | dict(given or {})
    return np.append(0.0, penalty_factors(given, encoder.terms[1:], encoder.sources[1:]))


def _unpenalised(
    likelihood: Likelihood, null: Point, factor: Floats, encoder: Encoder, causes: list[Any]
) -> tuple[Point, list[str]]:
    free = np.flatnonzero(factor == 0)
    own = free[: free.size // len(causes)]
    names = [encoder.terms[j] for j in own]
    objective = likelihood.restricted(free)
    point = objective(null.state.ravel()[free])
    information = point.information()
    refuse_aliased(information[: own.size, : own.size], names)
    solution = newton(objective, point, information=information, tolerance=1e-19)
    to_user = by_cause(uncentring(encoder)[np.ix_(own, own)], len(causes))
    infinite = runaways(solution, to_user, np.sqrt(np.diagonal(information)))
    notes = []
    for cause, flags in zip(causes, infinite.reshape(len(causes), -1), strict=True):
        notes += solver_notes(solution._replace(infinite=flags), names, cause)
    return solution.point, notes


def _scaling(likelihood: Likelihood, factor: Floats, standardize: bool) -> Scaling:
    weights, _, deviation = likelihood.spread()
    deviation = np.tile(np.append(1.0, deviation[1:]), len(likelihood.start))
    scale, spread = (deviation, 1.0) if standardize else (np.sign(deviation), deviation)
    return Scaling(scale, factor, weights.sum(), spread=spread)


def _trace(blocks: Parts[Any], job: _Job) -> dict[str, Floats]:
    """One path, NaN where it is unsolved. A fold's also has its held-out moments' likelihood."""
    likelihood, lambdas = replace(job.likelihood, blocks=blocks), job.lambdas
    everyone, fold = likelihood.without(None), likelihood.left_out is not None
    path = {name: np.full(lambdas.size, np.nan) for name in ("loglik", "df", "held_out")}
    path["coef"] = np.full((lambdas.size, job.start.size), np.nan)
    if fold:
        path["events"] = np.array([(everyone.spread()[0] - likelihood.spread()[0])[1:].sum()])
    with np.errstate(all="ignore"):
        scaling = _scaling(likelihood, job.factor, job.options.standardize)
        solver = PathSolver(likelihood, job.options.penalty, scaling, job.start)
        for i, (coef, point, _, _, df) in enumerate(solver.trace(lambdas)):
            path["coef"][i], path["loglik"][i], path["df"][i] = coef, point.loglik, df
            if fold:
                path["held_out"][i] = everyone.loglik(point.state) - point.loglik
    return path
