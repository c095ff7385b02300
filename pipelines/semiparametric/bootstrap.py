"""Bootstrap replicates of one cause, each solved to convergence with its own censoring curve."""

from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.execution.allocator import give_back
from riskset.pipelines.execution.farm import farm
from riskset.pipelines.execution.parts import meanwhile
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.execution.threads import as_task
from riskset.pipelines.inference.resampling import Replicates
from riskset.pipelines.semiparametric.baseline import Baseline, Stretches
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.periodwise import Periodwise, Windowed
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.semiparametric.risk_sets import Outcome, RiskSets, risk_sets
from riskset.pipelines.semiparametric.samples import thinned
from riskset.pipelines.semiparametric.weights import Weights, weigh
from riskset.pipelines.solvers.batch import solve_batch
from riskset.pipelines.solvers.newton import Solution, aliased, inverse, newton

# Replicates to a batch: more would save little time for their memory. Fours fill its vectors.
_BATCH, _MULTIPLE = 16, 4
_BATCH_VALUES = 2**26
# What a replicate holds for each record. Threads share one large batch, and take a small one each.
_REPLICATE_BYTES, _SIDE_BY_SIDE_BYTES = 32, 2**24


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
    laid_out: tuple[RiskSets, Stretches] | None = None  # On a cluster, each batch finds its own.

    def windowed(self, weights: Weights) -> Windowed:
        return Windowed.of(weights, self.edges, self.places)


class _Common(NamedTuple):
    """The rows that all of some replicates have, as a batch of one."""

    replicates: Replicates

    def counts(self, records: Records) -> Floats:
        return reduce(np.minimum, self.replicates.counts(records).T)[:, None].copy()


def bootstrap(
    solution: Solution, baseline: Baseline, edges: Floats, counts: Replicates
) -> tuple[Floats, Floats]:
    """Each replicate's coefficients and baseline stretches, a row each; NaN where it failed."""
    here: Periodwise = solution.point.evaluation
    sets, total = here.weights.sets, counts.streams.size
    blocks = sets.blocks
    # This aims at an error of 3e-8 standard deviations of a column, and can leave ten times that.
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
    most = int(np.clip(_BATCH_VALUES // values, _MULTIPLE, _BATCH))
    group = _MULTIPLE if most == _BATCH else 1  # Where memory is short, the batches are even.
    cuts = _cuts(total, most, group)
    nbytes = _REPLICATE_BYTES * int(cuts[1]) * values
    give_back()  # What the fit freed is in pieces of the wrong sizes.
    done = farm(
        _run_batch,
        task if active_client() else task._replace(laid_out=_laid_out(task, sets)),
        [counts.only(slice(*pair)) for pair in pairwise(cuts)],
        nbytes=blocks.nbytes + nbytes,
        stage=f"Bootstrap of cause {sets.outcome.cause}",
        division=f", the first of {cuts[1]} in groups of {group}",
        singly=nbytes > _SIDE_BY_SIDE_BYTES,
    )
    coef, totals = np.empty((total, task.coef.size)), np.empty((total, stretch[-1] + 1))
    for start, stop in pairwise(cuts):  # The baselines are large, so they are never held twice.
        give_back()
        batch = done.pop(0)
        coef[start:stop], totals[start:stop] = batch["coef"], batch["baseline"]
    return coef, totals


def _cuts(total: int, most: int, group: int) -> Integers:
    """Where each of an even number of batches starts, and the last one ends.

    The larger ones come first, while few baselines are held.
    """
    groups = -(-total // group)
    batches = -(-groups // (most // group))
    runs = np.array_split(np.arange(1, groups + 1), min(groups, batches + batches % 2))
    return np.minimum(group * np.array([0, *(run[-1] for run in runs)]), total)


def _laid_out(task: _Shared, sets: RiskSets | None = None) -> tuple[RiskSets, Stretches]:
    if sets is None or len(task.places) > 1:  # A window's own have only its events.
        sets = risk_sets(task.blocks, task.outcome)
    return sets, Stretches(sets, task.baseline, task.stretch)


def _run_batch(task: _Shared, counts: Replicates) -> dict[str, Floats]:
    size, (sets, stretches) = counts.streams.size, task.laid_out or _laid_out(task)
    identified = meanwhile(_surely_identified, task, counts)
    weights, sure = weigh(sets, counts, size), identified()
    start = np.repeat(task.coef[:, None], size, axis=1)
    with np.errstate(all="ignore"):
        coef, solved, scans = solve_batch(
            task.windowed(weights).score, start, task.bread, task.tolerance
        )
        hazards = [scan.hazards for scan in scans]
        del scans, weights  # Their memory serves for the totals.
        totals = reduce(np.add, (stretches.sums(own, size) for own in hazards))
        del hazards
        for b in np.flatnonzero(~(solved & sure)):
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
    # The rows that several replicates all have can vouch for them at once, but lack rare levels.
    for together, size in (4, 4), (1, 32):
        every = max(1, sum(blocks.sizes) // (size * (500 + 5 * blocks.width)))
        if sure.all() or (sample := thinned(blocks, every)) is None:
            continue
        with as_task():
            sets = risk_sets(sample, Outcome(task.outcome.cause, carried=False))
            for b in np.flatnonzero(~sure)[::together]:
                own = slice(b, b + together)
                weights = weigh(sets, _Common(counts.only(own)))
                sure[own] = _identified(task.windowed(weights), np.zeros(task.coef.size))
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
        return solution.point.coef, sum(stretches.sums(each.scan.hazards)[0] for each in windows)
    return np.nan, np.nan
