"""Putting records, and the designs beside them, in the order (stratum, time)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import place_codes, place_rows, stable_places
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.design.packing import Packing
from riskset.pipelines.execution.exchange import Arrays, concatenate, take
from riskset.pipelines.execution.memory import record_bytes
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.sorting import sort_parts
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.semiparametric.records import Records, Terms, make_records

# The row of a failure is expanded in full in each pass, and failures crowd the early blocks.
_FAILURE_COST = 4

Sorted = tuple[Parts[Records], list[Parts[DesignBlock]]]


def sort_records(rows: Rows, terms: Terms, packings: Sequence[Packing], size: int) -> Sorted:
    """Blocks of about `size` records, and the blocks of each design. Offsets are the first's."""
    if not active_client():
        return _sort_here(rows, terms, packings, size)
    partitions = rows.partitions
    leaving = rows.cohort.entry is not None or terms.administrative_end is not None
    row_bytes = sum(each.row_bytes for each in packings) + 8  # A weight or a unit is common.
    found = sort_parts(
        partitions.then(_keys, terms).then(_with_cost),
        partitions.then(_with_designs, terms, packings),
        size,
        partial(_apart, packings),
        record_bytes(rows.n_rows * (1 + leaving), row_bytes),
    )
    return found.pick(0), [found.pick(1 + k) for k in range(len(packings))]


def _keys(partition: Partition, terms: Terms) -> Arrays:
    return make_records(partition, terms)[0]


def _with_cost(keys: Arrays) -> Arrays:
    return keys | {"cost": np.where(keys["cause"] > 0, np.float32(_FAILURE_COST), np.float32(1))}


def _with_designs(partition: Partition, terms: Terms, packings: Sequence[Packing]) -> Arrays:
    records, source = make_records(partition, terms)
    designs = _allocate(source.size, packings)
    _place(partition, packings, source, np.arange(source.size), designs)
    return records | designs | take(_sparse(partition, packings), source)


def _sparse(partition: Partition, packings: Sequence[Packing]) -> Arrays:
    return {
        f"sparse {k}": packing.whole.sparse(partition.columns)
        for k, packing in enumerate(packings)
        if packing.whole.n_codes
    }


def _sparse_records(partition: Partition, terms: Terms, packings: Sequence[Packing]) -> Arrays:
    records, source = make_records(partition, terms)
    own = _sparse(partition, packings)
    return records | (own if source.size == partition.time.size else take(own, source))


def _allocate(n: int, packings: Sequence[Packing]) -> Arrays:
    designs: Arrays = {"offset": np.empty(n)} if packings[0].numbers.has_offset else {}
    for k, packing in enumerate(packings):
        designs[f"codes {k}"] = np.empty((n, len(packing.codes)), np.uint8)
        designs[f"numbers {k}"] = np.empty((n, len(packing.numbers.terms)))
    return designs


def _place(
    partition: Partition,
    packings: Sequence[Packing],
    source: Integers,
    target: Integers,
    designs: Arrays,
) -> None:
    """Write the `source` rows of a partition to the `target` rows of `designs`."""
    for k, packing in enumerate(packings if target.size else ()):
        codes, numbers, offset = packing.encode(partition.columns, partition.time.size)
        if codes.size:
            place_codes(codes, source, target, designs[f"codes {k}"])
        if numbers.size:
            place_rows(numbers, packing.numbers.centre, source, target, designs[f"numbers {k}"])
        if offset is not None and not k:
            designs["offset"][target] = offset[source]


def _apart(packings: Sequence[Packing], fields: Arrays) -> tuple[Records | DesignBlock, ...]:
    designs = [
        packing.block(*(fields.pop(f"{kind} {k}", None) for kind in ("codes", "numbers", "sparse")))
        for k, packing in enumerate(packings)
    ]
    return Records(**fields), *designs


def _sort_here(rows: Rows, terms: Terms, packings: Sequence[Packing], size: int) -> Sorted:
    """Sort the keys alone, and then write each encoded row straight to its place."""
    keys = rows.collect(_sparse_records, terms, packings)
    ends = np.cumsum([each["time"].size for each in keys])
    fields = concatenate(*keys)
    del keys
    target = _places(fields["stratum"], fields["time"], rows.cohort._shared)
    sparse = {name: fields.pop(name) for name in list(fields) if name.startswith("sparse")}
    fields = dict(zip(fields, Parts(fields.values()).collect(_placed, target), strict=True))
    starts = range(0, target.size, size)
    order = _placed(np.arange(target.size), target) if sparse else target[:0]
    by_block = Parts(order[start : start + size] for start in starts).collect(partial(take, sparse))
    del sparse, order
    designs = _allocate(target.size, packings)
    rows.collect(_place_own, terms, packings, Parts(np.split(target, ends[:-1])), designs)
    fields |= designs
    found = Parts(
        take(fields, slice(start, start + size)) | own
        for start, own in zip(starts, by_block, strict=True)
    ).map(partial(_apart, packings))
    return found.pick(0), [found.pick(1 + k) for k in range(len(packings))]


def _placed(values: Any, target: Integers) -> Any:
    if not (values[-1] or values.any()):  # Most cohorts have one stratum and one kind of record.
        return values
    out = np.empty_like(values)
    out[target] = values
    return out


def _places(stratum: Integers, time: Floats, shared: dict[Any, Any] | None) -> Integers:
    """Each record's sorted place, which imputed copies find once unless their strata differ."""
    if shared is None:
        return stable_places(stratum, time)
    if not all(map(np.array_equal, shared.get("places", (None, None)), (stratum, time))):
        shared["places"] = stratum, time, stable_places(stratum, time)
    return shared["places"][2]


def _place_own(
    partition: Partition,
    terms: Terms,
    packings: Sequence[Packing],
    target: Integers,
    designs: Arrays,
) -> None:
    n = partition.time.size
    source = np.arange(n) if target.size == n else make_records(partition, terms)[1]
    _place(partition, packings, source, target, designs)
