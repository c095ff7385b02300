"""Penalties, by their slope and their value, and coordinate descent on a quadratic model.

Equations are those of docs/methods/paths.md.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, inline, kernel, reduction

L1, MCP, SCAD = range(3)


class Cost(NamedTuple):
    """A penalty at one λ. Term j costs factor_j·(shape(|b|) + ridge·b²/2).

    The shape's slope at 0 is `level`. MCP and SCAD read their slope at curvature_j·|b|.
    """

    shape: int
    level: float
    ridge: float
    gamma: float
    factor: Floats
    curvature: Floats


@inline
def _slope(cost: Cost, j: int, size: float) -> float:
    """The slope of term j's shape at |b| = `size` (equation 2)."""
    reach = cost.curvature[j] * size
    if cost.shape == MCP:
        return max(cost.level - reach / cost.gamma, 0.0)
    if cost.shape == SCAD and reach > cost.level:
        return max(cost.gamma * cost.level - reach, 0.0) / (cost.gamma - 1)
    return cost.level


@kernel
def slopes(cost: Cost, coef: Floats) -> Floats:
    """Each term's threshold at `coef`: its factor times its shape's slope."""
    out = np.empty(coef.size)
    for j in range(coef.size):
        out[j] = cost.factor[j] * _slope(cost, j, abs(coef[j]))
    return out


def total(cost: Cost, coef: Floats) -> float:
    """The penalty of all terms: the integral of their slopes."""
    size, level, gamma = np.abs(coef), cost.level, cost.gamma
    shape = level * size
    if cost.shape != L1:
        curvature = np.maximum(cost.curvature, 1e-100)
        reach = np.minimum(curvature * size, gamma * level)
        bent = (
            reach**2 / gamma
            if cost.shape == MCP
            else np.maximum(reach - level, 0) ** 2 / (gamma - 1)
        )
        shape = (level * reach - bent / 2) / curvature
    return float(cost.factor @ (shape + cost.ridge * coef**2 / 2))


def violations(cost: Cost, coef: Floats, gradient: Floats) -> Floats:
    """How far each term is from its optimality condition (equation 3)."""
    pull, threshold = gradient - cost.ridge * cost.factor * coef, slopes(cost, coef)
    at_zero = np.maximum(np.abs(pull) - threshold, 0.0)
    return np.where(coef == 0, at_zero, np.abs(pull - threshold * np.sign(coef)))


@inline
def _shrunk(cost: Cost, j: int, coef: float, pull: float, least: float) -> float:
    """Term j's `pull` less its threshold at `coef`, or 0."""
    excess = abs(pull) - cost.factor[j] * _slope(cost, j, abs(coef))
    # Rounding must not let in the twin of a term that is in already.
    return np.sign(pull) * excess if excess > least else 0.0


@kernel
def descend(cost: Cost, start: Floats, gradient: Floats, gram: Floats, tolerance: float) -> Floats:
    """Minimise the penalty plus the quadratic with this `gram` and downhill `gradient` at `start`.

    A concave shape is replaced by its tangent in each update. That always descends, and follows
    the local minimum that `start` belongs to.
    """
    coef, pull = start.copy(), gradient.copy()
    for _ in range(2000):
        largest = 0.0
        for j in range(coef.size):
            stiffness = gram[j, j] + cost.ridge * cost.factor[j]
            if stiffness <= 0.0:
                continue
            new = _shrunk(cost, j, coef[j], pull[j] + gram[j, j] * coef[j], 1e-3 * tolerance)
            new /= stiffness
            change = new - coef[j]
            if change != 0.0:
                coef[j] = new
                largest = max(largest, abs(change) * stiffness)
                for k in range(coef.size):
                    pull[k] -= change * gram[j, k]
        if largest <= tolerance:
            break
    return coef


@reduction
def descend_low_rank(
    cost: Cost, start: Floats, gradient: Floats, gram: tuple[Floats, Floats, Floats], least: float
) -> Floats:
    """`descend` on diag(d) + F diag(s) Fᵀ, for `gram` (d, F, s), until the changes are small."""
    diagonal, factors, signs = gram
    coef, moved, first = start.copy(), np.zeros(signs.size), 0.0
    own = diagonal + (factors * factors * signs).sum(axis=1)
    for sweep in range(200):
        largest = 0.0
        for j in range(coef.size):
            stiffness = own[j] + cost.ridge * cost.factor[j]
            if diagonal[j] <= 0.0 or stiffness <= 0.0:
                continue
            pull = gradient[j] - diagonal[j] * (coef[j] - start[j]) + own[j] * coef[j]
            for k in range(signs.size):
                pull -= factors[j, k] * moved[k]
            new = _shrunk(cost, j, coef[j], pull, least) / stiffness
            change = new - coef[j]
            if change != 0.0:
                coef[j] = new
                largest = max(largest, change * change * stiffness)
                for k in range(signs.size):
                    moved[k] += change * signs[k] * factors[j, k]
        first = largest if sweep == 0 else first
        if largest <= 1e-4 * first:
            break
    return coef
