"""Many nearby problems at once, by quasi-Newton steps from one shared information matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from riskset.kernels.jit import Flags, Floats

# Coefficients that run away converge only linearly, and so never finish in this many.
_MOST_STEPS = 20


def solve_batch(
    score: Callable[[Floats], tuple[Floats, Any]],
    start: Floats,
    bread: Floats,
    tolerance: float,
) -> tuple[Floats, Flags, Any]:
    """Solve score = 0 for each column of `start` (term, batch), by limited-memory BFGS.

    `bread` is the inverse information of a problem that all resemble, and `tolerance` bounds
    the error left in a term, in squared standard errors. Returns the coefficients, which of them
    converged, and the last state of `score`.
    """
    coef = start.copy()
    moving, converged = np.ones(coef.shape[1], bool), np.zeros(coef.shape[1], bool)
    history: list[tuple[Floats, Floats, Floats]] = []
    previous = None
    for _ in range(_MOST_STEPS):
        state = None  # A state is large, so the last one goes before the next is made.
        gradient, state = score(coef)
        moving &= np.isfinite(gradient).all(axis=0)
        gradient = np.where(moving, gradient, 0.0)
        if previous is not None:
            history.append(_pair(coef - previous[0], previous[1] - gradient))
        step = _direction(gradient, bread, history)
        decrement = np.einsum("jb,jb->b", gradient, step)
        if previous is None:
            first = last = decrement
        moving &= (decrement >= 0) & (decrement <= 4 * first)
        previous = coef, gradient
        coef = coef + step * moving
        # What is left after this step, if the steps go on shrinking at about their last rate.
        left = decrement * np.minimum(1.0, 4 * decrement / np.maximum(last, 1e-300))
        converged |= moving & (left <= tolerance * len(coef))
        last = decrement
        moving &= ~converged
        if not moving.any():
            break
    return coef, converged, state


def _pair(moved: Floats, fall: Floats) -> tuple[Floats, Floats, Floats]:
    curvature = np.einsum("jb,jb->b", moved, fall)
    return moved, fall, np.divide(1.0, curvature, where=curvature > 0, out=np.zeros_like(curvature))


def _direction(
    gradient: Floats, bread: Floats, history: list[tuple[Floats, Floats, Floats]]
) -> Floats:
    shares = []
    for moved, fall, scale in reversed(history):
        shares.append(scale * np.einsum("jb,jb->b", moved, gradient))
        gradient = gradient - shares[-1] * fall
    step = bread @ gradient
    for (moved, fall, scale), share in zip(history, reversed(shares), strict=True):
        step += moved * (share - scale * np.einsum("jb,jb->b", fall, step))
    return step
