"""A cohort's records, sorted by (stratum, time) and cut into blocks, and designs in their order."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.scans import Links, carries, make_links
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.design.packing import Packing
from riskset.pipelines.execution.memory import block_size, check_sort, fit_bytes
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.tasks import active_client, cluster_identity
from riskset.pipelines.semiparametric.ordering import sort_records
from riskset.pipelines.semiparametric.records import Records, Terms

_FEW_TERMS = 64
# With so many rows at each time, the tables by step are small beside the block.
_MANY_TIES = 64


@dataclass(frozen=True)
class SortedRecords:
    """The `records` of each block, and how the blocks join. Risk sets need nothing else."""

    records: Parts[Records]
    links: Links
    sizes: list[int]
    mean_weight: float
    frequency: bool  # weights count repeated rows
    clustered: bool  # the rows of a cluster or of a matched set are one unit
    matched: bool  # small strata are the units
    leaving: bool  # records leave sums, so a row has several records
    grouped: bool  # a unit can have several records

    @property
    def repeated(self) -> bool:
        """Whether a weight stands for that many independent units."""
        return self.frequency and not self.clustered

    def carries(self, totals: Sequence[Floats]) -> Parts[Floats]:
        """Each block's carry, from each block's totals."""
        return Parts(carries(self.links, np.stack(totals)))

    def with_records(self, records: Parts[Records]) -> Self:
        """Blocks of the same kind that hold other records."""
        sizes, weights, strata, times = zip(*records.collect(_extent), strict=True)
        links = make_links(np.array(strata), np.array(times))
        mean = sum(weights) / sum(sizes)
        return replace(self, records=records, links=links, sizes=list(sizes), mean_weight=mean)

    def with_design(self, x: Parts[DesignBlock], width: int, row_bytes: int) -> "Blocks":
        """These records beside a design of `width` terms that is in their order."""
        own = {field.name: getattr(self, field.name) for field in fields(SortedRecords)}
        return Blocks(**own, x=x, width=width, row_bytes=row_bytes)


@dataclass(frozen=True)
class Blocks(SortedRecords):
    """Sorted records with one design `x`. Several designs can share the same records."""

    x: Parts[DesignBlock]
    width: int
    row_bytes: int

    @property
    def nbytes(self) -> int:
        """Roughly the memory that a fit on these blocks takes."""
        return fit_bytes(sum(self.sizes), self.row_bytes)

    @property
    def cheap_information(self) -> bool:
        """Whether an information matrix at every step costs less than the rounds that it saves."""
        return self.width <= _FEW_TERMS and bool(active_client())

    def columns(self, which: Integers) -> "Blocks":
        """The same records with only these terms."""
        return self.with_design(self.x.map(_columns, which), which.size, self.row_bytes)


def sorted_blocks(
    rows: Rows, terms: Sequence[Terms], cluster: str | None, *, narrowed: bool = False
) -> list[Blocks]:
    """The blocks of `rows` for each of `terms`, which differ only in their design and share a sort.

    The cohort keeps the latest, for the next analysis of these terms. `narrowed` says that most
    passes will read only a few columns, which favours longer blocks.
    """
    cohort = rows.cohort
    described = json.dumps([own.to_json() | {"periods": None} for own in terms])
    key = (rows.token, described, cluster_identity(), cohort.block_rows, narrowed)
    if rows.token is not None and cohort.cache.get("blocks", (None,))[0] == key:
        return cohort.cache["blocks"][1]
    cohort.cache.pop("blocks", None)
    leaving = cohort.entry is not None or terms[0].administrative_end is not None
    packings = [Packing(own.encoder, rows) for own in terms]
    check_sort(rows.n_rows * (1 + leaving), sum(each.row_bytes for each in packings))
    tied = _MANY_TIES * rows.cells(terms[0].strata.size, rows.n_rows) < rows.n_rows
    span = max(_span(packing, narrowed, tied) for packing in packings)
    size = cohort.block_rows or block_size(rows.n_rows, span)
    report("Sorting")
    records, designs = sort_records(rows, terms[0], packings, size)
    rows.release()
    matched = bool(terms[0].unit.sets)
    shared = SortedRecords(
        records,
        links=Links(np.empty(0, int), np.empty(0, int)),
        sizes=[],
        mean_weight=1.0,
        frequency=cohort.weight is not None and cohort.weight_type == "frequency",
        clustered=matched or cluster is not None,
        matched=matched,
        leaving=leaving,
        grouped=leaving or matched or cluster is not None or rows.start_stop,
    ).with_records(records)
    blocks = [
        shared.with_design(x, len(own.encoder.terms), packing.row_bytes)
        for x, own, packing in zip(designs, terms, packings, strict=True)
    ]
    cohort.cache["blocks"] = key, blocks
    return blocks


def _span(packing: Packing, narrowed: bool, tied: bool) -> int:
    """About how many numbers a pass handles for each record."""
    if packing.whole.n_codes:
        return packing.row_bytes // 8 if narrowed else len(packing.whole.terms) // 2
    if packing.codes:
        return max(packing.row_bytes // 8, packing.width // 3)
    if narrowed:
        return min(packing.width, max(20, packing.width // 4))
    return packing.width // 3 if tied else packing.width


def _extent(records: Records) -> tuple[int, float, Any, Any]:
    weight = float(records.time.size if records.weight is None else records.weight.sum())
    return records.time.size, weight, records.stratum[[0, -1]], records.time[[0, -1]]


def _columns(x: DesignBlock, which: Integers) -> DesignBlock:
    return x.columns(which)
