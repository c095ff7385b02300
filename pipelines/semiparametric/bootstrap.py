"""Bootstrap replicates of one cause, each solved to convergence with its own censoring curve."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.execution.farm import farm
from riskset.pipelines.execution.threads import as_task
from riskset.pipelines.inference.resampling import Replicates
from riskset.pipelines.semiparametric.baseline import Baseline, Stretches
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.periodwise import Periodwise, Windowed
from riskset.pipelines.semiparametric.risk_sets import Outcome, risk_sets
from riskset.pipelines.semiparametric.samples import thinned
from riskset.pipelines.semiparametric.weights import Weights, weigh
from riskset.pipelines.solvers.batch import solve_batch
from riskset.pipelines.solvers.newton import Solution, aliased, inverse, newton

# Replicates to a batch: enough for matrix products to run near their peak.
_BATCH = 32
_BATCH_VALUES = 2**26
# What a replicate holds for each record. Threads share one large batch, and take a small one each.
_REPLICATE_BYTES, _SIDE_BY_SIDE_BYTES = 48, 2**27


class _Shared(NamedTuple):
    """What every batch needs."""

    blocks: Blocks
    outcome: Outcome
    coef: Floats
    bread: Floats
    tolerance: float
    baseline: Baseline
    stretch: Integers
    edges: Floats
    places: Integers

    def windowed(self, weights: Weights) -> Windowed:
        return Windowed.of(weights, self.edges, self.places)


def bootstrap(
    solution: Solution, baseline: Baseline, edges: Floats, counts: Replicates
) -> tuple[Floats, Floats]:
    """Each replicate's coefficients and baseline stretches, a row each; NaN where it failed."""
    here: Periodwise = solution.point.evaluation
    sets, total = here.weights.sets, counts.streams.size
    blocks = sets.blocks
    # This leaves an error near 3e-8 standard deviations of a column.
    tolerance = 1e-15 * here.weights.event_total()
    bread, stretch = inverse(solution.information), baseline.stretches(total)
    task = _Shared(
        blocks,
        sets.outcome,
        solution.point.coef,
        bread,
        tolerance,
        baseline,
        stretch,
        edges,
        here.places,
    )
    values = sum(blocks.sizes) * len(here.windows)
    size = int(np.clip(_BATCH_VALUES // values, 4, _BATCH))
    batches = -(-total // size)
    cuts = np.linspace(0, total, min(total, batches + batches % 2) + 1).round().astype(int)
    nbytes = _REPLICATE_BYTES * int(np.diff(cuts).max()) * values
    done = farm(
        _run_batch,
        task,
        [counts.only(slice(*pair)) for pair in pairwise(cuts)],
        nbytes=blocks.nbytes + nbytes,
        stage=f"Bootstrap of cause {sets.outcome.cause}",
        singly=nbytes > _SIDE_BY_SIDE_BYTES,
    )
    coef, totals = (
        np.concatenate([batch[name] for batch in done]) for name in ("coef", "baseline")
    )
    return coef, totals


def _run_batch(task: _Shared, counts: Replicates) -> dict[str, Floats]:
    blocks, size = task.blocks, counts.streams.size
    sets = risk_sets(blocks, task.outcome)
    weights, stretches = weigh(sets, counts, size), Stretches(sets, task.baseline, task.stretch)
    start = np.repeat(task.coef[:, None], size, axis=1)
    with np.errstate(all="ignore"):
        coef, solved, scans = solve_batch(
            task.windowed(weights).score, start, task.bread, task.tolerance
        )
        totals = np.sum([stretches.sums(scan) for scan in scans], axis=0)
        del scans, weights
        for b in np.flatnonzero(~(solved & _surely_identified(task, counts))):
            weights = weigh(sets, counts.only(slice(b, b + 1)))
            if not (weights.sound.all() and _identified(task.windowed(weights), task.coef)):
                coef[:, b] = totals[b] = np.nan
            elif not solved[b]:
                coef[:, b], totals[b] = _solve_alone(weights, task, stretches)
    return {"coef": coef.T, "baseline": totals}


def _surely_identified(task: _Shared, counts: Replicates) -> Any:
    """Whether a sample of each replicate determines every coefficient, as the whole then does.

    A replicate that lacks a level has a score of 0 whatever that coefficient is, so converging
    proves nothing.
    """
    blocks, sure = task.blocks, np.zeros(counts.streams.size, bool)
    # A rare level is often absent from the smaller sample.
    for size in (500 + 5 * blocks.width) * np.array([1, 32]):
        sample = None if sure.all() else thinned(blocks, max(1, sum(blocks.sizes) // int(size)))
        if sample is not None:
            with as_task():
                sets = risk_sets(sample, Outcome(task.outcome.cause, carried=False))
                for b in np.flatnonzero(~sure):
                    weights = weigh(sets, counts.only(slice(b, b + 1)))
                    sure[b] = _identified(task.windowed(weights), np.zeros(task.coef.size))
    return sure


def _identified(objective: Windowed, coef: Floats) -> bool:
    curvature = objective.at(coef).curvature
    finite = np.isfinite(curvature.information).all()
    return bool(finite) and not aliased(curvature.information, curvature.second_moments)


def _solve_alone(weights: Weights, task: _Shared, stretches: Stretches) -> tuple[Any, Any]:
    """A replicate that stalled in its batch gets information matrices of its own."""
    objective = task.windowed(weights)
    tolerance, weight = 1e-2 * task.tolerance, weights.sets.blocks.mean_weight
    solution = newton(objective, objective(task.coef), tolerance=tolerance, weight=weight)
    if solution.converged and not solution.infinite.any():
        windows = solution.point.evaluation.windows
        return solution.point.coef, sum(stretches.sums(each.scan)[0] for each in windows)
    return np.nan, np.nan
