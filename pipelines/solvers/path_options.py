"""The options that every penalised model takes."""

from typing import NamedTuple

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import check_choice, check_count
from riskset.pipelines.solvers import selection
from riskset.pipelines.solvers.penalty import (
    Factors,
    Lambdas,
    Penalty,
    check_lambdas,
    named_factors,
)


class PathOptions(NamedTuple):
    """The checked options of a path. `folds` is 0 without cross-validation."""

    penalty: Penalty
    lambdas: int | Floats
    penalty_factor: Factors
    standardize: bool
    select: str
    folds: int
    seed: int

    @classmethod
    def of(
        cls,
        penalty: Penalty,
        lambdas: Lambdas,
        penalty_factor: Factors,
        standardize: bool,
        select: str,
        folds: int,
        seed: int,
    ) -> "PathOptions":
        """These options, or an error that names the wrong one."""
        check_choice("standardize", standardize, (True, False))
        check_count("seed", seed)
        folds = selection.check_selection(select, folds)
        grid, factors = check_lambdas(lambdas), named_factors(penalty_factor)
        return cls(penalty, grid, factors, bool(standardize), select, folds, seed)
