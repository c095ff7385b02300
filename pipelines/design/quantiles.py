"""Exact quantiles of values that are spread over the workers."""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, by_key, exchange
from riskset.pipelines.execution.parts import Parts

_SIGN = np.uint64(1 << 63)


class Sample(NamedTuple):
    """Values, and how many times each counts."""

    values: Floats
    counts: Floats


def distinct(samples: Parts[Sample]) -> Parts[Sample]:
    """Each value once, however many parts hold it."""
    return exchange(samples, _route, len(samples), _once, len(samples))


def _route(sample: Sample, count: int) -> tuple[Arrays, Integers]:
    values = np.unique(sample.values + 0.0)
    return {"values": values}, by_key(mixed(values.view(np.uint64)), count)


def _once(records: Arrays) -> Sample:
    values = np.unique(records["values"])
    return Sample(values, np.ones(values.size))


def quantiles(samples: Parts[Sample], shares: Floats, low: float, high: float) -> list[float]:
    """The quantiles of the values from `low` to `high`, as numpy.quantile would give them."""
    return quantiles_of_each(Deferred(_alone, samples), shares, low, high)[0].tolist()


def quantiles_of_each(
    samples: Deferred[list[Sample]], shares: Floats, low: float, high: float
) -> Floats:
    """The same (sample, share) for several samples, in as many rounds as one takes.

    The order statistics are found a byte at a time, from counts: no value leaves its worker.
    """
    tables = samples.then(_tabulate_each, low, high).keep()
    total = tables.sum(_at_most, np.array([[2**64 - 1]], np.uint64))
    position = shares * np.maximum(total - 1, 0)
    ranks = np.hstack([np.floor(position), np.ceil(position)])
    keys = np.zeros(ranks.shape, np.uint64)
    for shift in range(56, -1, -8):
        digits = np.arange(256, dtype=np.uint64) << np.uint64(shift)
        counts = tables.sum(_at_most, keys[..., None] | digits | np.uint64((1 << shift) - 1))
        keys |= digits[np.argmax(counts > ranks[..., None], axis=-1)]
    below, above = np.hsplit(np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(np.float64), 2)
    return below + (above - below) * (position - np.floor(position))


def _alone(sample: Sample) -> list[Sample]:
    return [sample]


def _tabulate_each(samples: list[Sample], low: float, high: float) -> list[tuple[Keys, Floats]]:
    return [_tabulate(sample, low, high) for sample in samples]


def _tabulate(sample: Sample, low: float, high: float) -> tuple[Keys, Floats]:
    """Keys that sort as the values do, and the running count up to each."""
    inside = (sample.values >= low) & (sample.values <= high)
    bits = (sample.values[inside] + 0.0).view(np.uint64)
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN)
    order = np.argsort(keys)
    return keys[order], np.append(0, np.cumsum(sample.counts[inside][order]))


def _at_most(tables: list[tuple[Keys, Floats]], probes: Keys) -> Any:
    pairs = zip(tables, np.broadcast_to(probes, (len(tables), *probes.shape[1:])), strict=True)
    return np.array(
        [running[np.searchsorted(keys, own, "right")] for (keys, running), own in pairs]
    )
