"""Variances: add up the records of each independent unit, then sum a product over the units."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from riskset.kernels import products
from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.kernels.sorting import group_sums
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import by_key, deliver
from riskset.pipelines.execution.parts import Parts, itself

T = TypeVar("T")

# Blocks whose units make one target of the exchange.
_BLOCKS_PER_PART = 2


class UnitRecords(Protocol):
    """One block's records, as far as units go."""

    @property
    def time(self) -> Floats:
        """Each record's time."""

    def units(self) -> Keys:
        """The key of each record's independent unit."""

    def weights(self) -> Floats:
        """The case weights."""


class UnitBlocks(Protocol):
    """Blocks of `UnitRecords`."""

    @property
    def records(self) -> Parts[Any]:
        """The records of each block."""

    @property
    def grouped(self) -> bool:
        """Whether a unit can have several records."""

    @property
    def repeated(self) -> bool:
        """Whether a weight stands for that many independent units."""


class RowUnits(NamedTuple):
    """`UnitBlocks` for rows that are not sorted into risk sets."""

    records: Parts[Any]
    grouped: bool
    repeated: bool


Influence = tuple[UnitBlocks, Deferred[Floats]]
"""A value (record, column) on some blocks."""


def sum_over_units(influences: Sequence[Influence], product: Callable[[Floats], T]) -> T:
    """Σ `product`(rows of units), where a unit's row is the sum of all `influences` on its records.

    The influences may lie on differently sorted blocks of the same rows.
    """
    scaled = [(blocks, _per_copy(blocks, values)) for blocks, values in influences]
    if len(scaled) == 1 and not scaled[0][0].grouped:
        return scaled[0][1].then(product).sum()
    keyed = [values.then(_keyed, blocks.records) for blocks, values in scaled]
    return sum_over_keys(keyed, product, -(-len(scaled[0][0].records) // _BLOCKS_PER_PART))


def sum_over_keys(
    keyed: Sequence[Deferred[tuple[Keys, Floats]]], product: Callable[[Floats], T], targets: int
) -> T:
    """The same for rows of values that come with their units' keys, sent to so many `targets`.

    With 0 targets no unit spans two blocks, and nothing is sent.
    """
    summed = [each.then(_by_unit) for each in keyed]
    if not targets:
        [only] = summed
        return only.then(_product_of, product).sum()
    senders = [each.then(_route, targets) for each in summed]
    return deliver(senders, targets, partial(_finish, product)).sum(itself)


def _per_copy(blocks: UnitBlocks, values: Deferred[Floats]) -> Deferred[Floats]:
    """A row that stands for v independent copies has variance vφ², not (vφ)²."""
    return values.then(_divide_by_root_weight, blocks.records) if blocks.repeated else values


def _divide_by_root_weight(values: Floats, records: UnitRecords) -> Floats:
    return values / np.sqrt(records.weights())[:, None]


def _keyed(values: Floats, records: UnitRecords) -> tuple[Keys, Floats]:
    return records.units(), values


def _by_unit(keyed: tuple[Keys, Floats]) -> dict[str, Any]:
    units, index = np.unique(keyed[0], return_inverse=True)
    return {"unit": units, "values": group_sums(index, np.ascontiguousarray(keyed[1]), units.size)}


def _route(summed: dict[str, Any], count: int) -> tuple[dict[str, Any], Integers]:
    return summed, by_key(summed["unit"], count)


def _product_of(summed: dict[str, Any], product: Callable[[Floats], T]) -> T:
    return product(summed["values"])


def _finish(product: Callable[[Floats], T], received: dict[str, Any]) -> T:
    return _product_of(_by_unit((received["unit"], received["values"])), product)


def gram(values: Floats) -> Floats:
    """The sum of the rows' outer products."""
    if products.suits(values):
        return products.gram(values, np.ones(len(values)))
    return np.dot(values.T, values)


def unit_digest(blocks: UnitBlocks) -> str:
    """Equal where the same times belong to the same units, in any order of the rows."""
    return f"{blocks.records.sum(_digest) % 2**64:016x}"


def _digest(records: UnitRecords) -> int:
    return int(mixed(records.units() ^ (records.time + 0.0).view(np.uint64)).sum())


def some_units(blocks: UnitBlocks, most: int) -> Keys:
    """The keys of all the independent units, or of `most` of them."""
    return np.unique(np.concatenate(blocks.records.collect(_some_units, most)))[:most]


def _some_units(records: UnitRecords, most: int) -> Any:
    first = np.unique(records.units()[: 50 * most])
    return (first if first.size >= most else np.unique(records.units()))[:most]
