"""One cause, fitted: the estimate, its covariance and its baseline."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import DataError, listing, warn
from riskset.pipelines.execution.parts import Parts, meanwhile
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.threads import as_task
from riskset.pipelines.inference.pilot import is_better_start
from riskset.pipelines.inference.redundancy import Redundancy
from riskset.pipelines.inference.separation import runaways
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.coverage import redundant_terms
from riskset.pipelines.semiparametric.dependence import SAMPLE_ROWS, dependence_notes
from riskset.pipelines.semiparametric.information import Objective
from riskset.pipelines.semiparametric.periodwise import Periodwise, Windowed, check_periods
from riskset.pipelines.semiparametric.records import Terms
from riskset.pipelines.semiparametric.risk_sets import Outcome, risk_sets
from riskset.pipelines.semiparametric.samples import (
    MOST_SAMPLE_VALUES,
    pilot_sample,
    solve_sample,
    thinned,
)
from riskset.pipelines.semiparametric.weights import Weights, weigh
from riskset.pipelines.solvers.newton import Solution, aliased, newton, solver_notes


class Estimate(NamedTuple):
    """A solved cause. Its point is `Periodwise`, without `redundant` terms."""

    solution: Solution
    loglik_null: float
    notes: list[str]
    terms: Terms
    redundant: Redundancy | None = None


def own_weights(blocks: Blocks, outcome: Outcome) -> Weights:
    """The cohort's weights on the risk sets of `outcome`, or an error where they do not exist."""
    weights = weigh(risk_sets(blocks, outcome))
    if not weights.sound.all():
        raise DataError(
            "With this delayed entry the risk set empties after a competing event and then fills "
            "again, so Fine-Gray weights do not exist. Start follow-up where entries overlap, use "
            "fewer censoring strata, or fit `cause_specific_cox`."
        )
    return weights


def solve(blocks: Blocks, outcome: Outcome, terms: Terms, label: Any, events: float) -> Estimate:
    """Fit `outcome`, which has about this many `events`. Warnings call the cause `label`."""
    report("Starting values")
    sample, first = pilot_sample(blocks, outcome, events), np.zeros(blocks.width)
    pilot = sample and meanwhile(Parts([sample]).collect, solve_sample, outcome)
    weights = own_weights(blocks, outcome)
    doubts = sample and meanwhile(censoring_notes, blocks, outcome, terms, sample.blocks)
    coef, guess = pilot()[0] if pilot else (first, None)
    objective = Objective(weights, blocks.x, blocks.cheap_information and guess is None)
    start = objective(coef)
    null = objective.null_loglik() if start.coef.any() else start.loglik
    if start.coef.any() and not is_better_start(start, null):
        start, guess = objective(first), None
    # Terms that a sample tells apart are not redundant.
    if guess is None and (redundant := redundant_terms(start.evaluation, terms, label)):
        terms = terms._replace(encoder=terms.encoder.keeping(redundant.kept))
        estimate = solve(blocks.columns(redundant.kept), outcome, terms, label, events)
        return estimate._replace(redundant=redundant)
    # The error in standard deviations of a column. A large cohort is spared the pass to 1e-11.
    error = 1e-11 if sample is None else 1e-10
    tolerance = error**2 * objective.weights.event_total() * max(1.0, 100 / events)
    # From a good start, one information matrix serves for all steps.
    reuse, weight = bool(start.coef.any()) and not objective.eager, blocks.mean_weight
    if terms.periods.cuts:
        solution = _by_period(weights, start.coef, terms, label, tolerance)
    else:
        solution = newton(
            objective, start, guess=guess, reuse=reuse, tolerance=tolerance, weight=weight
        )
        whole = Periodwise.whole(solution.point.evaluation)
        solution = solution._replace(point=solution.point._replace(evaluation=whole))
    solution = solution._replace(infinite=runaways(solution))
    notes = solver_notes(solution, terms.names, label)
    if solution.point.evaluation.curvature.cancellation > 1e11 and not notes:
        notes.append(
            warn(
                f"For cause {label!r}, rows that enter late have risks so much higher than earlier "
                "ones that the standard errors have lost precision. Look for a covariate that "
                "grows with time, and subtract its trend."
            )
        )
    notes += map(warn, doubts() if doubts else censoring_notes(blocks, outcome, terms))
    return Estimate(solution, null, notes, terms)


def _by_period(
    weights: Weights, constant: Floats, terms: Terms, label: Any, tolerance: float
) -> Solution:
    """The solution with a coefficient for each period, starting from `constant` ones."""
    blocks, coef = weights.sets.blocks, np.empty(len(terms.names))
    check_periods(blocks, terms, weights.sets.outcome.cause, label)
    coef[terms.places] = constant
    objective = Windowed.of(weights, terms.periods.edges, terms.places)
    start = objective(coef)
    information, second_moments, *_ = start.evaluation.curvature
    if found := aliased(information, second_moments):
        raise DataError(
            f"For cause {label!r}, some term is constant or collinear among those at risk in one "
            "of its periods. Make that period longer.",
            f"It is {listing(terms.names[j] for j in found)}.",
        )
    return newton(objective, start, tolerance=tolerance, weight=blocks.mean_weight)


def censoring_notes(
    blocks: Blocks, outcome: Outcome, terms: Terms, pilot: Blocks | None = None
) -> list[str]:
    """Where Fine-Gray's weights are wrong for a term. A `pilot` sample saves the pass."""
    if not (outcome.carried and blocks.width):
        return []
    size = sum(blocks.sizes)
    every = max(1, size // SAMPLE_ROWS, size * blocks.row_bytes // 8 // MOST_SAMPLE_VALUES)
    with as_task() if pilot else nullcontext():
        sample = thinned(pilot or blocks, every)
    if sample is None:
        return []
    [records], [x] = sample.records.gather(), sample.x.gather()
    return dependence_notes(records, x, outcome.cause, terms.encoder.terms)
