"""The risk-set engine as a model for the path driver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskset.kernels import risk_sets as kernels
from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.design.sparse_block import SparseBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.inference.folds import Folds
from riskset.pipelines.inference.path_model import WeightTotals, unequal
from riskset.pipelines.inference.separation import runaways
from riskset.pipelines.semiparametric.baseline import Stretches, baseline_of
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.influence import BlockScan, blocks_of, score_products
from riskset.pipelines.semiparametric.information import Evaluation, Objective
from riskset.pipelines.semiparametric.likelihood import Scan, evaluate, jump_totals, met
from riskset.pipelines.semiparametric.periodwise import Periodwise
from riskset.pipelines.semiparametric.records import EXIT, Records
from riskset.pipelines.semiparametric.risk_sets import Outcome, risk_sets
from riskset.pipelines.semiparametric.weights import Weights, weigh
from riskset.pipelines.solvers.newton import Point, Solution
from riskset.pipelines.solvers.path import Scaling


@dataclass(frozen=True)
class HazardModel:
    """The blocks of one hazard, which has this many `strata`, and may have `related` rows."""

    blocks: Blocks
    outcome: Outcome
    strata: int
    related: bool

    @property
    def nbytes(self) -> int:
        """Roughly the memory of the blocks and of a working set's copy."""
        return 2 * self.blocks.nbytes

    def problem(self, fold: Folds | None) -> "HazardProblem | None":
        """The likelihood of all rows or of a `fold`'s, unless their Fine-Gray weights fail."""
        weights = weigh(risk_sets(self.blocks, self.outcome), fold)
        return HazardProblem(weights, self.strata, self.related) if weights.sound.all() else None


class HazardProblem:
    """A partial likelihood under one set of weights, with its columns' exact means and scales."""

    def __init__(self, weights: Weights, strata: int = 1, related: bool = False) -> None:
        self.weights, self.strata, blocks = weights, strata, weights.sets.blocks
        self.x, self._stretches = blocks.x, dict[int, Stretches]()
        sums, first, second = blocks.records.sum(
            _moments, weights.case, blocks.x, weights.sets.outcome.cause
        )
        rows, total, squares, event_squares, sparse = sums
        self.n = total if blocks.frequency else rows
        self.mean = first / total
        variance = second / total - self.mean**2
        self.sd = np.where(variance > 1e-12 * second / total, np.sqrt(np.abs(variance)), 0.0)
        events, sampled = weights.event_totals, not blocks.frequency
        self.totals = WeightTotals(
            total,
            total / self.n,
            events,
            event_squares / events if sampled and events.all() else np.ones(1),
            design_based=related or (sampled and unequal(rows, total, squares)),
            partial=True,
            sparse=sparse > 0,
        )

    @cached_property
    def null(self) -> Scan:
        """The likelihood with all coefficients at 0."""
        return evaluate(self.weights, self.x, np.zeros((1, 1)), loglik=True)

    @cached_property
    def _everyone(self) -> Weights:
        return weigh(self.weights.sets)

    def scaling(self, factor: Floats, standardize: bool) -> Scaling:
        """How the solver is to scale the columns."""
        return self.totals.scaling(self.sd, factor, standardize)

    def origin(self) -> Floats:
        """All coefficients at 0."""
        return np.zeros(self.sd.size)

    def runaways(self, solution: Solution, columns: Integers) -> Flags:
        """The infinite coefficients."""
        return runaways(solution)

    def measures(self, point: Point, grid: int) -> dict[str, Floats]:
        """`loglik`, and the `baseline` summed over stretches, so that `grid` of them fit."""
        if grid not in self._stretches:
            shape = baseline_of(self.null, self.strata)
            self._stretches[grid] = Stretches(self.weights.sets, shape, shape.stretches(grid))
        baseline = self._stretches[grid].sums(point.evaluation.scan.hazards)[0]
        return {"loglik": np.array([point.loglik]), "baseline": baseline}

    def held_out(self, point: Point) -> Floats:
        """The log-likelihood of all rows, less that of the training rows."""
        whole = evaluate(self._everyone, point.evaluation.x, point.coef[:, None], loglik=True)
        return np.array([whole.loglik - point.loglik])

    def sandwich(self, point: Point, columns: Integers) -> tuple[Floats, Floats]:
        """The information and the meat, for which only these `columns` become dense."""
        here = Evaluation(point.evaluation.scan, self.restricted(columns).x)
        return here.curvature.information, score_products(Periodwise.whole(here))

    def restricted(self, columns: Integers) -> Objective:
        """The objective on a compact copy of `columns`."""
        whole = columns.size == self.mean.size
        return Objective(
            self.weights, self.x if whole else self.weights.sets.blocks.columns(columns).x
        )

    def score(self, point: Point) -> Floats:
        """The score of all columns."""
        return point.evaluation.scan.score(self.x)[:, 0]

    def diagonal(self, point: Point, columns: Integers) -> Floats:
        """Σ w·(x - mean)², with w = m - r²·Σ weight(t)²·dΛ/S0."""
        scan = point.evaluation.scan
        block, blocks = blocks_of(scan), scan.sets.blocks
        carry = blocks.carries(list(block.then(_squared_totals).stream()))
        weight = block.then(_diagonal, scan.residuals(observed=False), carry, blocks.frequency)
        return Deferred(_weighted_squares, weight, point.evaluation.x, self.mean[columns]).sum()


def _moments(
    records: Records, case: Floats, x: DesignBlock, cause: int
) -> tuple[Floats, Floats, Floats]:
    weight = case[:, 0] * (records.kind == EXIT)
    events = weight[records.cause == cause]
    sums = np.count_nonzero(weight), weight.sum(), weight @ weight, events @ events
    return (
        np.array([*sums, isinstance(x, SparseBlock)]),
        x.transposed_times(weight[:, None])[:, 0],
        x.squares(weight),
    )


def _squared(block: BlockScan) -> tuple[CensoringCurve, Floats, Floats | None]:
    hazard, curve = (
        block.hazard,
        CensoringCurve(block.curve.survival**2, block.curve.inverse_survival**2),
    )
    jump = block.events.weight * hazard.inverse_s0**2
    if hazard.efron is None:
        return curve, jump, None
    return (
        curve,
        jump * hazard.efron.over_e2,
        jump * (2 * hazard.efron.f_over_e2 - hazard.efron.f2_over_e2),
    )


def _squared_totals(block: BlockScan) -> Floats:
    curve, jump, _ = _squared(block)
    return jump_totals(block.layout, curve, jump)


def _diagonal(block: BlockScan, slopes: Floats, carry: Floats, frequency: bool) -> Floats:
    curve, jump, spared = _squared(block)
    squares = block.rates.value**2
    if frequency:  # Each copy of a row has a linear predictor of its own.
        squares = np.divide(squares, block.case, where=block.case > 0, out=squares)
    cumulative = met(block.layout, curve, jump, spared, carry)
    return (
        kernels.residuals(
            block.layout, curve.inverse_survival, squares, cumulative, np.empty((0, 0))
        )
        - slopes
    )[:, 0]


def _weighted_squares(weight: Floats, x: DesignBlock, mean: Floats) -> Floats:
    return (
        x.squares(weight)
        - 2 * mean * x.transposed_times(weight[:, None])[:, 0]
        + mean**2 * weight.sum()
    )
