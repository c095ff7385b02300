"""A path's latest solutions, which tell where the next one lies."""

from collections import deque

import numpy as np

from riskset.kernels.jit import Floats, Integers

_POINTS = 4


class Trail:
    """The coefficients and the gradients at the last few λ."""

    def __init__(self) -> None:
        self.points: deque[tuple[float, Floats, Floats]] = deque(maxlen=_POINTS)

    def add(self, lambda_: float, coef: Floats, gradient: Floats) -> None:
        """Remember a solution."""
        self.points.append((lambda_, coef, gradient))

    def bend(self, lambda_: float, columns: Integers, gram: Floats, most: Floats) -> Floats:
        """What `gram` will miss of the gradient's change, from the last solution to `lambda_`.

        That part is smooth in λ, so a polynomial extrapolates it. A guess above `most` comes from
        uneven steps in λ, and gives way to 0.
        """
        lambdas, missed = [point[0] for point in self.points], np.zeros(columns.size)
        if len(set(lambdas)) < _POINTS:
            return missed
        rests = [gradient[columns] + gram @ coef[columns] for _, coef, gradient in self.points]
        with np.errstate(all="ignore"):
            for own, rest in zip(lambdas, rests, strict=True):
                others = np.array([other for other in lambdas if other != own])
                missed += np.prod((lambda_ - others) / (own - others)) * (rest - rests[-1])
        return missed if (np.abs(missed) <= most).all() else np.zeros(columns.size)
