"""One Parquet file: its columns, and its row groups as spans that can be read alone."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from riskset.pipelines.readers.columns import Field, widened
from riskset.pipelines.readers.files import File
from riskset.pipelines.readers.metadata import fields_of, range_indexes, text_keys


@contextmanager
def _opened(file: File, coded: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    local = file.is_local
    with file.reading("Parquet"), pa.OSFile(file.path) if local else file.open() as stream:
        yield pq.ParquetFile(
            stream,
            read_dictionary=list(coded) or None,
            pre_buffer=not local,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )


class ParquetFile:
    """What the footer says. `spans` holds the rows of each row group."""

    decimal_style = None
    notes = ()

    def __init__(self, file: File) -> None:
        self.file = file
        with _opened(file) as parquet:
            schema, footer = parquet.schema_arrow, parquet.metadata
            self.spans = [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
        self._coded = _repetitive_text(schema, footer)
        self._indexes = range_indexes(schema, sum(self.spans))
        self.names: list[str] = [*schema.names, *self._indexes]
        self.fields = fields_of(schema) + [Field("number", whole=True)] * len(self._indexes)
        self.text_keys = text_keys(schema) if file.keys else {}

    def ranges(self, names: Sequence[str]) -> list[dict[str, tuple[Any, Any]]]:
        """The least and greatest values of `names` in each span, where the footer has them."""
        with _opened(self.file) as parquet:
            footer = parquet.metadata
        paths = [footer.schema.column(j).path for j in range(footer.num_columns)]
        ranges: list[dict[str, tuple[Any, Any]]] = [{} for _ in self.spans]
        for name in set(names) & set(paths):
            for i, span in enumerate(ranges):
                known = footer.row_group(i).column(paths.index(name)).statistics
                if known is not None and known.has_min_max:
                    span[name] = _comparable(known.min), _comparable(known.max)
                    if known.physical_type == "FLOAT":
                        span[name] = tuple(widened(np.array(span[name], np.float32)).tolist())
        return ranges

    def is_empty(self, name: str) -> bool:
        """Whether the footer shows that a column holds only nulls."""
        with _opened(self.file) as parquet:
            footer = parquet.metadata
        paths = [footer.schema.column(j).path for j in range(footer.num_columns)]
        if name not in paths:
            return False
        known = [footer.row_group(i).column(paths.index(name)) for i in range(len(self.spans))]
        return sum(c.statistics.null_count or 0 for c in known if c.statistics) == sum(self.spans)

    def read(self, names: Mapping[str, str], spans: range, start: int, stop: int) -> dict[str, Any]:
        """Rows `start` to `stop` of some consecutive spans."""
        columns = [name for name in dict.fromkeys(names.values()) if name not in self._indexes]
        with _opened(self.file, [name for name in columns if name in self._coded]) as parquet:
            if stop - start == sum(self.spans[i] for i in spans):
                table = parquet.read_row_groups(spans, columns, use_threads=False)
            else:
                batches = parquet.iter_batches(2**16, spans, columns, use_threads=False)
                table = pa.Table.from_batches(_between(batches, start, stop))
        found = {name: table[name] for name in columns}
        for name in self._indexes.keys() & names.values():
            index = self._indexes[name][sum(self.spans[: spans.start]) :][start:stop]
            found[name] = pa.chunked_array([np.arange(index.start, index.stop, index.step)])
        return {ours: found[name] for ours, name in names.items()}


def _repetitive_text(schema: pa.Schema, footer: Any) -> set[str]:
    """The text columns that are stored as short codes, and so are quickest to read as codes."""
    if not footer.num_row_groups or footer.num_columns != len(schema):
        return set()
    first, texts = footer.row_group(0), (pa.string(), pa.large_string())
    return {
        field.name
        for j, field in enumerate(schema)
        if field.type in texts and first.column(j).total_uncompressed_size < 3 * first.num_rows
    }


def _between(batches: Iterator[pa.RecordBatch], start: int, stop: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        if start < len(batch):
            yield batch[max(start, 0) : stop]
        start, stop = start - len(batch), stop - len(batch)
        if stop <= 0:
            return


def _comparable(value: Any) -> Any:
    if isinstance(value, datetime) and value.tzinfo:
        value = (value - value.utcoffset()).replace(tzinfo=None)  # type: ignore[operator]
    return np.datetime64(value, "us") if isinstance(value, date) else value
