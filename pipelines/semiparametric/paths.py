"""Penalised Fine-Gray and Cox regression: from hazards to the dataset of a path."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.folds import UNITS_PER_FOLD, Folds
from riskset.pipelines.inference.path_model import PathPlan
from riskset.pipelines.inference.paths import choose_paths
from riskset.pipelines.inference.units import some_units
from riskset.pipelines.results.fit import describe
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.semiparametric.baseline import baseline_of, padded
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.fitting import own_weights
from riskset.pipelines.semiparametric.hazards import Hazards
from riskset.pipelines.semiparametric.likelihood import evaluate
from riskset.pipelines.semiparametric.path_problem import HazardModel, HazardProblem
from riskset.pipelines.semiparametric.prediction.model import CauseModel
from riskset.pipelines.semiparametric.prediction.storage import by_term, store_hazards, to_origin
from riskset.pipelines.semiparametric.review import path_notes
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import Factors, penalty_factors


def fit_paths(model: str, hazards: Hazards, options: PathOptions) -> xr.Dataset:
    """Trace every hazard's path on one grid, and choose a λ for each."""
    factors = _factors(hazards, options.penalty_factor)
    notes: list[str] = []
    plans, problems, causes = [], [], []
    with single_threaded_blas():
        blocks = hazards.blocks(narrowed=True)
        notes += path_notes(hazards, blocks)
        folds = _folds(blocks[0], hazards.rows.n, options) if options.folds else None
        for k, (terms, outcome) in enumerate(zip(hazards.terms, hazards.outcomes, strict=True)):
            related = hazards.cluster is not None or terms.unit.recurrent
            own = HazardModel(blocks[k], outcome, terms.strata.size, related)
            problem = HazardProblem(own_weights(own.blocks, outcome), own.strata, related)
            sizes = [hazards.labels[k]], [hazards.rows.events[outcome.cause - 1]], [problem.n]
            plans.append(PathPlan(own, problem, *sizes, terms.encoder.terms, factors[k]))
            problems.append(problem)
        lambdas, found = choose_paths(plans, options, folds, notes)
        for k, (problem, chosen) in enumerate(zip(problems, found, strict=True)):
            fitted = evaluate(problem.weights, problem.x, chosen.coef.T)
            baseline = baseline_of(fitted, problem.strata)
            causes.append(
                CauseModel(hazards.terms[k], hazards.outcomes[k], chosen.coef[0], baseline)
            )
        null = np.array([problem.null.loglik for problem in problems])
    dataset, state, more = store_hazards(causes, hazards.labels)
    values = {
        name: np.hstack([each.variables[name] for each in found]) for name in found[0].variables
    }
    best = [each.best[0] for each in found], np.arange(len(found))
    values |= {name: values[f"{name}_path"][best] for name in ("loglik", "aic", "bic", "converged")}
    coef = [each.path["coef"] for each in found]
    baselines = map(to_origin, (each.path["baseline"] for each in found), hazards.terms, coef)
    values |= {
        "coef_path": np.moveaxis(by_term(hazards.terms, coef, (1,)), 0, 1),
        "baseline_path": padded(list(baselines), 1),
        "loglik_null": null,
    }
    state |= {
        "cluster": hazards.cluster,
        "penalty": options.penalty._asdict(),
        "factors": [[float(f) if np.isfinite(f) else None for f in factor] for factor in factors],
        "standardize": options.standardize,
        "scaled_weights": True,
        "select": options.select,
        "seed": int(options.seed),
    }
    dataset = dataset.merge(labelled(values, lambda_=lambdas))
    dataset.attrs["independent_unit"] = hazards.terms[0].unit.name(hazards.rows, hazards.cluster)
    return describe(dataset, model, hazards.rows, notes=notes + more, **state)


def _folds(blocks: Blocks, n: float, options: PathOptions) -> Folds:
    enough = UNITS_PER_FOLD * options.folds
    if blocks.repeated and n >= enough:
        return Folds.of_copies(options.folds, options.seed)
    return Folds.among(some_units(blocks, enough), options.folds, options.seed)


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
