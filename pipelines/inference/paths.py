"""Penalised paths of any likelihood: the start, the grid, the criteria and each cause's λ."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.errors import DataError, OptionError, warn
from riskset.pipelines.inference.criteria import at_unit_weight, information_criteria
from riskset.pipelines.inference.folds import Folds
from riskset.pipelines.inference.path_model import PathPlan
from riskset.pipelines.inference.separation import escape
from riskset.pipelines.inference.tracing import (
    PathTask,
    Trace,
    anchors,
    column_sizes,
    solve_unpenalised,
    trace_paths,
)
from riskset.pipelines.solvers import selection
from riskset.pipelines.solvers.newton import (
    Solution,
    aliased,
    refuse_aliased,
    solver_notes,
)
from riskset.pipelines.solvers.path import MOST_GRAM
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import Penalty, Reach, default_grid

# A fall in deviance of 1 moves the estimates by one standard error.
_NEGLIGIBLE = 1.0


class ChosenPath(NamedTuple):
    """One model's path.

    Attributes:
        path: `coef` (λ, coefficient), and the model's own measures.
        variables: The dataset's variables of a path, (λ, cause), and `selected_lambda`.
        best: The place on the grid of each cause's λ.
        coef: Each cause's coefficients there, (cause, term).
        df: Each cause's degrees of freedom there, as its criteria count them.
    """

    path: Trace
    variables: dict[str, Any]
    best: list[int]
    coef: Floats
    df: Floats


class _Start(NamedTuple):
    """A model without its penalised terms, and the λ that each of its causes needs."""

    coef: Floats
    held: Flags
    reaches: list[Reach]


def choose_paths(
    plans: Sequence[PathPlan], options: PathOptions, folds: Folds | None, notes: list[str]
) -> tuple[Floats, list[ChosenPath]]:
    """Trace every plan on one grid, and choose each cause's λ. Warnings are added to `notes`."""
    starts = [_start(plan, options, notes) for plan in plans]
    lambdas = options.lambdas
    if isinstance(lambdas, int):
        reaches = [reach for start in starts for reach in start.reaches]
        lambdas = default_grid(lambdas, reaches)
    alone = sum(len(plan.causes) for plan in plans) == 1
    return lambdas, [
        _choose(plan, start, lambdas, options, folds, alone, notes)
        for plan, start in zip(plans, starts, strict=True)
    ]


def _start(plan: PathPlan, options: PathOptions, notes: list[str]) -> _Start:
    problem, free = plan.whole, np.flatnonzero(plan.factor == 0)
    coef, held = problem.origin(), np.zeros(plan.factor.size, bool)
    point = problem.restricted(free)(coef[free])
    if free.size:
        information, own = point.information(), free[free < len(plan.terms)]
        cause = plan.causes[0] if problem.totals.partial else None
        names, sizes = [plan.terms[j] for j in own], column_sizes(problem)[own]
        refuse_aliased(information[: own.size, : own.size], names, sizes, cause)
        solution, infinite = solve_unpenalised(problem, free, point, information)
        point, coef[free] = solution.point, solution.point.coef
        held = anchors(problem, free, solution, infinite)
        for cause, flags in zip(plan.causes, plan.by_cause(infinite), strict=True):
            notes += solver_notes(solution._replace(infinite=flags), plan.terms, cause)
    totals = problem.totals
    scale = totals.scaling(problem.sd, plan.factor, options.standardize).scale
    divisor = totals.total * np.where(scale > 0, scale, np.inf)
    gradient = problem.score(point) / divisor
    error = np.sqrt(column_sizes(problem) * np.repeat(totals.event_effect, len(plan.terms)))
    by_cause = map(plan.by_cause, (gradient, error / divisor, plan.factor))
    reaches = [
        Reach.of(options.penalty, pull, noise, factor, events <= len(plan.terms))
        for pull, noise, factor, events in zip(*by_cause, plan.events, strict=True)
    ]
    return _Start(coef, held, reaches)


def _choose(
    plan: PathPlan,
    start: _Start,
    lambdas: Floats,
    options: PathOptions,
    folds: Folds | None,
    alone: bool,
    notes: list[str],
) -> ChosenPath:
    default = isinstance(options.lambdas, int)
    stops = [reach.stop(lambdas) if default else lambdas.size for reach in start.reaches]
    task = PathTask(
        options.penalty, plan.factor, options.standardize, start.coef, start.held, lambdas.size
    )
    path, *held = trace_paths(plan, task, lambdas, folds, max(stops))
    if not path["solved"].any():
        raise DataError(selection.UNSOLVED)
    totals = plan.whole.totals
    # Sampling weights that average 1, so that their size cannot sway the choice.
    loglik = at_unit_weight(path["loglik"], totals.mean, totals.events * totals.partial)
    df = path["df"] * (path["effect"] / totals.mean if totals.design_based else 1.0)
    scores = {f"{n}_path": v for n, v in information_criteria(loglik, df, plan.rows).items()}
    if held:
        scores |= _cross_validation(plan, held)
    best = []
    for k, (label, stop) in enumerate(zip(plan.causes, stops, strict=True)):
        for values in scores.values():
            values[stop:, k] = np.nan
        own = {name: values[:stop, k] for name, values in scores.items()}
        select = options.select
        if held and not _spread_over_folds(plan, held, k):
            select = _without_folds(label, alone, notes)
        best.append(selection.choose(select, own, label, notes))
        if stop > 1:  # One λ is no choice.
            notes += _end_notes(plan, path, lambdas[:stop], options.penalty, start, k, best[k])
        if lambdas[best[k]] == 0 or not options.penalty.convex:
            notes += _runaway_notes(plan, path["coef"][best[k]], k)
    solved = np.tile(path["solved"][:, None] > 0, len(plan.causes))
    variables = {"loglik_path": path["loglik"], "df_path": path["df"], "converged_path": solved}
    variables |= scores | {"selected_lambda": lambdas[best]}
    coef = np.array([plan.by_cause(path["coef"][i])[k] for k, i in enumerate(best)])
    return ChosenPath(path, variables, best, coef, df[best, np.arange(len(best))])


def _held_out_events(plan: PathPlan, held: Sequence[Trace]) -> Floats:
    """The weight of each cause's held-out events, (fold, cause). NaN where there is no fit."""
    events = plan.whole.totals.events
    missing = np.full((1, events.size), np.nan)
    return events - np.array([fold.get("trained_events", missing)[0] for fold in held])


def _spread_over_folds(plan: PathPlan, held: Sequence[Trace], k: int) -> bool:
    none = _held_out_events(plan, held)[:, k] <= 1e-9 * plan.whole.totals.events[k]
    return bool(np.count_nonzero(~none) > 1)


def _cross_validation(plan: PathPlan, held: Sequence[Trace]) -> dict[str, Floats]:
    totals, events = plan.whole.totals, _held_out_events(plan, held)[:, None]
    missing = np.full((held[0]["solved"].size, len(plan.causes)), np.nan)
    loglik = np.stack([fold.get("held_out", missing) for fold in held])
    loglik = at_unit_weight(loglik, totals.mean, events * totals.partial)
    found = selection.cross_validation(loglik, events / totals.mean)
    spread = [_spread_over_folds(plan, held, k) for k in range(len(plan.causes))]
    return {name: np.where(spread, values, np.nan) for name, values in found.items()}


def _without_folds(label: Any, alone: bool, notes: list[str]) -> str:
    """The rule for a cause that cannot be cross-validated, which must not stop the others."""
    if alone:
        raise OptionError("All the events fall in one of the `folds`. Use another `select`.")
    notes.append(
        warn(
            f"For cause {label!r}, all the events fall in one of the `folds`, so its λ was chosen "
            "by BIC, and its `cv_deviance` is NaN."
        )
    )
    return "bic"


def _end_notes(
    plan: PathPlan, path: Trace, lambdas: Floats, penalty: Penalty, start: _Start, k: int, best: int
) -> Iterator[str]:
    """Warn if cause `k` chose the fit at an end of its `lambdas`, and other fits lie beyond."""
    last, penalised = lambdas.size - 1, plan.by_cause(plan.factor)[k] > 0
    first, chosen, final = (plan.by_cause(path["coef"][i])[k, penalised] for i in (0, best, last))
    # A term that is in from the first λ, and would not pay even AIC's price, was never put to test.
    worth = (
        chosen**2 * plan.by_cause(column_sizes(plan.whole))[k, penalised] / path["effect"][best, k]
    )
    untested = penalty.l1_ratio > 0 and np.array_equal(first != 0, chosen != 0)
    untested = untested and bool((worth[chosen != 0] < 2).any())
    # The deviance could still fall by the largest score statistic. Under a convex penalty it ends
    # up a multiple of λ² above its least value, and the last step measures that too.
    left = path["pull"][last, k]
    if penalty.convex:
        fall = 2 * (path["loglik"][last, k] - path["loglik"][last - 1, k]) / path["effect"][last, k]
        left = np.maximum(left, fall * lambdas[-1] ** 2 / (lambdas[-2] ** 2 - lambdas[-1] ** 2))
    if left > _NEGLIGIBLE and np.allclose(chosen, final, rtol=1e-3, atol=0):
        mend = "the model may lack terms or be shrunk too far. Give smaller"
    elif (best == 0 or untested) and lambdas[0] < (1 - 1e-6) * start.reaches[k].largest:
        mend = "a simpler model may be better. Give larger"
    else:
        return
    yield warn(
        f"For cause {plan.causes[k]!r}, the grid's end limits the choice of λ, so {mend} `lambdas`."
    )


def _runaway_notes(plan: PathPlan, coef: Floats, k: int) -> Iterator[str]:
    """Where a penalty is flat, a separated term meets its optimality condition far out."""
    problem, active = plan.whole, np.flatnonzero(coef)
    if not 0 < active.size <= MOST_GRAM:
        return
    point, sd = problem.restricted(active)(coef[active]), problem.sd[active]
    information = point.information()
    flat = np.abs(point.score) < 1e-8 * problem.totals.total * sd
    flat[list(aliased(information, column_sizes(problem)[active]))] = False
    step, own = np.zeros(coef.size), information[np.ix_(flat, flat)]
    solution = Solution(point._replace(score=point.score[flat]), own, True, flat, 0)
    step[active[flat]] = escape(solution)
    # The unpenalised terms were judged at the start.
    infinite = plan.by_cause((np.abs(step) * problem.sd > 1e-3) & (plan.factor > 0))[k]
    yield from solver_notes(solution._replace(infinite=infinite), plan.terms, plan.causes[k])
