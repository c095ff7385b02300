"""The risk-set engine as a problem for the path solver, with its folds and stretches farmed out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskset.kernels import risk_sets as scan
from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.farm import farm
from riskset.pipelines.execution.parts import thread_count
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.inference.resampling import Folds
from riskset.pipelines.semiparametric.baseline import Baseline, Stretches
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.influence import BlockState, blocks_of
from riskset.pipelines.semiparametric.information import Objective
from riskset.pipelines.semiparametric.likelihood import evaluate, met
from riskset.pipelines.semiparametric.records import EXIT, Records
from riskset.pipelines.semiparametric.risk_sets import Outcome, RiskSets, risk_sets
from riskset.pipelines.semiparametric.weights import Weights, weigh
from riskset.pipelines.solvers.newton import Point
from riskset.pipelines.solvers.path import PathSolver, Scaling
from riskset.pipelines.solvers.penalty import Penalty

# A stretch of the grid starts cold, so a shorter one than this is not worth a worker.
_LEAST_STRETCH = 4


class HazardProblem:
    """A partial likelihood under one set of weights, with its columns' exact means and scales."""

    def __init__(self, weights: Weights) -> None:
        self.weights, blocks = weights, weights.sets.blocks
        self.x = blocks.x
        total, rows, first, second = blocks.records.sum(_moments, weights.case, blocks.x)
        self.n = total if blocks.frequency else rows
        self.weight = total / self.n
        self.mean = first / total
        variance = second / total - self.mean**2
        self.sd = np.where(variance > 1e-12 * second / total, np.sqrt(np.abs(variance)), 0.0)

    def scaling(self, factor: Floats, standardize: bool) -> Scaling:
        """How the solver is to scale the columns."""
        scale, spread = (self.sd, 1.0) if standardize else (np.sign(self.sd), self.sd)
        return Scaling(scale, factor, self.n, self.weight, spread)

    def restricted(self, columns: Integers) -> Objective:
        """The objective on a compact copy of `columns`."""
        whole = columns.size == self.mean.size
        return Objective(
            self.weights, self.x if whole else self.weights.sets.blocks.columns(columns).x
        )

    def score(self, point: Point) -> Floats:
        """The score of all columns."""
        return point.state.state.score(self.x)[:, 0]

    def diagonal(self, point: Point, columns: Integers) -> Floats:
        """Σ w·(x - mean)², with w = m - r²·Σ weight(t)²·dΛ/S0."""
        state = point.state.state
        block, blocks = blocks_of(state), state.sets.blocks
        carry = blocks.carries(list(block.then(_squared_totals).stream()))
        weight = block.then(_diagonal, state.residuals(observed=False), carry, blocks.frequency)
        return Deferred(_weighted_squares, weight, point.state.x, self.mean[columns]).sum()


def _moments(records: Records, case: Floats, x: DesignBlock) -> tuple[float, int, Floats, Floats]:
    weight = case[:, 0] * (records.kind == EXIT)
    return (
        weight.sum(),
        int(np.count_nonzero(weight)),
        x.transposed_times(weight[:, None])[:, 0],
        x.squares(weight),
    )


def _squared(block: BlockState) -> tuple[CensoringCurve, Floats, Floats | None]:
    hazard, curve = (
        block.hazard,
        CensoringCurve(block.curve.survival**2, block.curve.inverse_survival**2),
    )
    jump = block.events.weight * hazard.inverse_s0**2
    if hazard.efron is None:
        return curve, jump, None
    return (
        curve,
        jump * hazard.efron.over_e2,
        jump * (2 * hazard.efron.f_over_e2 - hazard.efron.f2_over_e2),
    )


def _squared_totals(block: BlockState) -> Floats:
    curve, jump, _ = _squared(block)
    return scan.jump_totals(block.layout, curve.survival, jump)


def _diagonal(block: BlockState, slopes: Floats, carry: Floats, frequency: bool) -> Floats:
    curve, jump, spared = _squared(block)
    squares = block.rates.value**2
    if frequency:  # Each copy of a row has a linear predictor of its own.
        squares = np.divide(squares, block.case, where=block.case > 0, out=squares)
    cumulative = met(block.layout, curve, jump, spared, carry)
    return (
        scan.residuals(block.layout, curve.inverse_survival, squares, cumulative, np.empty((0, 0)))
        - slopes
    )[:, 0]


def _weighted_squares(weight: Floats, x: DesignBlock, mean: Floats) -> Floats:
    return (
        x.squares(weight)
        - 2 * mean * x.transposed_times(weight[:, None])[:, 0]
        + mean**2 * weight.sum()
    )


class PathTask(NamedTuple):
    """One cause's path. `start` is its fit without the penalised terms."""

    outcome: Outcome
    penalty: Penalty
    factor: Floats
    standardize: bool
    start: Floats
    baseline: Baseline
    stretch: Integers


def trace_paths(
    whole: HazardProblem, task: PathTask, lambdas: Floats, folds: Folds | None, *, split: bool
) -> list[dict[str, Floats]]:
    """The path on all rows, and then on each fold's training rows. Unsolved λ are NaN.

    With `split`, the answer does not depend on warm starts, so idle workers take stretches of λ.
    """
    blocks = whole.weights.sets.blocks
    subsets: list[Folds | None] = [None]
    if folds:
        subsets += [folds._replace(held_out=k) for k in range(folds.folds)]
    pieces = thread_count() // len(subsets) if split and active_client() else 1
    stretches = np.array_split(
        lambdas, int(np.clip(pieces, 1, max(lambdas.size // _LEAST_STRETCH, 1)))
    )
    jobs = [(subset, stretch) for subset in subsets for stretch in stretches]
    if len(jobs) == 1 and not active_client():
        return [_trace(whole, task, lambdas, None)]
    done = farm(
        _run_job,
        (blocks, task),
        jobs,
        nbytes=2 * blocks.nbytes,
        stage=f"Path of cause {task.outcome.cause}",
    )
    groups = [done[first : first + len(stretches)] for first in range(0, len(done), len(stretches))]
    return [_joined(group) for group in groups]


def _joined(stretches: Sequence[dict[str, Floats]]) -> dict[str, Floats]:
    path = {name: np.concatenate([part[name] for part in stretches]) for name in stretches[0]}
    lost = np.cumsum(np.isnan(path["loglik"])) > 0
    for values in path.values():
        values[lost] = np.nan
    return path


def _run_job(
    shared: tuple[Blocks, PathTask], job: tuple[Folds | None, Floats]
) -> dict[str, Floats]:
    blocks, task = shared
    sets: RiskSets = risk_sets(blocks, task.outcome)
    fold, lambdas = job
    return _trace(HazardProblem(weigh(sets, fold)), task, lambdas, fold and weigh(sets))


def _trace(
    problem: HazardProblem, task: PathTask, lambdas: Floats, everyone: Weights | None
) -> dict[str, Floats]:
    """One path. A fold's also has what the held-out rows add to the likelihood of `everyone`."""
    path = {name: np.full(lambdas.size, np.nan) for name in ("loglik", "df")}
    path["coef"] = np.full((lambdas.size, task.start.size), np.nan)
    if everyone is None:
        stretches = Stretches(problem.weights.sets, task.baseline, task.stretch)
        path["baseline"] = np.full((lambdas.size, stretches.size), np.nan)
    else:
        path["held_out"] = np.full(lambdas.size, np.nan)
        path["events"] = np.full(
            lambdas.size, everyone.event_total() - problem.weights.event_total()
        )
    if not problem.weights.sound.all():
        return path
    with np.errstate(all="ignore"):
        solver = PathSolver(
            problem, task.penalty, problem.scaling(task.factor, task.standardize), task.start
        )
        for i, (coef, point, _, _, df) in enumerate(solver.trace(lambdas)):
            path["coef"][i], path["loglik"][i], path["df"][i] = coef, point.loglik, df
            if everyone is None:
                path["baseline"][i] = stretches.sums(point.state.state)[0]
            else:
                whole = evaluate(everyone, point.state.x, point.coef[:, None], loglik=True)
                path["held_out"][i] = whole.loglik - point.loglik
    return path
