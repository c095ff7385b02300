"""The checked rows of one partition, from what was read of it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from riskset.kernels.jit import Floats, Integers, Keys
from riskset.kernels.tallies import look_up
from riskset.pipelines.cohort.narrow import Narrow, narrowed
from riskset.pipelines.cohort.plan import Plan, Reading, read_partition
from riskset.pipelines.cohort.subjects import subject_keys
from riskset.pipelines.readers.columns import Labels
from riskset.pipelines.readers.labels import plain
from riskset.pipelines.readers.source import RawPartition

Columns = Mapping[str, Any]
"""Numbers as float64, which may be read-only views, and text as categories, and perhaps `CODES`."""


class Partition(NamedTuple):
    """The checked rows of one partition, which may be none.

    `cause` is 0 for censoring and k for `rows.causes[k - 1]`. `place` is the row's position in the
    source. `subject` is the mixed key of `id`, else of `place`, and `cluster` that of its column.
    """

    columns: Columns
    time: Floats
    entry: Floats | None
    weight: Floats | None
    cause: NDArray[np.int16]
    place: Integers
    subject: Keys
    cluster: Keys | None
    id: np.ndarray | None


class Coding:
    """What the checking pass learned that every partition must know."""

    def __init__(self, plan: Plan, cause_of: dict[Any, int], levels: dict[str, list[Any]]) -> None:
        self.plan, self.cause_of = plan, cause_of
        self.levels = {name: pa.array(own) for name, own in levels.items()}
        self.dtypes = {n: pd.CategoricalDtype(list(map(plain, own))) for n, own in levels.items()}

    def __call__(self, reading: Reading) -> Partition:
        """The rows that `reading` holds."""
        roles = self.plan.roles
        causes = [self.cause_of.get(plain(c), 0) for c in reading.status.values.to_pylist()]
        time, entry, weight = (
            _own_numbers(reading.values[roles[role]]) if role in roles else None
            for role in ("time", "entry", "weight")
        )
        assert time is not None
        place = reading.place
        place = np.arange(place.start, place.stop) if isinstance(place, range) else place
        ids = reading.ids[roles["id"]] if "id" in roles else None
        return Partition(
            LazyColumns({name: reading.values[name] for name in self.plan.columns}, self),
            time,
            entry,
            weight,
            _looked_up(np.array([*causes, 0], np.int16), reading.status.codes),
            place,
            subject_keys(place if ids is None else ids),
            subject_keys(reading.ids[roles["cluster"]]) if "cluster" in roles else None,
            ids,
        )

    def level_codes(self, name: str, labels: Labels) -> Integers:
        """Each row's position among the global levels of a column, or -1."""
        levels = self.levels[name]
        known: Any = np.full(len(labels.values) + 1, -1, np.int8 if len(levels) < 127 else np.int32)
        if len(levels) and len(labels.values):
            known[:-1] = pc.index_in(labels.values.cast(levels.type), levels).fill_null(-1)
        return _looked_up(known, labels.codes)


def _looked_up(table: Integers, codes: Integers) -> Any:
    return (
        look_up(table, np.require(codes, requirements="W")) if codes.itemsize == 1 else table[codes]
    )


def _own_numbers(column: Floats | Narrow) -> Floats:
    # A copy, so that kernels meet only contiguous, writable arrays, and no negative zero.
    return column.widened() if isinstance(column, Narrow) else column + 0.0


class LazyColumns(Columns):
    """A partition's columns, each of which is widened only if it is asked for."""

    def __init__(self, stored: dict[str, Any], coding: Coding) -> None:
        self.stored, self.coding = stored, coding
        self._found: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._found:
            column = self.stored[name]
            if isinstance(column, Labels):
                codes, dtype = self.coding.level_codes(name, column), self.coding.dtypes[name]
                column = pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
            elif isinstance(column, Narrow):
                column = column.widened()
            self._found[name] = column if isinstance(column, ExtensionArray) else _floats(column)
        return self._found[name]

    def __contains__(self, name: object) -> bool:
        return name in self.stored

    def __iter__(self) -> Iterator[str]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)

    def every(self, step: int) -> "LazyColumns":
        """One row in each `step`."""
        stored = {
            name: type(own)(own[0][::step].copy(), *own[1:])
            if isinstance(own, tuple)
            else own[::step]
            for name, own in self.stored.items()
        }
        return LazyColumns(stored, self.coding)


def _floats(column: Any) -> Floats:
    return column.astype(np.float64, copy=False)


def as_narrow(columns: Columns, name: str) -> Narrow:
    """A column that is known to hold a few whole numbers, in some rows."""
    column = columns.stored[name] if isinstance(columns, LazyColumns) else columns[name]
    found = column if isinstance(column, Narrow) else narrowed(column)
    assert found is not None
    return found


class Loader:
    """Reads one partition from its source again."""

    def __init__(self, partition: RawPartition, clean: bool, coding: Coding) -> None:
        self.partition, self.clean, self.coding = partition, clean, coding

    def __call__(self) -> Partition:
        """The rows."""
        raw, plan = self.partition.read(), self.coding.plan
        return self.coding(read_partition(raw, self.partition, plan, clean=self.clean))
