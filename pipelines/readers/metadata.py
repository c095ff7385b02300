"""What pandas records beside an Arrow or Parquet table, and its columns alone do not show."""

from typing import Any

import pyarrow as pa

from riskset.pipelines.readers.columns import Field, field_of


def _recorded(schema: pa.Schema) -> dict[str, Any]:
    return {each["name"]: each for each in (schema.pandas_metadata or {}).get("columns", ())}


def _declared(field: Field, recorded: dict[str, Any]) -> Field:
    if recorded.get("pandas_type") != "categorical" or field.kind not in ("number", "text"):
        return field
    ordered = field.ordered or bool((recorded.get("metadata") or {}).get("ordered"))
    return field._replace(kind="text", declared=True, ordered=ordered)


def fields_of(schema: pa.Schema) -> list[Field]:
    """The field of each column."""
    recorded = _recorded(schema)
    return [_declared(field_of(each.type), recorded.get(each.name, {})) for each in schema]


def text_keys(schema: pa.Schema) -> dict[str, Field]:
    """The columns of text or categories that were moved out of a file, into its folders' names."""
    return {
        name: _declared(Field("text", spelled=True, quoted=True, na="text"), each)
        for name, each in _recorded(schema).items()
        if name not in schema.names
        and (
            each["pandas_type"] in ("categorical", "unicode")
            or str(each.get("numpy_type")).startswith("str")
        )
    }


def range_indexes(schema: pa.Schema, rows: int) -> dict[str, range]:
    """A named index of evenly spaced numbers, of which pandas stores only the ends."""
    found = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict) and index.get("kind") == "range" and index["name"] is not None
    }
    # The record is copied unchanged into parts of the table, where it no longer says which row.
    return {name: r for name, r in found.items() if len(r) == rows and name not in schema.names}
