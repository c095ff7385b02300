"""Unsorted row blocks for the parametric models, and their likelihoods.

Every family is a function of z = x·coef + shape · log t + offset, so log time is a block's last
column and the shape its last coefficient. Equation numbers refer to docs/methods/parametric.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskset.kernels.families import log_terms, weibull_cumhaz
from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.memory import check_blocks, record_bytes
from riskset.pipelines.execution.parts import Parts, itself
from riskset.pipelines.inference.redundancy import Redundancy, redundancy
from riskset.pipelines.solvers.newton import Point

# The numbers in a tile of rows, which should stay in the cache between two matrix products.
_TILE = 2**15


class FollowUpBlock(NamedTuple):
    """Roughly centred rows: the intercept, the terms, and log time.

    A row that enters late has a twin, censored at entry and with the opposite weight, which takes
    back the hazard before entry. The twins come last, and `late` lists the rows that have one.
    """

    x: Floats
    offset: Floats
    weight: Floats
    cause: Integers
    late: Integers

    def tiles(self, width: int) -> list[slice]:
        """Stretches of rows that fit the cache, at `width` numbers a row."""
        size = max(64, _TILE // width)
        return [slice(start, start + size) for start in range(0, len(self.x), size)]


class _Totals(NamedTuple):
    gram: Floats
    offset: float
    event_sums: Floats
    event_log_time: Floats
    zeros: int
    nbytes: int
    ranges: list[Floats]
    first_entry: list[float]


@dataclass
class Designs:
    """The blocks of an analysis. Coefficients are those of the standardised columns.

    Attributes:
        mean: Of each column on the user's scale, with 0 for the intercept.
        spread: Each column's standard deviation, with 1 for the intercept and for log time.
            For a prior, that of a column with two values is at least 0.4 of their distance.
        basis: Takes standardised coefficients to those of the blocks' columns.
        covariance: Of the standardised columns.
        events: By cause, the weighted sums of the standardised columns over its events.
        event_log_time: By cause, the weighted sum of log t over its events.
        encoder: Of the terms, less those that are `redundant`.
        first_entry: When follow-up begins.
    """

    blocks: Parts[FollowUpBlock]
    nbytes: int
    mean_weight: float
    mean: Floats
    spread: Floats
    mean_offset: float
    basis: Floats
    covariance: Floats
    events: Floats
    event_log_time: Floats
    encoder: Encoder
    first_entry: float
    redundant: Redundancy | None = None

    @classmethod
    def of(cls, rows: Rows, encoder: Encoder, *, accelerated: bool, penalised: bool) -> "Designs":
        """Encode `rows`. An offset adds to log time if `accelerated`, else to the log rate.

        The latter is the Bayesian model, whose terms are scaled for their prior.
        """
        if not rows.causes:
            raise DataError(f"Every row of `{rows.cohort.status}` is censored: there is no event.")
        centre = np.append(encoder.centre, np.log(rows.max_time or 1.0))
        records = rows.n_records
        check_blocks(record_bytes(records, 8 * centre.size), f"Encoding {rows.n_rows:,} rows")
        built = rows.map(_block, encoder, centre, accelerated, len(rows.causes))
        totals = built.pick(1).sum(itself)
        rows.release()
        if totals.zeros:
            raise DataError(
                f"`{rows.cohort.time}` is 0 in {totals.zeros:,} of the rows, and this model works "
                "in log time. Give those rows a small positive time, such as half the unit of "
                "measurement, or leave them out with "
                f"filters=[({rows.cohort.time!r}, '>', 0)]."
            )
        moments = totals.gram / totals.gram[0, 0]
        covariance = moments - np.outer(moments[0], moments[0])
        terms = slice(1, -1)
        # A prior can tell collinear terms apart, but a constant one has no scale to put it on.
        checked = np.diag(np.diagonal(covariance)) if penalised else covariance
        # Centred on their exact means, the terms owe nothing to the intercept.
        plain = encoder.keeping(range(1, len(encoder.terms)))
        plain.centre = plain.centre + moments[0, terms]
        if found := redundancy(plain, checked[terms, terms], np.diagonal(moments)[terms], 1.0):
            encoder = encoder.keeping([0, *found.kept + 1])
            designs = cls.of(rows, encoder, accelerated=accelerated, penalised=penalised)
            return replace(designs, redundant=found)
        spread = np.sqrt(np.diagonal(covariance)[terms])
        if not accelerated:
            spread = _prior_spread(spread, moments[0, terms], np.vstack(totals.ranges)[:, terms])
        spread = np.r_[1.0, spread, 1.0]
        shift = np.append(0.0, moments[0, 1:])
        basis = np.diag(1 / spread)
        basis[0] -= shift / spread
        return cls(
            built.pick(0),
            totals.nbytes,
            totals.gram[0, 0] / rows.n_rows,
            centre + shift,
            spread,
            totals.offset / totals.gram[0, 0],
            basis,
            covariance / np.outer(spread, spread),
            totals.event_sums @ basis,
            totals.event_log_time,
            encoder,
            min(totals.first_entry),
        )

    def without_terms(self) -> "Designs":
        """The same rows with only the intercept and log time."""
        ends = [0, -1]
        return replace(
            self,
            blocks=self.blocks.map(_without_terms),
            mean=self.mean[ends],
            spread=self.spread[ends],
            basis=self.basis[np.ix_(ends, ends)],
            covariance=self.covariance[np.ix_(ends, ends)],
            events=self.events[:, ends],
        )

    def on_blocks(self, coef: Floats) -> Floats:
        """Standardised coefficients (…, column) as those of the blocks' columns."""
        moved = coef @ self.basis.T
        moved[..., 0] -= self.mean_offset
        return moved

    def likelihood(self, family: int, k: int, coef: Floats) -> Point:
        """The log-likelihood of cause `k`, counted from 0, with its derivatives (equation 8)."""
        shape, events = coef[-1], self.events[k, 0]
        if not shape > 0:
            return Point(coef, -np.inf, np.full(coef.size, np.nan), lambda: np.eye(coef.size))
        moved = self.on_blocks(coef)
        with np.errstate(invalid="ignore", over="ignore"):
            value, score, matrix = self.blocks.sum(_derivatives, family, k + 1, moved)
            score, matrix = score @ self.basis, self.basis.T @ matrix @ self.basis
        score[-1] += events / shape
        matrix[-1, -1] += events / shape**2
        loglik = value + events * np.log(shape) - self.event_log_time[k]
        return Point(coef, loglik, score, lambda: matrix)

    def start(self, shape: float, k: int) -> Floats:
        """Coefficients with no effects, under which a Weibull expects cause `k`'s events."""
        coef = np.append(np.zeros(self.mean.size - 1), shape)
        expected = self.blocks.sum(_expected_events, self.on_blocks(coef[None]), 1)[0, 0]
        coef[0] = np.log(self.events[k, 0] / expected) if 0 < expected < np.inf else 0.0
        return coef

    def first_shape(self) -> float:
        """A shape that suits the spread of the times."""
        return 1 / np.sqrt(max(self.covariance[-1, -1], 1e-6))

    def score_products(self, families: list[int], coef: Floats) -> Floats:
        """Σ v² s sᵀ over the rows, where s is a row's score for all the causes, end to end."""
        products = self.blocks.sum(_score_products, families, self.on_blocks(coef))
        basis = np.kron(np.eye(len(families)), self.basis)
        return basis.T @ products @ basis

    def weibull_loglik(self, k: int, coef: Floats, slopes: bool) -> tuple[Floats, Floats | None]:
        """Equation 11 for every row of `coef`, in one pass, and its gradient if `slopes`."""
        events = self.events[k]
        sums = self.blocks.sum(_expected_events, self.on_blocks(coef), None if slopes else 1)
        loglik = coef @ events + events[0] * np.log(coef[:, -1]) - sums[:, 0]
        if not slopes:
            return loglik, None
        gradient = events - sums @ self.basis
        gradient[:, -1] += events[0] / coef[:, -1]
        return loglik, gradient


def earliest_entry(partition: Partition) -> float:
    """When a partition's follow-up begins."""
    return 0.0 if partition.entry is None else float(partition.entry.min(initial=np.inf))


def _prior_spread(sd: Floats, mean: Floats, ranges: Floats) -> Floats:
    """A rare indicator counts as one in five, or its prior would widen with its rarity."""
    low, high = ranges.min(axis=0), ranges.max(axis=0)
    # Only a column with two values has the largest variance that its range and mean allow.
    two_values = np.isclose(sd**2, (mean - low) * (high - mean), rtol=1e-6, atol=0)
    return np.where(two_values, np.maximum(sd, 0.4 * (high - low)), sd)


def _block(
    partition: Partition, encoder: Encoder, centre: Floats, accelerated: bool, causes: int
) -> tuple[FollowUpBlock, _Totals]:
    n = partition.time.size
    design = encoder.encode(partition.columns, n)
    late = np.flatnonzero([] if partition.entry is None else partition.entry > 0)
    weight = np.ones(n) if partition.weight is None else partition.weight
    offset = np.zeros(n) if design.offset is None else design.offset
    log_time = np.log(np.where(partition.time > 0, partition.time, 1.0))
    x = np.empty((n + late.size, centre.size), order="F")
    np.subtract(design.x, centre[:-1], out=x[:n, :-1])
    x[n:], x[:n, -1] = x[late], log_time
    if partition.entry is not None:
        x[n:, -1] = np.log(partition.entry[late])
    offset = np.append(offset, offset[late])
    x[:, -1] -= centre[-1] + accelerated * offset
    offset *= not accelerated
    cause = np.append(partition.cause, np.zeros(late.size, partition.cause.dtype))
    events = (partition.cause == np.arange(1, causes + 1)[:, None]) * weight
    totals = _Totals(
        x[:n].T @ (x[:n] if partition.weight is None else x[:n] * weight[:, None]),
        float(weight @ offset[:n]),
        events @ x[:n],
        events @ log_time,
        int(np.count_nonzero(partition.time == 0)),
        x.nbytes + 3 * offset.nbytes,
        [x.min(axis=0), x.max(axis=0)] if n and not accelerated else [],
        [earliest_entry(partition)],
    )
    return FollowUpBlock(x, offset, np.append(weight, -weight[late]), cause, late), totals


def _without_terms(block: FollowUpBlock) -> FollowUpBlock:
    return block._replace(x=np.asfortranarray(block.x[:, [0, -1]]))


def _row_terms(block: FollowUpBlock, rows: slice, family: int, cause: int, coef: Floats) -> Floats:
    z = block.x[rows] @ coef + block.offset[rows]
    return log_terms(family, z, (block.cause[rows] == cause) * 1.0) * block.weight[rows]


def _derivatives(
    block: FollowUpBlock, family: int, cause: int, coef: Floats
) -> tuple[float, Floats, Floats]:
    loglik, score, information = 0.0, np.zeros(coef.size), np.zeros((coef.size, coef.size))
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in block.tiles(min(coef.size, 16)):
            x = block.x[rows]
            value, slope, curvature = _row_terms(block, rows, family, cause, coef)
            loglik += value.sum()
            score += np.dot(slope, x)
            information += np.dot(x.T * curvature, x)
    return loglik, score, information


def _score_products(block: FollowUpBlock, families: list[int], coef: Floats) -> Floats:
    n = len(block.x) - block.late.size
    by_cause = []
    for k, family in enumerate(families):
        scores = block.x * _row_terms(block, slice(None), family, k + 1, coef[k])[1][:, None]
        scores[:, -1] += (block.cause == k + 1) * block.weight / coef[k, -1]
        scores[block.late] += scores[n:]
        by_cause.append(scores[:n])
    return np.block([[left.T @ right for right in by_cause] for left in by_cause])


def _expected_events(block: FollowUpBlock, coef: Floats, columns: int | None) -> Floats:
    """Σ v H x under each row of `coef`, for the first `columns` of x."""
    sums = np.zeros((len(coef), columns or coef.shape[1]))
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in block.tiles(len(coef) + coef.shape[1]):
            x = block.x[rows]
            cumhaz = coef @ x.T
            weibull_cumhaz(cumhaz, block.offset[rows], block.weight[rows])
            sums += cumhaz @ x[:, :columns]
    return sums
