"""Variances: add up the records of each independent unit, then sum a product over the units."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.kernels.sorting import group_sums
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import by_key, deliver
from riskset.pipelines.execution.parts import itself
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.records import Records

T = TypeVar("T")

Influence = tuple[Blocks, Deferred[Floats]]
"""A value (record, column) on some blocks."""

# Blocks whose units make one target of the exchange.
_BLOCKS_PER_PART = 2


def sum_over_units(influences: Sequence[Influence], product: Callable[[Floats], T]) -> T:
    """Σ `product`(rows of units), where a unit's row is the sum of all `influences` on its records.

    The influences may lie on differently sorted blocks of the same rows.
    """
    scaled = [(blocks, _per_copy(blocks, values)) for blocks, values in influences]
    if len(scaled) == 1 and not scaled[0][0].grouped:
        return scaled[0][1].then(product).sum()
    count = -(-len(scaled[0][0].sizes) // _BLOCKS_PER_PART)
    senders = [values.then(_route, blocks.records, count) for blocks, values in scaled]
    return deliver(senders, count, partial(_finish, product)).sum(itself)


def _per_copy(blocks: Blocks, values: Deferred[Floats]) -> Deferred[Floats]:
    """A row that stands for v independent copies has variance vφ², not (vφ)²."""
    if blocks.frequency and not blocks.clustered:
        return values.then(_divide_by_root_weight, blocks.records)
    return values


def _divide_by_root_weight(values: Floats, records: Records) -> Floats:
    return values / np.sqrt(records.weights())[:, None]


def _by_unit(unit: Any, values: Floats) -> dict[str, Any]:
    units, index = np.unique(unit, return_inverse=True)
    return {"unit": units, "values": group_sums(index, values, units.size)}


def _route(values: Floats, records: Records, count: int) -> tuple[dict[str, Any], Integers]:
    summed = _by_unit(records.units(), values)
    return summed, by_key(summed["unit"], count)


def _finish(product: Callable[[Floats], T], received: dict[str, Any]) -> T:
    return product(_by_unit(received["unit"], received["values"])["values"])


def gram(values: Floats) -> Floats:
    """The sum of the rows' outer products."""
    return np.dot(values.T, values)


def unit_digest(blocks: Blocks) -> str:
    """Equal where the same times belong to the same units, in any order of the rows."""
    return f"{blocks.records.sum(_digest) % 2**64:016x}"


def _digest(records: Records) -> int:
    return int(mixed(records.units() ^ (records.time + 0.0).view(np.uint64)).sum())


def some_units(blocks: Blocks, most: int) -> Keys:
    """The keys of all the independent units, or of `most` of them."""
    return np.unique(np.concatenate(blocks.records.collect(_some_units, most)))[:most]


def _some_units(records: Records, most: int) -> Any:
    first = np.unique(records.units()[: 50 * most])
    return (first if first.size >= most else np.unique(records.units()))[:most]
