"""Penalised fits along a grid of λ: proximal Newton steps on a working set of terms."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from riskset.kernels import penalties
from riskset.kernels.jit import Flags, Floats, Integers
from riskset.kernels.penalties import Cost
from riskset.pipelines.execution.progress import report
from riskset.pipelines.solvers.low_rank import LowRank
from riskset.pipelines.solvers.newton import Point, aliased, inverse, secant_update
from riskset.pipelines.solvers.penalty import Penalty
from riskset.pipelines.solvers.trail import Trail

# On the optimality conditions, in units of the standardised score per row.
_TOLERANCE = 1e-9
# A larger working set takes limited-memory steps, which need no Gram matrix. A sparse one does so
# sooner, for as long as they get on well, since its passes cost so much less than that matrix.
MOST_GRAM, _MOST_SPARSE_GRAM, _SPARSE_PATIENCE = 1000, 32, 60
_MOST_STEPS, _MOST_LOW_RANK_STEPS = 200, 5000
_PROBES, _PATIENCE = 4, 10


class Problem(Protocol):
    """A log-likelihood, as the path solver needs it."""

    def restricted(self, columns: Integers) -> Callable[[Floats], Point]:
        """The objective in these `columns` alone, with all other coefficients at 0."""

    def score(self, point: Point) -> Floats:
        """The score of all columns, at a point of any restricted objective."""

    def diagonal(self, point: Point, columns: Integers) -> Floats:
        """Σ w·(x - mean)² of the point's `columns`, with w the Hessian's diagonal in η."""


class Scaling(NamedTuple):
    """The objective is -loglik/n + penalty(coef·scale). A column with scale 0 stays out.

    `n` is the rows' total weight. The score grows with `spread`, the standard deviation of each
    column once it is scaled.
    """

    scale: Floats
    factor: Floats
    n: float
    spread: Floats | float = 1.0
    sparse: bool = False


class PathPoint(NamedTuple):
    """The fit at one λ. `point` belongs to the objective restricted to the working set.

    The arrays cover all terms: their share of the degrees of freedom, their `score` if they may
    enter, and the curvature of the `ridge` part of their penalty, on the scale of the information.
    """

    coef: Floats
    point: Point
    converged: bool
    df: Floats
    score: Floats
    ridge: Floats


class PathSolver:
    """Fits at one λ after another, each starting from the one before.

    Unpenalised terms that are `held` stay at their `start`.
    """

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        scaling: Scaling,
        start: Floats,
        held: Flags | None = None,
    ) -> None:
        self.moving = np.ones(start.size, bool) if held is None else ~held
        self.problem, self.penalty, self.scaling = problem, penalty, scaling
        self.usable = (scaling.scale > 0) & np.isfinite(scaling.factor)
        self.scale = np.where(self.usable, scaling.scale, 1.0)
        self.factor = np.where(self.usable, scaling.factor, 1.0)
        self.spread = np.where(self.usable, scaling.spread, 1.0)
        self.low_rank: LowRank | None = None
        self.most_gram = _MOST_SPARSE_GRAM if scaling.sparse else MOST_GRAM
        self._work_on(np.flatnonzero(self.usable & ((start != 0) | (self.factor == 0))), start)
        self.gradient = self._whole_gradient()
        self.level, self.trail = np.inf, Trail()

    def trace(self, lambdas: Floats) -> Iterator[PathPoint]:
        """The fit at each of `lambdas`, up to the first that does not converge."""
        for done, lambda_ in enumerate(lambdas):
            report("Path", done, lambdas.size)
            if not (found := self.solve(lambda_)).converged:
                return
            yield found
            del found  # It holds the copy of its working set.

    def solve(self, lambda_: float) -> PathPoint:
        """The fit at `lambda_`, checked against the optimality conditions of all terms."""
        level = lambda_ * self.penalty.l1_ratio
        # The strong rule: a term's gradient seldom moves faster than λ does.
        likely = max(2 * level - self.level, level / 2) if np.isfinite(self.level) else level
        self._admit(likely * self.factor)
        while True:
            converged = self._solve_working_set(lambda_)
            self.gradient = self._whole_gradient()
            self.trail.add(lambda_, self._coef() * self.scale, self.gradient)
            if not converged or not self._admit(level * self.factor + _TOLERANCE * self.spread):
                break
        self.level = level
        n, ridge = self.scaling.n, lambda_ * (1 - self.penalty.l1_ratio) * self.factor
        score = self.gradient * self.usable * n * self.scale
        df = self._df(ridge)
        return PathPoint(self._coef(), self.point, converged, df, score, n * ridge * self.scale**2)

    def _coef(self) -> Floats:
        coef = np.zeros(self.scale.size)
        coef[self.columns] = self.point.coef
        return coef

    def _whole_gradient(self) -> Floats:
        everything = self.columns.size == self.scale.size
        score = self.point.score if everything else self.problem.score(self.point)
        return score / (self.scaling.n * self.scale)

    def _work_on(self, columns: Integers, coef: Floats) -> None:
        self.columns = columns
        for old in "objective", "point":  # Two copies of the working set must not be held at once.
            vars(self).pop(old, None)
        self.objective = self.problem.restricted(columns)
        self.point = self.objective(coef[columns])
        self.gram: Floats | None = None

    def _admit(self, threshold: Floats) -> bool:
        """Add the terms whose gradient passes `threshold`. Says whether there were any."""
        outside = self.usable.copy()
        outside[self.columns] = False
        wanted = int(np.count_nonzero(outside & (np.abs(self.gradient) > threshold)))
        if not wanted:
            return False
        # Take a few of the next in line too, as a new set costs a new Gram matrix; but from a cold
        # start most terms pass, and few of them are needed.
        room = 16 + self.columns.size
        count = wanted if self.penalty.l1_ratio == 0 else min(wanted + room // 3, 2 * room)
        # Past half of the terms, a copy of the working set costs memory and saves no time.
        if self.scale.size <= min(2 * (self.columns.size + count), self.most_gram):
            count = self.scale.size
        pull = np.abs(self.gradient) / np.maximum(self.factor, 1e-300)
        candidates = np.flatnonzero(outside)
        added = candidates[np.argsort(-pull[candidates], kind="stable")[:count]]
        self._work_on(np.union1d(self.columns, added), self._coef())
        return True

    def _cost(self, lambda_: float) -> Cost:
        curvature = None if self.penalty.convex else self._diagonal()
        return self.penalty.cost(lambda_, self.factor[self.columns], curvature)

    def _diagonal(self) -> Floats:
        diagonal = self.problem.diagonal(self.point, self.columns)
        return np.maximum(diagonal, 0.0) / (self.scaling.n * self.scale[self.columns] ** 2)

    def _fresh_gram(self) -> Floats:
        shrink = self.moving[self.columns] / self.scale[self.columns]
        return self.point.information() * np.outer(shrink, shrink) / self.scaling.n

    def _low_rank(self) -> LowRank:
        if self.low_rank is None or self.low_rank.columns is not self.columns:
            diagonal = self._diagonal() * self.moving[self.columns]
            self.low_rank = LowRank(self.columns, diagonal, self.low_rank)
        return self.low_rank

    def _solve_working_set(self, lambda_: float) -> bool:
        scale, n = self.scale[self.columns], self.scaling.n
        spread, last, moving = self.spread[self.columns], np.inf, self.moving[self.columns]
        large = self.columns.size > self.most_gram
        pace, before = 1.0, np.zeros(scale.size)
        for steps in range(_MOST_LOW_RANK_STEPS if large else _MOST_STEPS):
            coef, gradient = self.point.coef * scale, moving * self.point.score / (n * scale)
            cost = self._cost(lambda_)
            violation = (penalties.violations(cost, coef, gradient) / spread).max(initial=0.0)
            if violation <= _TOLERANCE:
                return True
            if large and steps == _SPARSE_PATIENCE and self.columns.size <= MOST_GRAM:
                self.most_gram = MOST_GRAM
                return self._solve_working_set(lambda_)
            if large:
                least = 2e-5 * _TOLERANCE * spread.min()
                target = self._low_rank().descend(cost, coef, gradient, least)
            else:
                if self.gram is None or violation > 0.25 * last:
                    self.gram = self._fresh_gram()
                inner = max(1e-4 * violation, 0.02 * _TOLERANCE) * spread.min()
                pull = gradient
                if self.penalty.convex and not steps:  # Other penalties have several minima.
                    most = 0.1 * violation * spread
                    pull = pull + moving * self.trail.bend(lambda_, self.columns, self.gram, most)
                target = penalties.descend(cost, coef, pull, self.gram, inner)
                if self.penalty.convex and steps >= _PATIENCE:
                    target = _on_support(
                        cost, target, gradient - self.gram @ (target - coef), self.gram
                    )
            # MCP and SCAD move with the curvature, so full steps can swing to and fro for ever.
            if not self.penalty.convex and steps >= _PATIENCE:
                swinging = (target - coef) @ before < 0 and violation > 0.5 * last
                pace = pace / 2 if swinging else min(1.2 * pace, 1.0)
                target = target if pace == 1 else np.where(target, coef + pace * (target - coef), 0)
            trial = self._line_search(cost, coef, target)
            if trial is None:
                if last == 0:
                    return False
                last, self.low_rank = 0.0, None  # Try once more, with a fresh matrix.
                continue
            moved, fall = trial.coef * scale - coef, gradient - moving * trial.score / (n * scale)
            if large:
                self._low_rank().update(moved, fall)
            elif self.gram is not None:
                self.gram = secant_update(self.gram, moved, fall)
            self.point, last, before = trial, violation, moved
        return False

    def _line_search(self, cost: Cost, coef: Floats, target: Floats) -> Point | None:
        scale, n = self.scale[self.columns], self.scaling.n
        now = penalties.total(cost, coef) - self.point.loglik / n
        for _ in range(30 if np.isfinite(target).all() else 0):
            trial = self.objective(target / scale)
            value = penalties.total(cost, target) - trial.loglik / n
            if -np.inf < value <= now + 1e-13 * abs(now) and np.isfinite(trial.score).all():
                blind = self.columns.size > self.most_gram and value > now - 1e-13 * abs(now)
                if not (blind and self._overshoots(cost, coef, target, trial)):
                    return trial
            target = (coef + target) / 2
        return None

    def _overshoots(self, cost: Cost, coef: Floats, target: Floats, trial: Point) -> bool:
        """Whether a step raised the objective, by its slopes. Its value is lost in rounding."""
        scale, middle = self.scaling.n * self.scale[self.columns], (coef + target) / 2
        slope = cost.ridge * cost.factor * middle - (self.point.score + trial.score) / (2 * scale)
        kinks = penalties.slopes(cost, coef) @ (np.abs(target) - np.abs(coef))
        return bool(slope @ (target - coef) + kinks > 0)

    def _df(self, ridge: Floats) -> Floats:
        """1 for each term in the model; under a `ridge`, the diagonal of the hat matrix."""
        active, df = np.flatnonzero(self.point.coef), np.zeros(ridge.size)
        terms = self.columns[active]
        if not ridge[terms].any():
            df[terms] = 1.0
        elif self.columns.size > MOST_GRAM:
            df[terms] = self._estimated_leverage(active, ridge[terms])
        else:
            self.gram = self._fresh_gram()
            gram = self.gram[np.ix_(active, active)]
            # Unpenalised terms count in full, even when they are infinite and have no curvature.
            stiff = gram + np.diag(np.maximum(ridge[terms], 1e-14 * self.spread[terms] ** 2))
            df[terms] = np.where(ridge[terms] > 0, np.diagonal(np.linalg.solve(stiff, gram)), 1.0)
        return df

    def _estimated_leverage(self, active: Integers, ridge: Floats) -> Floats:
        """Hutchinson's estimate, from differences of the score. Every λ has the same probes."""
        from scipy.sparse.linalg import LinearOperator, cg

        scale = self.scale[self.columns][active]

        def stiffness(direction: Floats) -> Floats:
            size = 1e-6 / max(float(np.linalg.norm(direction)), 1e-300)
            coef = self.point.coef.copy()
            coef[active] += size * direction / scale
            fall = (self.point.score - self.objective(coef).score)[active]
            return fall / (size * self.scaling.n * scale) + ridge * direction

        operator = LinearOperator((active.size, active.size), stiffness, dtype=float)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, self.scale.size))
        pulls = [(z, stiffness(z) - ridge * z) for z in signs[:, self.columns[active]]]
        return np.mean([z * cg(operator, pull, rtol=1e-3, maxiter=100)[0] for z, pull in pulls], 0)


def _on_support(cost: Cost, coef: Floats, gradient: Floats, gram: Floats) -> Floats:
    """The quadratic's minimum in the terms of `coef`, if that changes no penalised sign.

    Coordinate descent only crawls there when terms are nearly collinear, as an intercept is with a
    term that runs away.
    """
    used, slopes, ridge = coef != 0, penalties.slopes(cost, coef), cost.ridge * cost.factor
    stiffness = (gram + np.diag(ridge))[np.ix_(used, used)]
    if aliased(stiffness):
        return coef
    target = coef.copy()
    target[used] += inverse(stiffness) @ (gradient - slopes * np.sign(coef) - ridge * coef)[used]
    return coef if (target * coef < 0)[slopes > 0].any() else target
