"""From whatever a user passes as the source of dated records to its layout."""

import os
from collections.abc import Mapping
from typing import Any

from riskset.pipelines.building.definition import Definition
from riskset.pipelines.building.layouts import Layout, meds_layout, plain_layout
from riskset.pipelines.building.omop import Folder, omop_layout
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers.files import list_files, redacted
from riskset.pipelines.readers.source import ReadOptions


def open_layout(source: Any, definition: Definition, columns: Any, options: ReadOptions) -> Layout:
    """Plain tables for a mapping. A folder is OMOP if it has a table `person`, and else MEDS."""
    if isinstance(source, Mapping):
        return plain_layout(source, definition, columns, options)
    if not isinstance(source, str | os.PathLike):
        raise OptionError(
            '`source` must be {"people": table, "events": table}, or an OMOP or MEDS folder.'
        )
    root = os.fspath(source).rstrip("/")
    entries = {file.name.partition("/")[0] for file in list_files(root)}
    names = [entry.partition(".")[0].lower() for entry in sorted(entries)]
    paths = {name: f"{root}/{entry}" for name, entry in zip(names, sorted(entries), strict=True)}
    if paths.keys() & {"person", "people"} and len(paths) < len(names):
        raise DataError(
            f"{redacted(root)} has the table `{max(names, key=names.count)}` twice. Keep one, or "
            "put the parts of a table in a folder with its name."
        )
    if "person" in paths:
        if columns is not None:
            raise OptionError("OMOP fixes the names of its columns, so leave out `columns`.")
        return omop_layout(Folder(paths, options), definition)
    if {"people", "events"} <= paths.keys():
        return plain_layout(
            {n: paths[n] for n in ("people", "events")}, definition, columns, options
        )
    return meds_layout(f"{root}/data" if "data" in entries else root, definition, columns)
