"""What the path driver needs of a model.

A model is one likelihood. If it has several causes, their coefficients are one vector, a cause
after another, and each cause has the same terms.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.inference.folds import Folds
from riskset.pipelines.solvers.newton import Point, Solution
from riskset.pipelines.solvers.path import Problem, Scaling


class WeightTotals(NamedTuple):
    """The weights of the rows that a likelihood is fitted to.

    Attributes:
        total: Of all rows. The log-likelihood is divided by it.
        mean: The size of a sampling weight, and 1 without them.
        events: Of each cause's events.
        event_effect: Each cause's design effect from its events' weights alone, Σv²/Σv.
        design_based: Whether the rows lie in clusters, or have unequal sampling weights.
        partial: Whether the likelihood is a partial one.
        sparse: Whether the design has sparse codes.
    """

    total: float
    mean: float
    events: Floats
    event_effect: Floats
    design_based: bool
    partial: bool
    sparse: bool = False

    def scaling(self, sd: Floats, factor: Floats, standardize: bool) -> Scaling:
        """How the solver is to scale columns with these standard deviations."""
        scale, spread = (sd, 1.0) if standardize else (np.sign(sd), sd)
        return Scaling(scale, factor, self.total, spread, self.sparse)


def unequal(count: float, total: float, squares: float) -> bool:
    """Whether `count` weights with this sum and this sum of squares differ."""
    return bool(count * squares > (1 + 1e-10) * total**2)


class PathProblem(Problem, Protocol):
    """A model's likelihood on all rows, or on the training rows of a fold."""

    sd: Floats
    totals: WeightTotals

    def origin(self) -> Floats:
        """Coefficients from which the unpenalised terms can be fitted."""

    def runaways(self, solution: Solution, columns: Integers) -> Flags:
        """Which of the `columns` of a `solution` have infinite coefficients."""

    def measures(self, point: Point, grid: int) -> dict[str, Floats]:
        """Each cause's `loglik`, and whatever else is kept at each of `grid` values of λ."""

    def held_out(self, point: Point) -> Floats:
        """Of a fold: what its held-out rows add to each cause's log-likelihood."""

    def sandwich(self, point: Point, columns: Integers) -> tuple[Floats, Floats]:
        """The information and the sandwich's meat, in some `columns` of one cause."""


class PathModel(Protocol):
    """A likelihood's rows, as a dataclass that `farm` can send to workers."""

    @property
    def nbytes(self) -> int:
        """Roughly the memory that one path takes."""

    def problem(self, fold: Folds | None) -> PathProblem | None:
        """The likelihood of all rows, or of a fold's training rows; None if it does not exist."""


class PathPlan(NamedTuple):
    """A model whose path is wanted, with its likelihood of all rows.

    `causes` are their labels, `events` their numbers of events, and `rows` the n of their BIC.
    `terms` are those of one cause, and `factor` is the penalty's for every coefficient.
    """

    model: PathModel
    whole: PathProblem
    causes: Sequence[Any]
    events: Sequence[float]
    rows: Sequence[float]
    terms: Sequence[str]
    factor: Floats

    def by_cause(self, values: Any) -> Any:
        """`values` of every coefficient, as (cause, term)."""
        return values.reshape(len(self.causes), len(self.terms))
