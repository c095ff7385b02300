"""Bootstrap replicates as vectors of counts, keyed by the seed and by each record's unit."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.hashing import streams
from riskset.kernels.jit import Flags, Floats, Integers, Keys
from riskset.kernels.resampling import poisson_counts
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.inference.units import UnitBlocks, UnitRecords

RESAMPLINGS = ("poisson", "multinomial")


class Replicates(NamedTuple):
    """The counts of a batch of replicates, as `weigh` takes them.

    A multinomial draw of n from n is a Poisson draw at a `rate` just under 1, topped up to n by
    `extra` draws with replacement. That is exact, and lets each block find its own counts.
    """

    streams: Keys
    rate: float
    extra: list[Keys]
    repeated: bool  # a weight stands for that many independent rows
    whole: Flags | None = None  # the strata that lie within one unit, and are copied with it

    def counts(self, records: UnitRecords) -> Floats:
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


def replicates(blocks: UnitBlocks, count: int, resampling: str, seed: int) -> Replicates:
    """`count` replicates. Asking for more leaves the first ones as they were."""
    repeated = blocks.repeated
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


def _copies(records: UnitRecords, repeated: bool) -> Integers:
    return records.weights().astype(np.int64) if repeated else np.ones(records.time.size, np.int64)


def _units(records: UnitRecords, repeated: bool) -> tuple[Keys, Integers]:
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
