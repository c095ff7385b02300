"""Delta, Iceberg and Hudi tables, whose folders keep the files of rows that were deleted."""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from riskset.pipelines.errors import DataError, OptionError

_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}
_EXPORT = "Export the table as plain Parquet."
# Any other feature, such as deletion vectors, means that a live file cannot be taken as it is.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}


class Key(NamedTuple):
    """A column that is the same in a whole file. `text` says that its owner typed it as text."""

    name: str
    value: str
    text: bool = False


def live_files(
    system: Any, root: str, names: Collection[str], *, local: bool, globbed: bool
) -> dict[str, tuple[Key, ...]] | None:
    """Those of `names` that a table's log keeps, with their keys. None if they are in no table."""
    start = os.path.realpath(root) if local else root
    listed = {start + name[len(root) :]: name for name in names}
    tables = dict(_logs_among(listed))
    if not tables and (parquet := [name for name in listed if name.endswith(".parquet")]):
        folders = {name.rpartition("/")[0] for name in parquet} if globbed else ()
        tables = dict(_logs_above(system, {start, *folders}))
    if not tables:
        return None
    table = max(tables, key=len)
    if tables[table] != "Delta":
        raise DataError(
            f"The files belong to a table of {tables[table]}, whose folder keeps rows that were"
            f" deleted. {_EXPORT}"
        )
    if not f"{start}/".startswith(f"{table}/"):
        raise DataError(
            "The folder holds a Delta table, whose files include rows that were deleted. Name the"
            " table's own folder."
        )
    live = _delta_files(table if local else system.unstrip_protocol(table))
    live = {f"{table}/{path}": keys for path, keys in live.items()}
    if not globbed and any(path.startswith(f"{start}/") and path not in listed for path in live):
        raise DataError("A file that the Delta table's log names is missing. Restore the table.")
    if not (kept := {listed[path]: keys for path, keys in live.items() if path in listed}):
        raise DataError("The files belong to a Delta table, and none of them is in use any more.")
    return kept


def _logs_among(names: Collection[str]) -> Iterator[tuple[str, str]]:
    for name in names:
        for log, kind in _LOGS.items():
            if f"/{log}/" in name:
                yield name.partition(f"/{log}/")[0], kind
        if name.endswith(".metadata.json"):
            yield name.rpartition("/")[0].removesuffix("/metadata"), "Iceberg"


def _logs_above(system: Any, paths: set[str]) -> Iterator[tuple[str, str]]:
    folders = set()
    for path in paths:
        while path and path not in folders:
            folders.add(path)
            path = path.rpartition("/")[0]
    for folder in folders:
        if "=" in folder.rpartition("/")[2] or folder.endswith(".parquet"):
            continue
        # A reader's rights may end at the cohort's own folder, and each driver has its own error.
        with suppress(Exception):
            yield from ((folder, k) for log, k in _LOGS.items() if system.isdir(f"{folder}/{log}"))
            if f"{folder}/data" in folders and any(
                name.endswith(".metadata.json")
                for name in system.ls(f"{folder}/metadata", detail=False)
            ):
                yield folder, "Iceberg"


def _delta_files(url: str) -> dict[str, tuple[Key, ...]]:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise OptionError(
            "Reading a Delta table needs an extra: pip install 'riskset[delta]'."
        ) from None
    try:
        table = DeltaTable(url)
        metadata, features = table.metadata(), set(table.protocol().reader_features or ())
        types = {field.name: field.type.type for field in table.schema().fields}
        added = pa.table(table.get_add_actions(flatten=True))
        if "deletionVectors" in features and not pa.table(table.deletion_vectors()).num_rows:
            features.remove("deletionVectors")
    except Exception as error:
        raise DataError(
            f"The log of the Delta table cannot be read ({type(error).__name__}). Check that it is"
            " whole and open to you."
        ) from None
    features.discard("columnMapping")
    if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if unknown := sorted(features - _HARMLESS):
        raise DataError(f"The Delta table uses {', '.join(unknown)}, which is not read. {_EXPORT}")
    paths = [unquote(path) for path in added["path"].to_pylist()]
    if any("://" in path or path.startswith(("/", "file:")) for path in paths):
        raise DataError(f"The Delta table is a clone, whose files lie elsewhere. {_EXPORT}")
    values = {name: added[f"partition.{name}"].to_pylist() for name in metadata.partition_columns}
    return {
        path: tuple(
            Key(name, "" if each[i] is None else str(each[i]), types[name] == "string")
            for name, each in values.items()
        )
        for i, path in enumerate(paths)
    }
