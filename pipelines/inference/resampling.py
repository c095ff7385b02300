"""Bootstrap replicates as vectors of counts, keyed by the seed and by each record's unit."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.hashing import streams
from riskset.kernels.jit import Flags, Floats, Integers, Keys
from riskset.kernels.resampling import poisson_counts
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, deliver, take
from riskset.pipelines.execution.parts import Parts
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
    count_of_blocks = len(blocks.records)
    routed = Deferred(_by_range, blocks.records, repeated, count_of_blocks)
    ranked = deliver([routed], count_of_blocks, _ranked)
    ends = np.cumsum(ranked.collect(_total))
    rate = max(0.0, 1 - 5 / np.sqrt(ends[-1]))
    generators = [np.random.default_rng(int(stream)) for stream in first]
    # About one Poisson draw in three million overshoots n, and is drawn again.
    while ((short := ends[-1] - ranked.sum(_drawn, first, rate)) < 0).any():
        for b in np.flatnonzero(short < 0):
            first[b] = generators[b].integers(2**64, dtype=np.uint64)
    ranks = np.concatenate(
        [rng.integers(ends[-1], size=int(n)) for rng, n in zip(generators, short, strict=True)]
    )
    order = np.argsort(ranks)
    wanted = np.split(ranks[order], np.searchsorted(ranks[order], ends[:-1]))
    extra = np.empty(ranks.size, np.uint64)
    extra[order] = np.concatenate(ranked.collect(_at_ranks, Parts(wanted), Parts(ends)))
    return Replicates(first, rate, np.split(extra, np.cumsum(short[:-1], dtype=int)), repeated)


def _copies(records: UnitRecords, repeated: bool) -> Integers:
    return records.weights().astype(np.int64) if repeated else np.ones(records.time.size, np.int64)


def _by_range(records: UnitRecords, repeated: bool, count: int) -> tuple[Arrays, Integers]:
    """Keys are spread evenly, so even ranges of them put the units in order."""
    units = _ranked({"key": records.units(), "copies": _copies(records, repeated)})
    return units, ((units["key"] >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)).astype(int)


def _ranked(units: Arrays) -> Arrays:
    return take(units, np.unique(units["key"], return_index=True)[1])


def _total(units: Arrays) -> int:
    return int(units["copies"].sum())


def _drawn(units: Arrays, batch: Keys, rate: float) -> Floats:
    """The size of each replicate's Poisson draw."""
    eights = np.array_split(batch, -(-batch.size // 8))
    return np.concatenate(
        [poisson_counts(units["key"], units["copies"], own, rate).sum(axis=0) for own in eights]
    )


def _at_ranks(units: Arrays, ranks: Integers, end: int) -> Keys:
    ends = end - _total(units) + np.cumsum(units["copies"])
    return units["key"][np.searchsorted(ends, ranks, "right")]
