"""Tables that are already in Python: pandas, and Arrow, which Polars shares."""

import hashlib
import uuid
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from riskset.pipelines.errors import DataError
from riskset.pipelines.readers.columns import SPELLED, Field, Raw, field_of, standard
from riskset.pipelines.readers.filters import Filters
from riskset.pipelines.readers.metadata import fields_of, range_indexes
from riskset.pipelines.readers.source import RawPartition, Source, cuts


def from_pandas(series: pd.Series) -> tuple[Raw, Field]:
    """A pandas column as NumPy or Arrow, without a copy where its type allows."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        values = series.to_numpy()
        if not dtype.isnative:
            values = values.astype(dtype.newbyteorder())
        return values, Field("number", whole=dtype.kind != "f", single=values.dtype == np.float32)
    declared = isinstance(dtype, pd.CategoricalDtype)
    if isinstance(dtype, pd.SparseDtype):
        return from_pandas(series.sparse.to_dense())
    if declared and pd.api.types.infer_dtype(dtype.categories) in ("interval", "mixed-integer"):
        series = series.cat.rename_categories(str)
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Numbers among words, as a spreadsheet gives them, are read as the cells of a CSV file.
        return pa.array(series.astype("str"), from_pandas=True), SPELLED
    return array, field_of(array.type, declared=declared)


class Held:
    """The columns of one partition, as views of a table in memory."""

    def __init__(self, columns: dict[str, Raw], owner: Any = None) -> None:
        self.columns = columns
        # While pandas sees a reference to its columns, it copies them before it writes.
        self.owner = owner

    def __call__(self) -> dict[str, Raw]:
        """The columns."""
        return self.columns

    def __reduce__(self) -> tuple[Any, ...]:
        # Arrow would pickle the whole array that a slice looks into.
        return Held, ({name: _compact(raw) for name, raw in self.columns.items()},)


def _compact(raw: Raw) -> Raw:
    if isinstance(raw, np.ndarray):
        return raw
    chunks = [standard(chunk) for chunk in getattr(raw, "chunks", [raw])]
    return pa.chunked_array([pa.concat_arrays([chunk]) for chunk in chunks]) if chunks else raw


def _held(columns: dict[str, Raw], total: int, rows: int, owner: Any = None) -> list[RawPartition]:
    return [
        RawPartition(Held({name: raw[a:b] for name, raw in columns.items()}, owner), a, b - a)
        for a, b in cuts(total, rows)
    ]


def check_single(name: str, count: int) -> None:
    """Refuse a name that `count` columns share."""
    if count > 1:
        raise DataError(f"{count} columns are named `{name}`. Rename all but one.")


def digest_of(names: Sequence[str], parts: Iterable[bytes]) -> str:
    """One digest of a table, from its names and the digests of its parts."""
    digest = hashlib.sha256(repr(names).encode())
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def column_digest(series: pd.Series) -> bytes:
    """A digest of a column's type and values."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        values = np.ascontiguousarray(series.to_numpy())
    else:
        hashable = series.astype("str") if series.dtype == object else series
        values = pd.util.hash_pandas_object(hashable, index=False).to_numpy()
    levels = series.cat.categories.tolist() if series.dtype == "category" else None
    digest = hashlib.sha256(repr((str(series.dtype), levels)).encode())
    digest.update(values.data)
    return digest.digest()


class _Snapshot:
    """A pandas column as it was when it was read."""

    def __init__(self, series: pd.Series) -> None:
        self.series = series
        self.raw, self.field = from_pandas(series)
        self.version = uuid.uuid4().int
        self.mark = self._mark(self.raw) if isinstance(self.raw, np.ndarray) else None

    @staticmethod
    def _mark(values: Any) -> tuple[Any, ...]:
        # Any write through pandas moves the column, since this snapshot refers to it. The sample
        # is for writes to a NumPy array that the table was told not to copy.
        return values.__array_interface__, values[:: values.size // 64 + 1].tobytes()

    def shows(self, series: pd.Series) -> bool:
        if series.dtype != self.series.dtype:
            return False
        if self.mark:
            return self.mark == self._mark(series.to_numpy())
        if series.dtype == "category" and not series.cat.categories.equals(
            self.series.cat.categories
        ):
            return False
        return series.equals(self.series)


class PandasSource(Source):
    """A DataFrame. Each analysis sees it as it is when the analysis starts."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._snapshots: dict[str, _Snapshot] = {}
        self.refresh()

    def refresh(self) -> None:
        """Look at the table again."""
        labels = list(self.frame.columns)
        levels = [name for name in self.frame.index.names if name and name not in labels]
        self.names = [str(label) for label in (*labels, *levels)]
        self._labels = dict(zip(self.names, [*labels, *levels], strict=True))
        self._levels, self._counts = levels, Counter(self.names)
        self._current: set[str] = set()

    def _series(self, name: str) -> pd.Series:
        check_single(name, self._counts[name])
        label = self._labels[name]
        if label in self._levels:
            return pd.Series(self.frame.index.get_level_values(label))
        return self.frame[label]

    def _snapshot(self, name: str) -> _Snapshot:
        if name not in self._current:
            series = self._series(name)
            if name not in self._snapshots or not self._snapshots[name].shows(series):
                self._snapshots[name] = _Snapshot(series)
            self._current.add(name)
        return self._snapshots[name]

    def field(self, name: str) -> Field:
        """What the column `name` holds."""
        return self._snapshot(name).field

    def partitions(
        self, names: Mapping[str, str], rows: int, filters: Filters = ()
    ) -> list[RawPartition]:
        """Views of `rows` rows each."""
        taken = {ours: self._snapshot(name) for ours, name in names.items()}
        columns = {name: snapshot.raw for name, snapshot in taken.items()}
        return _held(columns, len(self.frame), rows, taken)

    def state(self, names: Sequence[str]) -> Hashable:
        """The versions of these columns."""
        return tuple(self._snapshot(name).version for name in names)

    def fingerprint(self) -> str:
        """A digest of the content."""
        columns = [series for _, series in self.frame.items()]
        columns += [self._series(str(level)) for level in self._levels]
        return digest_of(self.names, map(column_digest, columns))


class ArrowSource(Source):
    """An Arrow table, which cannot change."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        self._whole = table
        for name, index in range_indexes(table.schema, table.num_rows).items():
            values = np.arange(index.start, index.stop, index.step)
            self._whole = self._whole.append_column(name, pa.array(values))
        self.names = self._whole.column_names
        self._fields = dict(zip(self.names, fields_of(self._whole.schema), strict=True))
        self._version = uuid.uuid4().int

    def field(self, name: str) -> Field:
        """What the column `name` holds."""
        check_single(name, self.names.count(name))
        return self._fields[name]

    def partitions(
        self, names: Mapping[str, str], rows: int, filters: Filters = ()
    ) -> list[RawPartition]:
        """Slices of `rows` rows each."""
        columns = {ours: self._whole[name] for ours, name in names.items()}
        return _held(columns, self.table.num_rows, rows)

    def state(self, names: Sequence[str]) -> Hashable:
        """Always the same."""
        return self._version

    def fingerprint(self) -> str:
        """A digest of the content."""
        return digest_of(self.names, (column_digest(c.to_pandas()) for c in self._whole.columns))
