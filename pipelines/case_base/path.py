"""Penalised regression on the moments: all causes along one grid of λ (equation 4)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from riskset.kernels.case_base import multinomial
from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.case_base.likelihood import Lazy, Likelihood, MomentBlock, by_cause, loaded
from riskset.pipelines.case_base.regression import Fitted, null_fit, uncentring
from riskset.pipelines.case_base.series import Moments
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import columns_in
from riskset.pipelines.errors import warn
from riskset.pipelines.inference.criteria import information_criteria
from riskset.pipelines.inference.folds import Folds
from riskset.pipelines.inference.path_model import PathPlan, WeightTotals, unequal
from riskset.pipelines.inference.paths import choose_paths
from riskset.pipelines.inference.separation import runaways
from riskset.pipelines.solvers.newton import Point, Solution
from riskset.pipelines.solvers.path_options import PathOptions
from riskset.pipelines.solvers.penalty import Factors, penalty_factors

# Past this mean frequency weight, a fold's rows are no longer like a random share of the copies.
_LARGE_COUNT = 2


def fit_path(
    moments: Moments,
    encoder: Encoder,
    time: str,
    options: PathOptions,
    folds: Folds | None,
    *,
    clustered: bool = False,
) -> Fitted:
    """Trace the joint likelihood's path. Each cause chooses its λ against the base series."""
    rows, causes = moments.rows, len(moments.rows.causes)
    factor = np.tile(_factors(encoder, time, options.penalty_factor), causes)
    likelihood = Likelihood.of(moments, encoder, folds)
    null = null_fit(likelihood)
    model = MomentModel(
        likelihood,
        null.evaluation.ravel(),
        uncentring(encoder),
        sampled=rows.cohort.weight is not None and not rows.frequency,
        clustered=clustered,
        scattered=clustered or rows.start_stop or moments.offset is None,
    )
    # Alone, a cause would have drawn its own share of the moments.
    sizes = [likelihood.n * events / sum(rows.events) for events in rows.events]
    plan = PathPlan(
        model, model.problem(None), rows.causes, rows.events, sizes, encoder.terms, factor
    )
    notes = lumped_notes(moments) if folds else []
    lambdas, [chosen] = choose_paths([plan], options, folds, notes)
    loglik = likelihood.loglik(chosen.coef)
    joint = {
        "loglik": loglik,
        "loglik_null": null.loglik,
        "df": chosen.path["df"][chosen.best, np.arange(causes)].sum(),
        "converged": True,
        **information_criteria(loglik, chosen.df.sum(), likelihood.n),
    }
    values = chosen.variables | {name: np.full(causes, value) for name, value in joint.items()}
    to_user = model.to_user.T
    values["coef_path"] = chosen.path["coef"].reshape(lambdas.size, causes, -1) @ to_user
    values["coef"] = values["coef_path"][chosen.best, np.arange(causes)]
    state = {"penalty": options.penalty._asdict(), "select": options.select}
    return Fitted(values, {"lambda_": lambdas}, state | {"digest": likelihood.digest}, notes)


def lumped_notes(moments: Moments) -> list[str]:
    """Warn that folds hold out large counts at once, if they do."""
    if not (moments.rows.frequency and moments.extent.mean_event_weight > _LARGE_COUNT):
        return []
    return [
        warn(
            "The folds keep all copies of a row together, and these frequency weights are large, "
            "so cross-validation may favour too simple a model. Repeat the rows instead."
        )
    ]


def _factors(encoder: Encoder, time: str, given: Factors) -> Floats:
    """Terms in time alone are the baseline hazard, which is not penalised unless they are named."""
    if given is None or isinstance(given, Mapping):
        formula = encoder.formula
        baseline = {
            ":".join(term): 0.0
            for term in formula.terms
            if {c for name in term for c in columns_in(formula.factors[name])} == {time}
        }
        given = baseline | dict(given or {})
    return np.append(0.0, penalty_factors(given, encoder.terms[1:], encoder.sources[1:]))


@dataclass(frozen=True)
class MomentModel:
    """The moments' `likelihood`, its `constant` hazards, and the matrix that undoes centring.

    `sampled` moments have sampling weights, and `scattered` units may span several blocks.
    """

    likelihood: Likelihood
    constant: Floats
    to_user: Floats
    sampled: bool
    clustered: bool
    scattered: bool

    @property
    def nbytes(self) -> int:
        """The memory of the blocks."""
        return self.likelihood.nbytes

    def problem(self, fold: Folds | None) -> "MomentProblem":
        """The likelihood of all moments, or of those that train a `fold`."""
        return MomentProblem(self, self.likelihood.without(fold.held_out if fold else None))


class MomentProblem:
    """The joint likelihood for the solver, and each cause's own for the choice of its λ."""

    def __init__(self, model: MomentModel, likelihood: Likelihood) -> None:
        self.model, self.likelihood, causes = model, likelihood, len(likelihood.start)
        weights, _, deviation = likelihood.spread()
        self.sd = np.tile(np.append(1.0, deviation[1:]), causes)
        effect, uneven = np.ones(causes), False
        if model.sampled and likelihood.left_out is None:
            count, squares = likelihood.blocks.sum(_squared_weights, causes)
            effect, uneven = squares[1:] / weights[1:], unequal(count, weights.sum(), squares.sum())
        design_based = model.clustered or uneven
        self.totals = WeightTotals(weights.sum(), 1.0, weights[1:], effect, design_based, False)

    def restricted(self, columns: Integers) -> Callable[[Floats], Point]:
        """The joint objective in these `columns` alone."""
        return self.likelihood.restricted(columns)

    def score(self, point: Point) -> Floats:
        """The score of all columns."""
        return self.likelihood.score(point)

    def diagonal(self, point: Point, columns: Integers) -> Floats:
        """Σ w·(x - mean)², with w = p·(1 - p)."""
        return self.likelihood.diagonal(point, columns)

    def origin(self) -> Floats:
        """Constant hazards."""
        return self.model.constant.copy()

    def runaways(self, solution: Solution, columns: Integers) -> Flags:
        """The infinite coefficients on the user's scale."""
        to_user = by_cause(self.model.to_user, self.totals.events.size)[np.ix_(columns, columns)]
        return runaways(solution, to_user, self.sd[columns])

    def measures(self, point: Point, grid: int) -> dict[str, Floats]:
        """Each cause's log-likelihood against the base series."""
        if len(point.evaluation) == 1:
            return {"loglik": np.array([point.loglik])}
        return {"loglik": self.likelihood.blocks.sum(_own_logliks, point.evaluation, None)}

    def held_out(self, point: Point) -> Floats:
        """The same among the held-out moments."""
        return self.likelihood.blocks.sum(_own_logliks, point.evaluation, self.likelihood.left_out)

    def sandwich(self, point: Point, columns: Integers) -> tuple[Floats, Floats]:
        """The information and the meat of one cause against the base series."""
        causes, terms = np.divmod(columns, point.evaluation.shape[1])
        coef = point.evaluation[causes[:1]]
        blocks = self.likelihood.blocks.map(_lazily_narrowed, int(causes[0]), coef[0], terms)
        own = replace(self.likelihood, blocks=blocks, start=coef[:, terms])
        information = own.restricted(np.arange(terms.size))(own.start[0]).information()
        return information, own.score_products(own.start, self.model.scattered)[0]


def _squared_weights(lazy: Lazy, causes: int) -> tuple[int, Floats]:
    block = loaded(lazy)
    return block.cause.size, np.bincount(block.cause, block.weight**2, causes + 1).astype(float)


def _against_base(block: MomentBlock, k: int) -> MomentBlock:
    """Among the moments of cause `k` and the base series, the odds are that cause's alone."""
    own = block.cause == k + 1
    weight = block.weight * (own | (block.cause == 0))
    return block._replace(weight=weight, cause=own.astype(block.cause.dtype))


def _own_logliks(lazy: Lazy, coef: Floats, fold: int | None) -> Floats:
    block = loaded(lazy)
    if fold is not None:
        held = np.flatnonzero(block.fold == fold)
        fields: Any = block
        block = MomentBlock(*(field.take(held, axis=-1) for field in fields))
    logliks, no_terms = np.zeros(len(coef)), np.zeros(0, np.int64)
    for k in range(len(coef)):
        own = _against_base(block, k)
        logliks[k] = multinomial(own.x, coef[[k]], own.offset, own.weight, own.cause, no_terms)[0]
    return logliks


def _lazily_narrowed(lazy: Lazy, k: int, coef: Floats, terms: Integers) -> Lazy:
    return partial(_narrowed, lazy, k, coef, terms)


def _narrowed(lazy: Lazy, k: int, coef: Floats, terms: Integers) -> MomentBlock:
    """Cause `k` with only these `terms`. Any others in its model become part of the offset."""
    block = _against_base(loaded(lazy), k)
    others = np.setdiff1d(np.flatnonzero(coef), terms)
    return block._replace(x=block.x[terms], offset=block.offset + coef[others] @ block.x[others])
