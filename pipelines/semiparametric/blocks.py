"""A cohort encoded, sorted by (stratum, time) and cut into blocks."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.scans import Links, carries, make_links
from riskset.kernels.sorting import place_rows, stable_order
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.errors import ResourceError
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import concatenate
from riskset.pipelines.execution.parts import Parts, share, worker_memory
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.sorting import sort_parts
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.semiparametric.records import Records, Terms, make_records

# Values in a block. Threads want blocks that fit the cache; a cluster wants few tasks.
_LOCAL_VALUES = 2**20
_CLUSTER_VALUES = 2**22
# A record's other fields, and what a fit keeps beside them, in units of one covariate.
_OVERHEAD = 10


@dataclass(frozen=True)
class Blocks:
    """The centred design `x` and the `records` of each block, and how the blocks join."""

    x: Parts[Floats]
    records: Parts[Records]
    links: Links
    sizes: list[int]
    width: int
    frequency: bool  # weights count repeated rows
    clustered: bool  # the rows of a cluster are one unit
    leaving: bool  # records leave sums, so a row has several records
    grouped: bool  # a unit can have several records

    @property
    def nbytes(self) -> int:
        """Roughly the memory that a fit on these blocks takes."""
        return 8 * sum(self.sizes) * (self.width + _OVERHEAD)

    def carries(self, edges: list[Floats]) -> Parts[Floats]:
        """Each block's carry, from each block's edges."""
        return Parts(carries(self.links, np.stack(edges)))

    def with_parts(self, x: Parts[Floats], records: Parts[Records]) -> "Blocks":
        """Blocks of the same kind that hold other records."""
        sizes, strata, times = zip(*records.collect(_extent), strict=True)
        links = make_links(np.array(strata), np.array(times))
        return replace(self, x=x, records=records, links=links, sizes=list(sizes))

    def pack(self) -> tuple[Parts[Any], "Blocks"]:
        """All the data as one list, for `farm`, and the rest, whose `unpack` joins them again."""
        shell = replace(self, x=Parts([]), records=Parts([]))
        return Parts([*self.x.items, *self.records.items]), shell

    def unpack(self, packed: Parts[Any]) -> "Blocks":
        """The inverse of `pack`."""
        return replace(self, x=packed[: len(self.sizes)], records=packed[len(self.sizes) :])


def sorted_blocks(
    rows: Rows, terms: Terms, cluster: str | None, *, narrowed: bool = False
) -> Blocks:
    """The blocks of `rows`. The cohort keeps the latest, for the next analysis of these terms.

    `narrowed` says that most passes will read only a few columns, which favours longer blocks.
    """
    cohort, client = rows.cohort, active_client()
    width = len(terms.encoder.terms)
    size = cohort.block_rows or block_size(
        rows.n_rows, min(width, max(20, width // 4)) if narrowed else width
    )
    key = (rows.token, json.dumps(terms.to_json()), client and client.id, size)
    if rows.token is not None and cohort.cache.get("blocks", (None,))[0] == key:
        return cohort.cache["blocks"][1]
    cohort.cache.pop("blocks", None)
    report("Sorting")
    leaving = cohort.entry is not None or terms.administrative_end is not None
    if client:
        partitions, shared = partitions_of(rows), share(terms)
        keys, whole = partitions.then(_keys, shared), partitions.then(_whole_records, shared)
        pairs = sort_parts(keys, whole, size, _split_design)
        x, records = pairs.pick(0), pairs.pick(1)
        del pairs
    else:
        _check_memory(rows.n_rows * (1 + leaving), width)
        x, records = _sort_in_memory(rows, terms, size)
    blocks = Blocks(
        x,
        records,
        links=Links(np.empty(0, int), np.empty(0, int)),
        sizes=[],
        width=width,
        frequency=cohort.weight is not None and cohort.weight_type == "frequency",
        clustered=cluster is not None,
        leaving=leaving,
        grouped=leaving or cluster is not None or rows.start_stop,
    ).with_parts(x, records)
    cohort.cache["blocks"] = key, blocks
    return blocks


def partitions_of(rows: Rows) -> Deferred[Partition]:
    """Each partition's rows, read again by every task that needs them."""
    return Deferred(_load, Parts(rows.loaders))


def block_size(n: int, width: int) -> int:
    """The default number of records in a block. It does not depend on the number of workers."""
    values = _CLUSTER_VALUES * (2 if n > 2**24 else 1) if active_client() else _LOCAL_VALUES
    most = max(values // (width + _OVERHEAD // 2), 1024)
    count = 2 * -(-n // most // 2) if n > min(most, 5000) else 1
    return -(-n // max(count, 1))


def _load(loader: Any) -> Partition:
    return loader()


def _check_memory(n: int, width: int) -> None:
    needed, free = 8 * n * (width + _OVERHEAD), worker_memory()[0]
    if needed > free:
        raise ResourceError(
            f"{n:,} records of {width:,} terms need {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB "
            "is free. Start a `distributed.Client`, which spills to disk, or use `riskset run`."
        )


def _extent(records: Records) -> tuple[int, Integers, Floats]:
    return records.time.size, records.stratum[[0, -1]], records.time[[0, -1]]


def _keys(partition: Partition, terms: Terms) -> dict[str, Any]:
    return make_records(partition, terms)[0]


def _place_design(
    partition: Partition, terms: Terms, target: Integers, x: Floats, offset: Floats
) -> None:
    if not target.size:
        return
    n = partition.time.size
    source = np.arange(n) if target.size == n else make_records(partition, terms)[1]
    if terms.encoder.columns:
        design = terms.encoder.encode(partition.columns)
        place_rows(design.x, terms.encoder.centre, source, target, x)
        if design.offset is not None:
            offset[target] = design.offset[source]


def _allocate(n: int, terms: Terms) -> tuple[Floats, Floats]:
    return np.empty((n, len(terms.encoder.terms))), np.empty(n * terms.encoder.has_offset)


def _whole_records(partition: Partition, terms: Terms) -> dict[str, Any]:
    records = _keys(partition, terms)
    x, offset = _allocate(records["time"].size, terms)
    _place_design(partition, terms, np.arange(len(x)), x, offset)
    return records | {"x": x} | ({"offset": offset} if terms.encoder.has_offset else {})


def _split_design(records: dict[str, Any]) -> tuple[Floats, Records]:
    return records.pop("x"), Records(**records)


def _sort_in_memory(rows: Rows, terms: Terms, size: int) -> tuple[Parts[Floats], Parts[Records]]:
    """Sort the keys alone, and then write each encoded row straight to its place."""
    pieces = rows.collect(_keys, terms)
    ends = np.cumsum([piece["time"].size for piece in pieces])
    fields = concatenate(*pieces)
    del pieces
    order = stable_order(fields["stratum"], fields["time"])
    names = list(fields)
    fields = dict(zip(names, Parts(fields.values()).collect(np.take, order), strict=True))
    target = np.empty_like(order)
    target[order] = np.arange(order.size)
    del order
    x, offset = _allocate(target.size, terms)
    rows.collect(_place_design, terms, Parts(np.split(target, ends[:-1])), x, offset)
    if terms.encoder.has_offset:
        fields["offset"] = offset
    cuts = [slice(start, start + size) for start in range(0, target.size, size)]
    records = [Records(**{name: values[cut] for name, values in fields.items()}) for cut in cuts]
    return Parts(x[cut] for cut in cuts), Parts(records)
