"""Replicates and folds as vectors of counts, keyed by the seed and by each record's unit."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.hashing import streams, uniforms
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.kernels.resampling import poisson_counts
from riskset.pipelines.errors import OptionError
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.records import Records

RESAMPLINGS = ("poisson", "multinomial")
# With fewer units than this to a fold, chance would make the folds uneven, or leave one empty.
UNITS_PER_FOLD = 20


class Replicates(NamedTuple):
    """The counts of a batch of replicates, as `weigh` takes them.

    A multinomial draw of n from n is a Poisson draw at a `rate` just under 1, topped up to n by
    `extra` draws with replacement. That is exact, and lets each block find its own counts.
    """

    streams: Keys
    rate: float
    extra: list[Keys]
    repeated: bool  # a weight stands for that many independent rows

    def counts(self, records: Records) -> Floats:
        """Each record's count, as a multiple of its weight."""
        units, copies = records.units(), _copies(records, self.repeated)
        counts = poisson_counts(units, copies, self.streams, self.rate)
        if self.extra:
            order = np.argsort(units)
            ranked = units[order]
            for b, drawn in enumerate(self.extra):
                changes = np.bincount(np.searchsorted(ranked, drawn), minlength=units.size + 1)
                changes -= np.bincount(
                    np.searchsorted(ranked, drawn, "right"), minlength=units.size + 1
                )
                counts[order, b] += np.cumsum(changes[:-1])
        return counts / copies[:, None] if self.repeated else counts

    def only(self, which: slice) -> "Replicates":
        """Some of the batch."""
        return self._replace(streams=self.streams[which], extra=self.extra[which])


class Folds(NamedTuple):
    """The training rows of one of the `folds`. A unit is never split."""

    stream: Keys
    folds: int
    held_out: int
    cuts: Floats | None = None  # between the folds' draws, where they are not evenly spaced

    @classmethod
    def among(cls, units: Keys, folds: int, seed: int) -> "Folds":
        """Folds of some distinct `units`: all of them, or at least `UNITS_PER_FOLD` to a fold."""
        if units.size < folds:
            raise OptionError(f"There are fewer clusters or subjects than {folds} `folds`.")
        stream = streams(seed, "folds", 1)
        if units.size >= UNITS_PER_FOLD * folds:
            return cls(stream, folds, 0)
        draws = np.sort(uniforms(units, stream)[:, 0])
        return cls(stream, folds, 0, draws[np.arange(1, folds) * units.size // folds])

    def of(self, units: Keys) -> Integers:
        """Each unit's fold."""
        draws = uniforms(units, self.stream)[:, 0]
        if self.cuts is None:
            return (draws * self.folds).astype(int)
        return np.searchsorted(self.cuts, draws, "right")

    def counts(self, records: Records) -> Floats:
        """1 for a record that trains the model, else 0."""
        return (self.of(records.units()) != self.held_out).astype(float)[:, None]


def replicates(blocks: Blocks, count: int, resampling: str, seed: int) -> Replicates:
    """`count` replicates. Asking for more leaves the first ones as they were."""
    repeated = blocks.frequency and not blocks.clustered
    first = streams(seed, "bootstrap", count)
    if resampling == "poisson":
        return Replicates(first, 1.0, [], repeated)
    units, copies = map(np.concatenate, zip(*blocks.records.collect(_units, repeated), strict=True))
    units, index = np.unique(units, return_index=True)
    copies = copies[index]
    rate = max(0.0, 1 - 5 / np.sqrt(copies.sum()))
    batches = Parts(np.array_split(first, -(-count // 8)))
    drawn = [
        one for batch in batches.collect(_top_up, share((units, copies)), rate) for one in batch
    ]
    chosen, extra = zip(*drawn, strict=True)
    return Replicates(np.array(chosen, np.uint64), rate, list(extra), repeated)


def _copies(records: Records, repeated: bool) -> Integers:
    return records.weights().astype(np.int64) if repeated else np.ones(records.time.size, np.int64)


def _units(records: Records, repeated: bool) -> tuple[Keys, Integers]:
    units, index = np.unique(records.units(), return_index=True)
    return units, _copies(records, repeated)[index]


def _top_up(
    batch: Keys, ranked: tuple[Keys, Integers], rate: float
) -> list[tuple[np.uint64, Keys]]:
    units, copies = ranked
    ends = np.cumsum(copies)
    drawn = []
    for stream in batch:
        rng = np.random.default_rng(int(stream))
        # About one Poisson draw in three million overshoots n, and is drawn again.
        while (
            short := ends[-1] - poisson_counts(units, copies, np.array([stream]), rate).sum()
        ) < 0:
            stream = rng.integers(2**64, dtype=np.uint64)
        ranks = rng.integers(ends[-1], size=int(short))
        drawn.append((stream, units[np.searchsorted(ends, ranks, "right")]))
    return drawn
