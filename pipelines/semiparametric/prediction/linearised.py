"""The delta method: a fit's influence functions, carried through to what it predicts."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import take_columns
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import report
from riskset.pipelines.inference.intervals import Request, band_critical
from riskset.pipelines.inference.units import Influence, gram, sum_over_units
from riskset.pipelines.semiparametric.baseline import jump_index
from riskset.pipelines.semiparametric.influence import baseline_influence, score_influence
from riskset.pipelines.semiparametric.periodwise import Periodwise
from riskset.pipelines.semiparametric.prediction.factored import factored_moments
from riskset.pipelines.semiparametric.prediction.model import (
    Factors,
    Gradient,
    JumpCovariances,
    Points,
    RiskModel,
)
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.solvers.newton import inverse

# Bounds on a pass, in values: in one block, in one table of jumps, and in an exchange of all units.
_BLOCK_VALUES, _TABLE_VALUES, _EXCHANGE_VALUES = 2**21, 2**23, 2**25


class Linearised:
    """A risk model beside the evaluation of each of its causes on the cohort."""

    def __init__(self, model: RiskModel, causes: Sequence[Periodwise]) -> None:
        self.model, self.causes = model, causes
        self.evaluations = [causes[piece.cause].windows[piece.window] for piece in model.pieces]
        self.blocks = [here.scan.sets.blocks for here in self.evaluations]
        # Each record is then a unit of its own, in the same place for every cause.
        self.independent = all(
            each.records is self.blocks[0].records and not each.grouped for each in self.blocks
        )

    def of(self, model: RiskModel) -> "Linearised":
        """Other quantities of the same hazards, which share what has been computed."""
        other = self if model is self.model else copy(self)
        other.model = model
        return other

    @cached_property
    def on_coefficients(self) -> list[Parts[Floats]]:
        """By cause, the influence on its coefficients."""
        return [
            score_influence(here).then(np.matmul, inverse(here.curvature.information).T).keep()
            for here in self.causes
        ]

    @cached_property
    def coef_influence(self) -> list[Parts[Floats] | Deferred[Floats]]:
        """The same by piece."""
        found: list[Parts[Floats] | Deferred[Floats]] = []
        for k, w, *_ in self.model.pieces:
            whole, places = self.on_coefficients[k], self.causes[k].places
            found.append(whole if len(places) == 1 else Deferred(take_columns, whole, places[w]))
        return found

    @cached_property
    def _jumps(self) -> list[list[Integers]]:
        pairs = zip(self.evaluations, self.model.pieces, strict=True)
        return [jump_index(here.scan.sets, piece.baseline).gather() for here, piece in pairs]

    @cached_property
    def columns(self) -> int:
        """How many estimates one pass should carry."""
        blocks, jumps = self.blocks[0], max(c.baseline.time.size for c in self.model.causes)
        most = min(_BLOCK_VALUES // max(blocks.sizes), _TABLE_VALUES // jumps)
        if not self.independent:
            most = min(most, _EXCHANGE_VALUES // sum(blocks.sizes))
        return max(most, 8)

    def influences(
        self, weights: Sequence[Floats | None], direct: Floats | None = None
    ) -> tuple[list[Influence], Floats]:
        """The influence on Σ weights·dΛ, in pieces to be added, and its slope in the coefficients.

        With `direct` (estimate, coefficient), it is the whole influence on an estimate with that
        slope of its own. Without, the coefficients' influence is set beside it in further columns.
        """
        size = next(table[0].size for table in weights if table is not None)
        slope = np.zeros((size, self.model.width))
        columns = size + (self.model.width if direct is None else 0)
        pieces: dict[int, Influence] = {}
        for k, (here, table) in enumerate(zip(self.evaluations, weights, strict=True)):
            blocks, own = self.blocks[k], self.model.coefficients(k)
            # Causes on the same blocks add to one array.
            _, values = pieces.get(
                id(blocks.records), (blocks, Deferred(_zeros, blocks.records, columns))
            )
            if table is not None:
                rows = _rows_of(table.reshape(len(table), size), self._jumps[k])
                values, slope[:, own] = baseline_influence(here, rows, values)
            if direct is None:
                values = values.then(_beside, self.coef_influence[k], size + own.start)
            else:
                values = values.then(_through, self.coef_influence[k], (slope + direct)[:, own])
            pieces[id(blocks.records)] = blocks, values
        return list(pieces.values()), slope

    def covariance(self, gradient: Gradient, joint: bool) -> Floats:
        """Of each curve: (curve, time, time) if `joint`, else the variances (curve, time)."""
        times = gradient.scale.shape[1]
        within, across, coef_cov, slope = self._moments(gradient, times if joint else 0)
        shape = (len(slope) // times, times, self.model.width)
        total = gradient.direct + slope.reshape(shape)[gradient.group]
        # Var(b + gβ) = Var(b) + g·(Cov(β, b) + Var(β)g/2) and its transpose.
        half = across.reshape(shape)[gradient.group] + total @ coef_cov / 2
        if not joint:
            variance = within.reshape(shape[:2])[gradient.group] + 2 * (total * half).sum(axis=2)
            return gradient.scale**2 * variance
        mixed = total @ half.transpose(0, 2, 1)
        covariance = within[gradient.group] + mixed + mixed.transpose(0, 2, 1)
        return gradient.scale[:, :, None] * covariance * gradient.scale[:, None]

    def _moments(self, gradient: Gradient, joint_times: int) -> JumpCovariances:
        weights = gradient.weights
        if isinstance(weights, Factors) and self.independent and not joint_times:
            pairs = zip(weights.factors, self._jumps, strict=True)
            tables = [_rows_of(table.reshape(len(table), -1), jumps) for table, jumps in pairs]
            return factored_moments(self.evaluations, self.coef_influence, tables, weights)
        pieces, slope = self.influences(gradient.tables(self.model.pieces))
        within, across, coef_cov = sum_over_units(
            pieces, partial(_products, len(slope), joint_times)
        )
        return JumpCovariances(within, across, coef_cov, slope)

    def spread(
        self, points: Points, times: Floats, request: Request, quantities: int
    ) -> tuple[Floats, Floats | None]:
        """The variance (profile, quantity, time), and each curve's critical value for a band."""
        variance = np.empty((len(points.stratum), quantities, times.size))
        critical = None if request.band is None else np.empty(variance.shape[:2])
        observed = self.model.observed(points, times) | request.extrapolate
        stretches = 1 if request.band is not None else -(-times.size // self.columns)
        done, factored = 0, self.independent and request.band is None
        for cut in np.array_split(np.arange(times.size), stretches):
            groups = max(1, self.columns // cut.size)
            for gradient in self.model.gradients(
                points, times[cut], groups, self.columns if factored else groups
            ):
                report("Standard errors", done, variance.size)
                done += gradient.scale.size
                curves = gradient.profile, gradient.quantity
                found = self.covariance(gradient, joint=critical is not None)
                if critical is not None:
                    covered = request.band & observed[gradient.profile]
                    critical[curves] = band_critical(
                        found * covered[:, None] * covered[..., None], request
                    )
                    found = np.diagonal(found, axis1=1, axis2=2)
                variance[(*(index[:, None] for index in curves), cut)] = found
        return variance, critical


def _rows_of(table: Floats, jumps: list[Integers]) -> Deferred[Floats]:
    """Each block's rows of `table`. A block is sent only the stretch that it reads."""
    stretches = Parts(table[index[0] : index[-1] + 1] for index in jumps)
    return Deferred(_take_rows, stretches, Parts(index - index[0] for index in jumps))


def _take_rows(table: Floats, index: Integers) -> Floats:
    return table[index]


def _zeros(records: Records, columns: int) -> Floats:
    return np.zeros((records.time.size, columns))


def _beside(values: Floats, coef: Floats, first: int) -> Floats:
    values[:, first : first + coef.shape[1]] = coef
    return values


def _through(values: Floats, coef: Floats, slope: Floats) -> Floats:
    values += coef @ slope.T
    return values


def _products(size: int, times: int, values: Floats) -> tuple[Any, ...]:
    held, coef = values[:, :size], values[:, size:]
    if not times:
        within = np.einsum("ik,ik->k", held, held)
    else:
        within = np.stack([gram(held[:, first : first + times]) for first in range(0, size, times)])
    return within, np.dot(held.T, coef), gram(coef)
