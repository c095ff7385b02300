"""A Gram matrix that is too costly to find, as its diagonal and a few secant corrections."""

import numpy as np

from riskset.kernels import penalties
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.penalties import Cost

_MOST_PAIRS, _KEPT_PAIRS = 20, 12


class LowRank:
    """The limited-memory BFGS matrix of some `columns`, which starts from their `diagonal`.

    It inherits the steps of an `earlier` one, in which the new columns did not move.
    """

    def __init__(self, columns: Integers, diagonal: Floats, earlier: "LowRank | None") -> None:
        self.columns, self.diagonal = columns, diagonal
        pairs = []
        for own in earlier.pairs[-_KEPT_PAIRS:] if earlier else ():
            pairs.append(np.zeros((2, columns.size)))
            pairs[-1][:, np.searchsorted(columns, earlier.columns)] = own  # type: ignore[union-attr]
        self._start(pairs)

    def _start(self, pairs: list[Floats]) -> None:
        self.pairs: list[Floats] = []
        self.factors = np.zeros((2 * _MOST_PAIRS, self.columns.size))
        self.signs = np.tile([1.0, -1.0], _MOST_PAIRS)
        for moved, fall in pairs:
            self.update(moved, fall)

    def update(self, moved: Floats, fall: Floats) -> None:
        """Learn from a step that `moved` the coefficients, and made the gradient `fall`."""
        if len(self.pairs) == _MOST_PAIRS:
            self._start(self.pairs[-_KEPT_PAIRS:])
        rank = 2 * len(self.pairs)
        factors, signs = self.factors[:rank], self.signs[:rank]
        predicted = self.diagonal * moved + (signs * (factors @ moved)) @ factors
        observed, expected = moved @ fall, moved @ predicted
        if observed > 1e-8 * expected > 0:
            self.factors[rank : rank + 2] = fall / np.sqrt(observed), predicted / np.sqrt(expected)
            self.pairs.append(np.array([moved, fall]))

    def descend(self, cost: Cost, coef: Floats, gradient: Floats, least: float) -> Floats:
        """About the minimum of the penalised quadratic. A pull below `least` lets no term in."""
        rank = 2 * len(self.pairs)
        gram = self.diagonal, self.factors[:rank].T.copy(), self.signs[:rank]
        return penalties.descend_low_rank(cost, coef, gradient, gram, least)
