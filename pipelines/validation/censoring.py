"""Censoring weights, and what estimating them adds to a variance (docs/methods/scores.md)."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.nonparametric.tally import tally_rows

UNKNOWN, CASE, COMPETING = range(3)


class Horizon(NamedTuple):
    """A time to score at, the number of censoring times up to it, and G there."""

    time: float
    step: int
    survival: float


class Observed(NamedTuple):
    """A partition's rows. A row's step is the number of censoring times before its own time."""

    time: Floats
    status: Integers
    step: Integers
    inverse: Floats  # 1/G(T−)
    weight: Floats | None

    def at(self, horizon: Horizon) -> tuple[Integers, Integers, Floats]:
        """Each row's status and step, had follow-up ended at `horizon`, and its W (equation 1)."""
        past = self.time > horizon.time
        inverse = np.where(past, 1 / horizon.survival, self.inverse * (self.status != UNKNOWN))
        return self.status * ~past, np.minimum(self.step, horizon.step), inverse

    def weights(self) -> Floats:
        """The case weights."""
        return np.ones(self.time.size) if self.weight is None else self.weight


class Censoring(NamedTuple):
    """The Kaplan-Meier curve G of censoring, at its jumps. Tied failures leave first."""

    time: Floats
    survival: Floats  # by step: before each jump, and then after the last
    censored: Floats
    squares: Floats  # how much the censored rows count in a variance
    remaining: Floats

    @classmethod
    def of(cls, rows: Rows) -> "Censoring":
        """G of a cohort."""
        table = tally_rows(rows, Grouping.fit([], rows))
        jumps = table.exits[:, 0] > 0
        censored, remaining = table.exits[jumps, 0], table.remaining()[jumps]
        survival = np.append(1.0, np.cumprod(remaining / (remaining + censored)))
        return cls(table.time[jumps], survival, censored, table.squares[jumps, 0], remaining)

    def horizon(self, time: float) -> Horizon:
        """G at `time`."""
        step = int(np.searchsorted(self.time, time, "right"))
        return Horizon(time, step, self.survival[step])

    def outcomes(self, partition: Partition, cause: int) -> Observed:
        """The rows of `partition`, of which those that fail from `cause` are the cases."""
        status = np.select(
            [partition.cause == 0, partition.cause == cause], [UNKNOWN, CASE], COMPETING
        )
        step = np.searchsorted(self.time, partition.time).astype(np.int32)
        inverse = 1 / self.survival[step]
        return Observed(partition.time, status.astype(np.int8), step, inverse, partition.weight)

    def added_covariance(self, totals: Floats, cross: Floats, known: Floats) -> Floats:
        """What G adds to the covariance of some weighted totals (equation 4).

        The arguments are sums by step, up to the horizon's, over the rows of known status: of
        v·W·h, of v²·W·h, and of v².
        """
        jumps = slice(len(totals) - 1)
        censored, remaining = self.censored[jumps, None], self.remaining[jumps, None]
        slope = np.cumsum(totals[:0:-1], axis=0)[::-1] / remaining
        compensator = np.cumsum(slope * (censored / (censored + remaining)), axis=0)
        lost = slope - compensator
        mixed = cross[1:].T @ compensator
        return (
            (compensator.T * known[1:]) @ compensator
            + (lost.T * self.squares[jumps]) @ lost
            - (mixed + mixed.T)
        )
