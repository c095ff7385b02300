"""A model's path on all rows and on each fold, with folds and stretches of λ farmed out.

Equations are those of docs/methods/paths.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.execution.farm import farm
from riskset.pipelines.execution.parts import thread_count
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.inference.folds import Folds
from riskset.pipelines.inference.path_model import PathModel, PathPlan, PathProblem
from riskset.pipelines.solvers.newton import Point, Solution, aliased, inverse, newton
from riskset.pipelines.solvers.path import MOST_GRAM, PathPoint, PathSolver
from riskset.pipelines.solvers.penalty import Penalty

# A stretch of the grid starts cold, so a shorter one than this is not worth a worker.
_LEAST_STRETCH = 4

Trace = dict[str, Floats]
"""Arrays along λ, which are NaN from the first λ that was not solved."""


class PathTask(NamedTuple):
    """What all jobs of a path share. `start` is the fit without the penalised terms."""

    penalty: Penalty
    factor: Floats
    standardize: bool
    start: Floats
    held: Flags  # at the start, since they are infinite
    grid: int


def solve_unpenalised(
    problem: PathProblem, columns: Integers, point: Point, information: Floats | None = None
) -> tuple[Solution, Flags]:
    """The fit of `columns` from a `point` of theirs, and which of all coefficients are infinite."""
    weight = problem.totals.mean
    solution = newton(
        problem.restricted(columns),
        point,
        information=information,
        tolerance=1e-19 * weight,
        weight=weight,
    )
    infinite = np.zeros(problem.sd.size, bool)
    infinite[columns] = problem.runaways(solution, columns)
    return solution, infinite


def anchors(problem: PathProblem, columns: Integers, solution: Solution, infinite: Flags) -> Flags:
    """One of the `infinite` coefficients for each direction in which they run away.

    With these held, the others have a finite solution, and rounding cannot push them further out.
    """
    held, own = np.zeros(infinite.size, bool), infinite[columns]
    if own.any() and np.isfinite(solution.information).all():
        from scipy.linalg import qr

        events = problem.totals.events
        size = np.sqrt(events.max()) * problem.sd[columns]
        values, vectors = np.linalg.eigh(solution.information / np.outer(size, size))
        flat = vectors[np.ix_(own, values * events.max() < 1e-5 * problem.totals.mean)]
        if flat.size:
            held[columns[own][qr(flat.T, mode="r", pivoting=True)[1][: flat.shape[1]]]] = True
    return held


def column_sizes(problem: PathProblem) -> Floats:
    """About each coefficient's information, if it were alone and its column varied everywhere."""
    events = problem.totals.events
    return np.repeat(events, problem.sd.size // events.size) * problem.sd**2


def trace_paths(
    plan: PathPlan, task: PathTask, lambdas: Floats, folds: Folds | None, validated: int
) -> list[Trace]:
    """The path on all rows, and then each fold's, which covers the first `validated` λ."""
    grids: list[tuple[Folds | None, Floats]] = [(None, lambdas)]
    if folds:
        grids += [(folds._replace(held_out=k), lambdas[:validated]) for k in range(folds.folds)]
    if len(grids) == 1 and not active_client():
        return [_trace(plan.whole, task, lambdas, is_fold=False)]
    pieces = min(thread_count() // len(grids), validated // _LEAST_STRETCH)
    if not (pieces > 1 and active_client() and _has_one_minimum(plan.whole, task)):
        pieces = 1
    jobs = [(fold, stretch) for fold, grid in grids for stretch in np.array_split(grid, pieces)]
    stage = f"Path of cause {', '.join(map(str, plan.causes))}"
    done = farm(_run_job, (plan.model, task), jobs, nbytes=plan.model.nbytes, stage=stage)
    return [_joined(done[i : i + pieces], lambdas.size) for i in range(0, len(done), pieces)]


def _has_one_minimum(problem: PathProblem, task: PathTask) -> bool:
    """Whether the answer is free of warm starts, so that workers can take stretches of λ."""
    penalty, width = task.penalty, task.start.size
    if penalty.l1_ratio < 1 or not penalty.convex or width > MOST_GRAM:
        return penalty.l1_ratio < 1
    information = problem.restricted(np.arange(width))(task.start).information()
    return not aliased(information, column_sizes(problem))


def _joined(stretches: Sequence[Trace], size: int) -> Trace:
    """The `stretches` in a row, up to the first unsolved λ, and then NaN up to `size`."""
    whole = []
    for stretch in stretches:
        whole.append(stretch)
        if not stretch["solved"].all():
            break
    path = {}
    for name, first in whole[0].items():
        parts = [stretch[name] for stretch in whole if name in stretch]
        rest = size - sum(map(len, parts))
        blank = np.full((rest, *first.shape[1:]), 0.0 if name == "solved" else np.nan)
        path[name] = np.concatenate([*parts, blank])
    return path


def _run_job(shared: tuple[PathModel, PathTask], job: tuple[Folds | None, Floats]) -> Trace:
    (model, task), (fold, lambdas) = shared, job
    return _trace(model.problem(fold), task, lambdas, is_fold=fold is not None)


def _trace(problem: PathProblem | None, task: PathTask, lambdas: Floats, is_fold: bool) -> Trace:
    """One stretch. A result is there only if some λ was solved."""
    path: Trace = {"solved": np.zeros(lambdas.size)}
    if problem is None:
        return path
    if is_fold:
        path["trained_events"] = np.tile(problem.totals.events, (lambdas.size, 1))

    def measured(found: PathPoint) -> Trace:
        if is_fold:
            return {"held_out": problem.held_out(found.point)}
        return problem.measures(found.point, task.grid) | _sizes(problem, found)

    with np.errstate(all="ignore"):
        scaling = problem.totals.scaling(problem.sd, task.factor, task.standardize)
        held = _fold_anchors(problem, task) if is_fold else task.held
        solver = PathSolver(problem, task.penalty, scaling, task.start, held)
        for i, values in enumerate(map(measured, solver.trace(lambdas))):
            for name, value in values.items():
                if name not in path:
                    path[name] = np.full((lambdas.size, value.size), np.nan)
                path[name][i] = value
            path["solved"][i] = 1
    return path


def _fold_anchors(problem: PathProblem, task: PathTask) -> Flags:
    """A coefficient may be infinite only for want of the held-out rows. It then stays at the start.

    The held-out deviance would otherwise measure where the solver left it.
    """
    free = np.flatnonzero((task.factor == 0) & (problem.sd > 0))
    if not (free.size and problem.totals.events.any()):
        return task.held
    start = problem.origin() if task.held.any() else task.start
    point = problem.restricted(free)(start[free])
    return anchors(problem, free, *solve_unpenalised(problem, free, point))


def _sizes(problem: PathProblem, found: PathPoint) -> dict[str, Floats]:
    """The coefficients, and each cause's df, mean design effect and largest score statistic."""
    totals = problem.totals
    causes, sizes = totals.events.size, column_sizes(problem)
    effect = totals.event_effect.copy()
    if totals.design_based:
        for k, own in enumerate(np.arange(sizes.size).reshape(causes, -1)):
            active = own[found.coef[own] != 0]
            effect[k] = np.fmax(effect[k], _design_effect(problem, found, active, sizes))
    statistics = np.where(sizes > 0, found.score**2 / sizes, 0.0).reshape(causes, -1)
    return {
        "coef": found.coef,
        "df": found.df.reshape(causes, -1).sum(axis=1),
        "effect": effect,
        "pull": statistics.max(axis=1, initial=0.0) / effect,
    }


def _design_effect(
    problem: PathProblem, found: PathPoint, active: Integers, sizes: Floats
) -> float:
    """The mean over the `active` terms of one cause (equation 6), or over a share of many."""
    if not active.size:
        return np.nan
    active = active[:: -(-active.size // MOST_GRAM)]
    information, meat = problem.sandwich(found.point, active)
    # The small ridge gives collinear and infinite coefficients no say.
    bread = inverse(information + np.diag(found.ridge[active] + 1e-9 * sizes[active]))
    return float(np.sum(bread * meat) / np.sum(bread * information.T))
