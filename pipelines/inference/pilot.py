"""The pilot fit: a large cohort starts from the fit of a sample, which saves most passes."""

from collections.abc import Callable

import numpy as np

from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.execution.progress import watching
from riskset.pipelines.solvers.newton import Point, Solution, aliased, newton

# A sample that is a larger share of the rows than one in this many saves nothing.
LEAST_THINNING = 4


def one_in(every: int, keys: Keys) -> Integers:
    """The positions of about one key in `every`. A thinner sample lies within a thicker one."""
    # Scrambled twice, because once is the key that decides a row's bootstrap counts.
    return np.flatnonzero(mixed(mixed(keys)) <= np.uint64((2**64 - 1) // every))


def pilot_fit(
    objective: Callable[[Floats], Point],
    start: Floats,
    precision: Floats | None = None,
    weight: float = 1.0,
) -> Solution | None:
    """The fit of a sample's `objective`, or None where the sample does not determine one.

    A weak prior of this `precision` keeps a level that the sample barely has from running away.
    The fit is then only a start, and is solved roughly.
    """

    def shrunk(coef: Floats) -> Point:
        point = objective(coef)
        if precision is None:
            return point
        return point._replace(
            loglik=point.loglik - float(precision @ coef**2) / 2,
            score=point.score - precision * coef,
            information=lambda: point.information() + np.diag(precision),
        )

    first, rough = shrunk(start), precision is not None
    information = first.information()
    if not rough and aliased(information):
        return None
    with watching(None):
        solution = newton(
            shrunk,
            first,
            information=information,
            reuse=not rough,
            tolerance=weight if rough else None,
            weight=weight,
        )
    return solution if solution.converged and not solution.infinite.any() else None


def is_better_start(point: Point, null_loglik: float) -> bool:
    """Whether a pilot's estimate, evaluated on all the rows, beats the model without terms."""
    return not point.loglik < null_loglik and bool(np.isfinite(point.score).all())
