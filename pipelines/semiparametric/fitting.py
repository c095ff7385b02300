"""One cause, fitted: the estimate, its covariance and its baseline."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.errors import DataError, warn
from riskset.pipelines.execution.exchange import concatenate, take
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.threads import as_task
from riskset.pipelines.inference.pilot import LEAST_THINNING, is_better_start, one_in, pilot_fit
from riskset.pipelines.inference.redundancy import Redundancy
from riskset.pipelines.inference.separation import runaways
from riskset.pipelines.inference.units import gram, sum_over_units
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.coverage import redundant_terms
from riskset.pipelines.semiparametric.dependence import SAMPLE_ROWS, dependence_notes
from riskset.pipelines.semiparametric.influence import score_influence
from riskset.pipelines.semiparametric.information import Evaluation, Objective
from riskset.pipelines.semiparametric.records import Records, Terms
from riskset.pipelines.semiparametric.risk_sets import Outcome, risk_sets
from riskset.pipelines.semiparametric.weights import Weights, weigh
from riskset.pipelines.solvers.newton import Solution, newton, solver_notes

# A fit starts from that of a sample when the sample can have this many events a term.
_EVENTS_PER_TERM = 60
_MOST_SAMPLE_VALUES = 2**23


class Estimate(NamedTuple):
    """A solved cause. Its point has an `Evaluation`, without `redundant` terms."""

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
    objective = Objective(own_weights(blocks, outcome), blocks.x, blocks.cheap_information)
    sample, first = _pilot_sample(blocks, events), np.zeros(blocks.width)
    start = objective(Parts([sample]).collect(_solve_sample, outcome)[0] if sample else first)
    null = objective.null_loglik() if start.coef.any() else start.loglik
    if start.coef.any() and not is_better_start(start, null):
        start = objective(first)
    if redundant := redundant_terms(start.evaluation, terms, label):
        terms = terms._replace(encoder=terms.encoder.keeping(redundant.kept))
        estimate = solve(blocks.columns(redundant.kept), outcome, terms, label, events)
        return estimate._replace(redundant=redundant)
    # This leaves an error near 3e-11 standard deviations of a column, whatever the cohort's size.
    tolerance = 1e-21 * objective.weights.event_total() * max(1.0, 100 / events)
    # From a good start, one information matrix serves for all steps.
    reuse, weight = bool(start.coef.any()) and not objective.eager, blocks.mean_weight
    solution = newton(objective, start, reuse=reuse, tolerance=tolerance, weight=weight)
    solution = solution._replace(infinite=runaways(solution))
    notes = solver_notes(solution, terms.encoder.terms, label)
    if solution.point.evaluation.curvature.cancellation > 1e11 and not notes:
        notes.append(
            warn(
                f"For cause {label!r}, rows that enter late have risks so much higher than earlier "
                "ones that the standard errors have lost precision. Look for a covariate that "
                "grows with time, and subtract its trend."
            )
        )
    notes += censoring_notes(blocks, outcome, terms, sample)
    return Estimate(solution, null, notes, terms)


def censoring_notes(
    blocks: Blocks, outcome: Outcome, terms: Terms, pilot: Blocks | None = None
) -> list[str]:
    """Warn where Fine-Gray's weights are wrong for a term. A `pilot` sample saves the pass."""
    if not (outcome.carried and blocks.width):
        return []
    size = sum(blocks.sizes)
    every = max(1, size // SAMPLE_ROWS, size * blocks.width // _MOST_SAMPLE_VALUES)
    with as_task() if pilot else nullcontext():
        sample = thinned(pilot or blocks, every)
    if sample is None:
        return []
    [records], [x] = sample.records.gather(), sample.x.gather()
    return dependence_notes(records, x, outcome.cause, terms.encoder.terms)


def score_products(here: Evaluation) -> Floats:
    """The meat of the sandwich (equation 11)."""
    report("Variance")
    return sum_over_units([(here.scan.sets.blocks, score_influence(here))], gram)


def thinned(blocks: Blocks, every: int) -> Blocks | None:
    """One block of about one row in `every`, with matched sets whole; None if that is no row."""
    found = blocks.records.collect(_thin, blocks.x, every, blocks.matched)
    kept, (first, *others) = zip(*found, strict=True)
    fields = concatenate(*kept)
    if not fields["time"].size:
        return None
    with as_task():  # The sample is here, so there is nothing to ask a cluster.
        sample = blocks.with_records(Parts([Records(**fields)]))
    return sample.with_design(Parts([first.above(others)]), blocks.width, blocks.row_bytes)


def _thin(
    records: Records, x: DesignBlock, every: int, matched: bool
) -> tuple[dict[str, Any], DesignBlock]:
    chosen = one_in(every, records.units() if matched else records.place.astype(np.uint64))
    return take(records.fields(), chosen), x.rows(chosen)


def _pilot_sample(blocks: Blocks, events: float) -> Blocks | None:
    """A sample whose fit is near the solution, for a fraction of the cost of one step."""
    size = sum(blocks.sizes)
    every = int(min(events, size) // (_EVENTS_PER_TERM * max(blocks.width, 50)))
    every = max(min(every, 32), size * blocks.width // _MOST_SAMPLE_VALUES)
    return thinned(blocks, every) if every >= LEAST_THINNING and blocks.width else None


def _solve_sample(sample: Blocks, outcome: Outcome) -> Floats:
    objective = Objective(weigh(risk_sets(sample, outcome)), sample.x)
    x, weight = sample.x.gather()[0].dense(), sample.mean_weight
    precision = 0.1 * weight * np.maximum(x.max(axis=0), -x.min(axis=0)) ** 2
    solution = pilot_fit(objective, np.zeros(sample.width), precision, weight)
    return solution.point.coef if solution else np.zeros(sample.width)
