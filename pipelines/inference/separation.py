"""Infinite coefficients: which they are, and what a fit reports for them."""

import numpy as np

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.solvers.newton import Solution, inverse

# A variance that grew this many times on the way to the solution belongs to rows that dropped out.
_LOST = 1e5
# The least that `escape` moves a profile that depends on an infinite coefficient.
SEPARATED = np.array([1e-3])


def escape(solution: Solution, to_user: Floats | None = None) -> Floats:
    """The direction in which coefficients run away: the step that Newton's method would take next.

    It moves a separated row's linear predictor by about 1, and no other row's.
    """
    step = inverse(solution.information) @ solution.point.score
    return step if to_user is None else to_user @ step


def runaways(
    solution: Solution, to_user: Floats | None = None, spread: Floats | None = None
) -> Flags:
    """The coefficients that are infinite, or that only separated rows determined.

    Centring ties an intercept to every runaway term, so such a model gives the matrix `to_user`
    that undoes it, and the `spread` of the user's columns.
    """
    to_user = np.eye(solution.infinite.size) if to_user is None else to_user
    if not solution.infinite.any():
        return np.zeros(len(to_user), bool)
    infinite = solution.infinite
    if spread is not None:
        moves = np.abs(escape(solution, to_user)) * spread
        infinite = moves > 1e-3 * moves.max()
    if solution.first_information is None:
        return infinite
    last, first = (
        np.abs(np.einsum("ij,ij->i", to_user @ inverse(information), to_user))
        for information in (solution.information, solution.first_information)
    )
    return infinite | (last > _LOST * first)


def standard_errors(variance: Floats, infinite: Flags) -> Floats:
    """Those of the coefficients. A sandwich is small where rows dropped out, so it is overruled."""
    return np.where(infinite, np.inf, np.sqrt(np.abs(variance)))
