"""The checked rows of one analysis, which are loaded wherever they are needed."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from riskset.pipelines.cohort.code_column import CODES, CodeColumn
from riskset.pipelines.cohort.codes import Joined
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.narrow import ValueCounts
from riskset.pipelines.cohort.partitions import Coding, LazyColumns
from riskset.pipelines.cohort.partitions import Columns as Columns
from riskset.pipelines.cohort.partitions import Partition as Partition
from riskset.pipelines.cohort.plan import (
    Reading,
)
from riskset.pipelines.errors import DataError, OptionError, listing, nearest
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import deliver
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.execution.tasks import cluster_identity
from riskset.pipelines.readers.labels import (
    positions,
)

T = TypeVar("T")


@dataclass(repr=False)
class FirstPass:
    """What the checking pass left of the rows that `loaders` give. `readings` may be let go."""

    loaders: Sequence[Callable[[], Partition]]
    tallies: dict[str, ValueCounts]
    coding: Coding
    readings: Parts[Reading] | None
    cluster: Hashable = field(default_factory=cluster_identity)


@dataclass(repr=False)
class Rows:
    """The rows of one analysis, as a loader for each partition and the totals over them.

    `n`, `events` and `status_counts` count frequency weights. `token` is equal for two selections
    only if they have the same rows, and is None where that cannot be known cheaply. `doubts` says
    why a text column should not pass for categories unasked. `warnings` are those of `notes` that
    change how a result should be read. `codes` has the (code, value label) pairs of a column.
    `undeclared` columns are plain text, which nobody declared to be categories.
    `distinct_times` is an estimate, for the size of tables by time. `request` has the arguments of
    `select_rows` that give these rows again, and `words` the labels of their columns.
    """

    cohort: Cohort
    loaders: list[Callable[[], Partition]]
    partition_rows: list[int]
    n_rows: int
    n: float
    n_dropped: int
    causes: list[Any]
    status_counts: dict[Any, int]
    events: list[float]
    levels: dict[str, list[Any]]
    max_time: float
    start_stop: bool = False
    notes: list[str] = field(default_factory=list)
    frequency: bool = False
    doubts: dict[str, DataError] = field(default_factory=dict)
    token: Hashable | None = None
    warnings: list[str] = field(default_factory=list)
    codes: dict[str, tuple[tuple[Any, str], ...]] = field(default_factory=dict)
    undeclared: frozenset[str] = frozenset()
    distinct_times: int = 0
    first_pass: FirstPass | None = None
    sparse: Joined | None = None
    request: dict[str, Any] = field(default_factory=dict)
    words: dict[str, Any] = field(default_factory=dict)

    @property
    def tallies(self) -> dict[str, ValueCounts]:
        """The values of each column that holds a few whole numbers, with their counts."""
        first = self.first_pass
        return first.tallies if first and first.loaders is self.loaders else {}

    @property
    def partitions(self) -> Deferred[Partition]:
        """Each partition's rows: from what the checking pass kept, or else from the source."""
        return self._with_codes(partitions_of(self.loaders, self.first_pass))

    def some_partitions(self, wanted: Sequence[bool]) -> Deferred[Partition | None]:
        """`partitions`, with None for those that are not `wanted`."""
        return self._with_codes(partitions_of(self.loaders, self.first_pass, Parts(wanted)))

    def filled_partitions(self) -> Deferred[Partition]:
        """The `partitions` that have rows."""
        filled = np.flatnonzero(self.partition_rows)
        if filled.size == len(self.loaders):
            return self.partitions
        partitions = partitions_of([self.loaders[i] for i in filled], None)
        if self.sparse is None:
            return partitions
        routed = Deferred(
            _to_place, self.sparse.matrices, Parts(np.cumsum(np.sign(self.partition_rows)) - 1)
        )
        codes = deliver([routed], filled.size, itemgetter("codes"))
        return partitions.then(with_codes_of, codes, self.sparse.names)

    def _with_codes(self, partitions: Deferred[Any]) -> Deferred[Any]:
        if self.sparse is None:
            return partitions
        return partitions.then(with_codes_of, self.sparse.matrices, self.sparse.names)

    @property
    def n_records(self) -> int:
        """The exits and, with delayed entry, the entries."""
        return self.n_rows * (1 + (self.cohort.entry is not None))

    def cells(self, groups: int, rows: float) -> int:
        """About the most distinct (group, time) pairs that so many of the rows can have."""
        return int(min(rows, groups * self.distinct_times))

    def release(self) -> None:
        """Free what the checking pass kept. Any later pass reads the source again."""
        if self.first_pass:
            self.first_pass.readings = None

    def map(self, function: Callable[..., T], *arguments: Any) -> Parts[T]:
        """`function(partition, *arguments)` for every partition, left where it is computed."""
        return self.partitions.then(function, *arguments).keep()

    def collect(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """`map`, with the results brought here."""
        return self.partitions.then(function, *arguments).collect()

    def sum(self, function: Callable[..., T], *arguments: Any) -> T:
        """The sum of `function(partition, *arguments)`."""
        return self.partitions.then(function, *arguments).sum()

    def cause_index(self, cause: Any) -> int:
        """The number, from 1, that `Partition.cause` has for a status code."""
        found = positions([cause], self.causes)[0] if pd.api.types.is_scalar(cause) else -1
        if found < 0 and isinstance(cause, str) and (pairs := self.codes.get(self.cohort.status)):
            (at,) = positions([cause], [label for _, label in pairs])
            found = positions([pairs[at][0]], self.causes)[0] if at >= 0 else -1
        if found < 0:
            known = f"The causes are {listing(self.causes)}" if self.causes else "All are censored"
            raise OptionError(
                f"`cause` must be a code of `{self.cohort.status}` that some row has, and not one"
                " of censoring.",
                f"Got {cause!r}.{nearest(cause, self.causes)} {known}; the codes found are"
                f" {listing(self.status_counts)}.",
            )
        return int(found) + 1

    def check_numeric(self, option: str, name: str) -> None:
        """Refuse a column of text for an `option` that needs numbers."""
        if name in self.levels:
            raise self.doubts.get(name) or DataError(
                f"`{option}` needs numbers, and `{name}` is text."
            )


def partitions_of(
    loaders: Sequence[Callable[[], Partition]], first: FirstPass | None, wanted: Any = True
) -> Deferred[Any]:
    """Each partition that is `wanted`, from what the `first` pass kept if it still can be used."""
    if (
        first
        and first.readings
        and first.loaders is loaders
        and first.cluster == cluster_identity()
    ):
        return Deferred(_if_wanted, wanted, first.coding, first.readings)
    return Deferred(_if_wanted, wanted, Parts(loaders))


def with_codes_of(partition: Partition | None, matrix: Ragged, names: Any) -> Any:
    """`partition` with its sparse codes as one more column."""
    if partition is None:
        return None
    own = partition.columns
    assert isinstance(own, LazyColumns)
    stored = own.stored | {CODES: CodeColumn(matrix, names)}
    return partition._replace(columns=LazyColumns(stored, own.coding))


def _to_place(codes: Ragged, place: int) -> tuple[dict[str, Ragged], Any]:
    return {"codes": codes}, np.full(len(codes), place)


def _if_wanted(wanted: bool, load: Callable[..., Partition], *reading: Reading) -> Partition | None:
    return load(*reading) if wanted else None
