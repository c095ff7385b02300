"""The moments as blocks, and their multinomial likelihood as a problem for the solvers.

Coefficients are one vector, a cause after another, and belong to the centred columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.case_base import multinomial
from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.case_base.series import OFFSET, Moments, moment_keys
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.design.blocks import DenseBlock
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.memory import has_room, record_bytes
from riskset.pipelines.execution.parts import Parts, itself
from riskset.pipelines.execution.progress import report
from riskset.pipelines.inference.folds import Folds
from riskset.pipelines.inference.units import gram, sum_over_keys
from riskset.pipelines.solvers.newton import Point

_NO_TERMS = np.zeros(0, np.int64)


class MomentBlock(NamedTuple):
    """Moments. `x` is (term, moment), less the encoder's centre. `unit` keys cluster or subject."""

    x: Floats
    offset: Floats
    weight: Floats
    cause: Integers
    unit: Keys
    fold: Integers | None


Lazy = MomentBlock | Callable[[], MomentBlock]


def loaded(block: Lazy) -> MomentBlock:
    """A block that was kept, or one made now."""
    return block if isinstance(block, MomentBlock) else block()


def by_cause(matrix: Any, causes: int) -> Floats:
    """A `matrix` on one cause's coefficients, repeated along the diagonal for all of them."""
    return np.asarray(np.kron(np.eye(causes), matrix), float)


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of all the moments, or of all but those of fold `left_out`.

    Attributes:
        start: (cause, term): constant hazards that give the observed number of events.
        n: The number of moments.
        kept: Whether the blocks are held, instead of made again for every pass.
        digest: Equal for the same moments, in any order.
    """

    blocks: Parts[Lazy]
    start: Floats
    n: float
    nbytes: int
    kept: bool
    digest: str
    left_out: int | None = None

    @classmethod
    def of(cls, moments: Moments, encoder: Encoder, folds: Folds | None = None) -> "Likelihood":
        """Encode `moments`. Sampling weights are scaled to average 1 over the events."""
        report("Encoding moments")
        rows, width = moments.rows, len(encoder.terms)
        scale = 1.0 if rows.frequency else moments.extent.mean_event_weight
        nbytes = record_bytes(rows.n_rows, 8 * width)
        build = partial(_block, encoder=encoder, offset=moments.offset, scale=scale, folds=folds)
        keep = has_room(nbytes)
        built = Parts(rows.loaders).map(_prepare, build, len(rows.causes), keep)
        totals, digest = built.pick(1).sum(itself)
        start = np.zeros((len(rows.causes), width))
        start[:, 0] = np.log(totals[1:] / totals[0])
        return cls(built.pick(0), start, rows.n, nbytes, keep, f"{digest % 2**64:016x}")

    def without(self, fold: int | None) -> "Likelihood":
        """The likelihood of the other folds."""
        return replace(self, left_out=fold)

    def thinned(self, step: int) -> "Likelihood":
        """Every `step`-th moment, standing for them all."""
        return replace(self, blocks=self.blocks.map(_thinned, step))

    def restricted(self, columns: Integers) -> Callable[[Floats], Point]:
        """The objective in these `columns` alone. A point's evaluation is all the coefficients."""
        cause, term = np.divmod(columns, self.start.shape[1])
        terms, among = np.unique(term, return_inverse=True)
        own = cause * terms.size + among

        def objective(values: Floats) -> Point:
            coef = np.zeros(self.start.shape)
            coef[cause, term] = values
            loglik, score = self.blocks.sum(_value, coef, self.left_out, terms)

            def information() -> Floats:
                return self.blocks.sum(_information, coef, self.left_out, terms)[np.ix_(own, own)]

            return Point(values, loglik, score.ravel()[own], information, coef)

        return objective

    def score(self, point: Point) -> Floats:
        """The score of all columns."""
        terms = np.arange(self.start.shape[1])
        return self.blocks.sum(_value, point.evaluation, self.left_out, terms)[1].ravel()

    def diagonal(self, point: Point, columns: Integers) -> Floats:
        """Σ w·(x - mean)², with w = p·(1 - p)."""
        mean = self.spread()[1]
        return self.blocks.sum(_diagonal, point.evaluation, self.left_out, mean).ravel()[columns]

    def loglik(self, coef: Floats) -> float:
        """The log-likelihood alone."""
        return self.blocks.sum(_value, coef, self.left_out, _NO_TERMS)[0]

    def spread(self) -> tuple[Floats, Floats, Floats]:
        """The weight of the base series and each cause, and the columns' means and deviations."""
        weights, first, second = self.blocks.sum(_moments, self.left_out, len(self.start))
        mean, square = first / weights.sum(), second / weights.sum()
        variance = square - mean**2
        return weights, mean, np.where(variance > 1e-12 * square, np.sqrt(np.abs(variance)), 0.0)

    def score_products(self, coef: Floats, scattered: bool) -> tuple[Floats, int]:
        """Σ s·sᵀ over the units, and their number. `scattered` units may span several blocks."""
        targets = -(-len(self.blocks) // 8) if scattered else 0
        return sum_over_keys([Deferred(_scores, self.blocks, coef)], _products, targets)


def _block(
    partition: Partition, encoder: Encoder, offset: float | None, scale: float, folds: Folds | None
) -> MomentBlock:
    n = partition.time.size
    design = encoder.encode(partition.columns, n)
    x = np.ascontiguousarray(design.x.T)
    x -= encoder.centre[:, None]
    shift = np.zeros(n) if design.offset is None else design.offset
    unit = partition.subject if partition.cluster is None else partition.cluster
    return MomentBlock(
        x,
        shift + (np.asarray(partition.columns[OFFSET]) if offset is None else offset),
        np.ones(n) if partition.weight is None else partition.weight / scale,
        partition.cause,
        unit,
        None if folds is None else folds.of(unit).astype(np.int32),
    )


def _made(load: Callable[[], Partition], build: Callable[[Partition], MomentBlock]) -> MomentBlock:
    return build(load())


def _prepare(
    load: Callable[[], Partition],
    build: Callable[[Partition], MomentBlock],
    causes: int,
    keep: bool,
) -> tuple[Lazy, tuple[Floats, int]]:
    """A block, its person-time and events, and its share of the digest."""
    partition = load()
    block = build(partition)
    amount = block.weight * np.where(block.cause == 0, np.exp(block.offset), 1.0)
    keys = moment_keys(partition) ^ block.weight.astype(np.float32).view(np.uint32)
    totals = np.bincount(block.cause, amount, causes + 1).astype(float)
    return block if keep else partial(_made, load, build), (totals, int(mixed(keys).sum()))


def _thinned(lazy: Lazy, step: int) -> MomentBlock:
    block = loaded(lazy)
    arrays: Any = block[:5]
    x, offset, weight, cause, unit = (np.ascontiguousarray(each[..., ::step]) for each in arrays)
    return MomentBlock(x, offset, weight * step, cause, unit, None)


def _weights(block: MomentBlock, left_out: int | None) -> Floats:
    return block.weight if left_out is None else block.weight * (block.fold != left_out)


def _value(lazy: Lazy, coef: Floats, left_out: int | None, terms: Integers) -> tuple[float, Floats]:
    block = loaded(lazy)
    weight = _weights(block, left_out)
    return multinomial(block.x, coef, block.offset, weight, block.cause, terms)[:2]


def _probabilities(block: MomentBlock, coef: Floats) -> Floats:
    return multinomial(block.x, coef, block.offset, block.weight, block.cause, _NO_TERMS)[2]


def _information(lazy: Lazy, coef: Floats, left_out: int | None, terms: Integers) -> Floats:
    """Equation 3, for every cause's `terms`."""
    block = loaded(lazy)
    p, weight = _probabilities(block, coef), _weights(block, left_out)
    x = (block.x if terms.size == len(block.x) else block.x[terms]).T
    matrix = np.empty((len(p), terms.size, len(p), terms.size))
    for k, j in combinations_with_replacement(range(len(p)), 2):
        block_gram = DenseBlock(x).gram(weight * p[k] * (1 - p[k] if j == k else p[j]))
        matrix[k, :, j] = matrix[j, :, k] = block_gram if j == k else -block_gram
    return matrix.reshape(len(p) * terms.size, -1)


def _diagonal(lazy: Lazy, coef: Floats, left_out: int | None, mean: Floats) -> Floats:
    block = loaded(lazy)
    p = _probabilities(block, coef)
    return (_weights(block, left_out) * p * (1 - p)) @ (block.x.T - mean) ** 2


def _moments(lazy: Lazy, left_out: int | None, causes: int) -> tuple[Floats, Floats, Floats]:
    block = loaded(lazy)
    weight = _weights(block, left_out)
    by_series = np.bincount(block.cause, weight, causes + 1).astype(float)
    return by_series, block.x @ weight, block.x**2 @ weight


def _scores(lazy: Lazy, coef: Floats) -> tuple[Keys, Floats]:
    block = loaded(lazy)
    observed = block.cause == np.arange(1, len(coef) + 1)[:, None]
    residual = block.weight * (observed - _probabilities(block, coef))
    return block.unit, np.hstack([block.x.T * each[:, None] for each in residual])


def _products(scores: Floats) -> tuple[Floats, int]:
    return gram(scores), len(scores)
