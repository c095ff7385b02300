"""Newton's method with step control, for any objective with a score and an information matrix."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.errors import DataError, listing, warn
from riskset.pipelines.execution.progress import report

# The Newton decrement, score·step, is the squared length of the step in standard errors.
_CONVERGED = 1e-17
# Below this a step is statistically nothing: it is taken on trust, as rounding hides its gain.
_NEGLIGIBLE = 1e-8
# From here, the information is so nearly the solution's that each step gains several digits.
_NEAR = 1e-2
_MOST_STEPS = 100
_MOST_HALVINGS = 30
# A term that the others explain to this share of its second moment is collinear.
_COLLINEAR = 1e-11
# As a coefficient runs away, its information falls towards the rounding of those moments. No leap
# may take it below the first share, the walk ends at the second, and at the third it is lost.
_FAINT, _FAR_ENOUGH, _LOST = 1e-7, 1e-10, 1e-13


class Point(NamedTuple):
    """An objective at one value of the coefficients.

    `loglik` is NaN for an estimating equation that has none. `information` computes minus the
    Jacobian of the score on demand, because it costs far more. `evaluation` is the objective's own.
    Where the information is a difference, `second_moments` gives the diagonal of its first term.
    """

    coef: Floats
    loglik: float
    score: Floats
    information: Callable[[], Floats]
    evaluation: Any = None
    second_moments: Callable[[], Floats] | None = None


class Solution(NamedTuple):
    """Where the solver stopped. `infinite` marks the coefficients that were running away."""

    point: Point
    information: Floats
    converged: bool
    infinite: Flags
    steps: int
    first_information: Floats | None = None


class _Footing:
    """The last point whose information is known, and how far that is above its rounding.

    Newton's step for a rare level that holds all the events leaps to where the likelihood is flat
    in every digit, and nothing there shows that the coefficient is infinite.
    """

    def __init__(self, point: Point, information: Floats, own: bool) -> None:
        self.coef, self.moments = point.coef, np.zeros(point.coef.size)
        self.strength = self.first = self._measure(point if own else None, information)

    def _measure(self, point: Point | None, information: Floats) -> float:
        """The least curvature, as a share of the second moments."""
        if not np.isfinite(information).all():
            return 0.0
        if point is not None and point.second_moments:
            self.moments = point.second_moments()
        else:
            self.moments = np.maximum(self.moments, np.abs(np.diagonal(information)))
        values = np.linalg.eigvalsh(_relative(information, self.moments))
        return float(np.abs(values).min(initial=1.0))

    def informed(self, objective: Callable[[Floats], Point], point: Point) -> tuple[Point, Floats]:
        """`point` with its information; or after such a leap, a point on the way back."""
        for left in reversed(range(_MOST_HALVINGS)):
            information = point.information()
            strength = self._measure(point, information)
            if not left or strength >= min(_FAINT, 1e-3 * self.strength):
                break
            point = objective((self.coef + point.coef) / 2)
        self.coef, self.strength = point.coef, strength
        return point, information

    def lost(self, information: Floats) -> Flags:
        """The terms whose information has sunk into its rounding since the start."""
        if not (self.strength < _LOST < 1e-3 * self.first and np.isfinite(information).all()):
            return np.zeros(self.coef.size, bool)
        values, vectors = np.linalg.eigh(_relative(information, self.moments))
        return np.asarray((np.abs(vectors[:, np.abs(values) < _LOST]) > 1e-2).any(axis=1))


def newton(
    objective: Callable[[Floats], Point],
    start: Point,
    *,
    information: Floats | None = None,
    guess: Floats | None = None,
    reuse: bool = False,
    tolerance: float | None = None,
    weight: float = 1.0,
) -> Solution:
    """Solve score = 0 from `start`, halving any step that makes things worse.

    `information` is that of `start`, if the caller has it. With `reuse`, it is corrected by secant
    updates instead of recomputed for as long as the steps shrink quickly. `weight` is the size of a
    case weight: the objective grows with it, and what counts as converged or infinite must not.
    A `guess` of the information, such as a sample's, serves until the solution is near.
    """
    tolerance = _CONVERGED * weight if tolerance is None else tolerance
    point, fresh = start, guess is None
    information = information if fresh else guess
    matrix = point.information() if information is None else information
    first, spread = matrix, np.sqrt(np.abs(np.diagonal(matrix)) / weight)
    infinite = np.zeros(point.coef.size, bool)
    converged, last, last_length = False, np.inf, np.inf
    footing = _Footing(point, matrix, own=fresh)
    for steps in range(_MOST_STEPS):
        step, decrement = _direction(matrix, point.score)
        report("Newton steps", steps, _last_step(steps, decrement, last, tolerance))
        slow = not decrement < max((0.05 if guess is None else 0.5) * last, tolerance)
        solved = decrement <= tolerance
        if not fresh and (slow or solved or (guess is not None and decrement < _NEAR * weight)):
            reuse = reuse and (guess is not None or last > 1e-3 * weight)
            before, (point, matrix) = point, footing.informed(objective, point)
            solved = solved and guess is None and point is before
            fresh, guess = True, None
            step, decrement = _direction(matrix, point.score)
        length = np.abs(step * spread)
        flat = min(_FAR_ENOUGH * float(step**2 @ footing.moments), _NEAR * weight)
        negligible = decrement < max(_NEGLIGIBLE * weight, flat)
        stalled = fresh and negligible and decrement > 0.2 * last
        if solved or decrement <= tolerance or stalled:
            # Near a finite solution steps collapse. One that keeps its length has no end.
            if stalled and length.max() > max(0.5 * last_length, 1e-3):
                infinite = length > 1e-2 * length.max()
            converged = True
            break
        better = _line_search(objective, point, matrix, step, decrement, negligible)
        if better is None and fresh:
            break
        if better is None:
            (point, matrix), fresh = footing.informed(objective, point), True
            reuse, guess = False, None
            continue
        if reuse:
            matrix = secant_update(matrix, better.coef - point.coef, point.score - better.score)
        else:
            better, matrix = footing.informed(objective, better)
        point, fresh, last, last_length = better, not reuse, decrement, length.max()
    matrix = matrix if fresh else point.information()
    return Solution(point, matrix, converged, infinite | footing.lost(matrix), steps, first)


def _last_step(steps: int, decrement: float, before: float, tolerance: float) -> int | None:
    """The step that would end the search, if the decrement went on falling at its latest rate."""
    if not 0 < tolerance < decrement < 0.1 * before < np.inf:
        return None
    return steps + int(np.ceil(np.log(tolerance / decrement) / np.log(decrement / before)))


def _direction(information: Floats, score: Floats) -> tuple[Floats, float]:
    step = inverse(information) @ score
    if score @ step < 0:
        # Not concave here: turn the negative curvatures over, so that the step climbs.
        scale = _scale(information)
        values, vectors = np.linalg.eigh(_relative(information, np.diagonal(information)))
        step = vectors @ (vectors.T @ (score / scale) / np.maximum(np.abs(values), 1e-8)) / scale
    return step, float(score @ step)


def _line_search(
    objective: Callable[[Floats], Point],
    point: Point,
    information: Floats,
    step: Floats,
    decrement: float,
    negligible: bool,
) -> Point | None:
    for _ in range(_MOST_HALVINGS if np.isfinite(decrement) else 0):
        trial = objective(point.coef + step)
        if np.isfinite(trial.score).all():
            if np.isnan(point.loglik):
                improved = _direction(information, trial.score)[1] < decrement
            else:
                rounding = 1e-13 * abs(point.loglik)
                improved = point.loglik - rounding <= trial.loglik < np.inf
            if improved or negligible:
                return trial
        step = step / 2
    return None


def secant_update(information: Floats, moved: Floats, score_fall: Floats) -> Floats:
    """The BFGS correction of `information`, after a step `moved` lowered the score so."""
    predicted = information @ moved
    observed, expected = moved @ score_fall, moved @ predicted
    if not 0.1 * expected < observed < 10 * expected:
        return information
    gain = np.outer(score_fall, score_fall) / observed
    return information + gain - np.outer(predicted, moved @ information) / expected


def _scale(information: Floats) -> Floats:
    scale = np.sqrt(np.abs(np.diagonal(information)))
    return np.where(scale > 0, scale, 1.0)


def _relative(information: Floats, moments: Floats) -> Floats:
    """The symmetric part of `information`, in units that make each term's `moments` 1."""
    scale = np.sqrt(np.abs(moments))
    scale = np.where(scale > 0, scale, 1.0)
    return (information + information.T) / 2 / np.outer(scale, scale)


def inverse(information: Floats) -> Floats:
    """The inverse, taken on a unit diagonal so that the columns' units do not matter."""
    if not np.isfinite(information).all():
        return np.full_like(information, np.nan)
    scale = np.outer(_scale(information), _scale(information))
    try:
        return np.linalg.inv(information / scale) / scale
    except np.linalg.LinAlgError:
        return np.linalg.pinv(information / scale) / scale


def aliased(information: Floats, second_moments: Floats | None = None) -> dict[int, list[int]]:
    """Each term that earlier terms determine, with those terms; none if it is constant.

    `second_moments` is the diagonal before any means were subtracted: the size of its rounding.
    """
    moments = np.diagonal(information) if second_moments is None else second_moments
    matrix = _relative(information, moments)
    with suppress(np.linalg.LinAlgError):
        if (np.diagonal(np.linalg.cholesky(matrix)) ** 2 > _COLLINEAR).all():
            return {}
    root = np.zeros_like(matrix)
    kept: list[int] = []
    found = {}
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > _COLLINEAR:
            root[j:, j] = column / np.sqrt(column[0])
            kept.append(j)
        else:
            weights = np.linalg.solve(matrix[np.ix_(kept, kept)], matrix[kept, j])
            found[j] = [k for k, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-4]
    return found


def refuse_aliased(
    information: Floats,
    terms: Sequence[str],
    second_moments: Floats | None = None,
    cause: object = None,
) -> None:
    """Raise an error that names the constant and collinear terms, if there are any.

    Name the `cause` where the information comes from the risk sets of its events alone.
    """
    found = aliased(information, second_moments)
    faults = [
        f"{terms[j]!r} is collinear with {listing(terms[k] for k in others)}."
        if others
        else f"{terms[j]!r} is constant among the rows that are compared."
        for j, others in list(found.items())[:8]
    ]
    if cause is not None:
        faults.append(
            f"This holds in the risk sets of cause {cause!r}, which may have too few events."
        )
    if found:
        raise DataError(
            f"The formula has constant or collinear terms ({len(found)} of {len(terms)}). "
            "Remove them, or use a penalised path.",
            " ".join(faults),
        )


def solver_notes(solution: Solution, terms: Sequence[str], cause: object) -> list[str]:
    """Warn of a fit that did not converge or has infinite coefficients, and return the texts."""
    notes = []
    if not solution.converged:
        notes.append(
            f"The fit for cause {cause!r} did not converge in {solution.steps + 1} steps. Do not "
            "use its estimates; look for extreme values or nearly collinear terms."
        )
    if solution.infinite.any():
        names = listing(term for term, flag in zip(terms, solution.infinite, strict=True) if flag)
        notes.append(
            f"For cause {cause!r}, the coefficient of {names} is infinite (a level with no events, "
            "or other separation). Its estimate means nothing; the other terms are usable."
        )
    return [warn(note) for note in notes]
