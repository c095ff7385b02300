"""From whatever a user passes as a source to the `Source` that reads it."""

import os
from typing import Any

import pandas as pd
import pyarrow as pa

from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers.limits import MOST_COLUMNS
from riskset.pipelines.readers.source import ReadOptions, Source
from riskset.pipelines.readers.tables import ArrowSource, PandasSource


def form_of(source: Any) -> str:
    """Which kind of source this is: "files", "pandas", "Arrow", "Polars" or "Dask"."""
    if isinstance(source, str | os.PathLike):
        return "files"
    if isinstance(source, pd.DataFrame):
        return "pandas"
    if isinstance(source, pa.Table | pa.RecordBatch):
        return "Arrow"
    library = type(source).__module__.partition(".")[0]
    if library in ("dask", "polars") and type(source).__name__.endswith("Frame"):
        return library.title()
    raise OptionError(
        "A source must be a path, a URL, or a pandas, Dask, Arrow or Polars table, not"
        f" {type(source).__name__}."
    )


def open_source(source: Any, earlier: Any = None, options: ReadOptions | None = None) -> Source:
    """`source` as it stands now. What is still true of an `earlier` opening is kept."""
    opened = _open(source, earlier, options or ReadOptions())
    if len(opened.names) > MOST_COLUMNS:
        raise DataError(f"The source has over {MOST_COLUMNS:,} columns. Keep those that you need.")
    return opened


def _open(source: Any, earlier: Any, options: ReadOptions) -> Source:
    form = form_of(source)
    if form == "files":
        return _open_files(source, earlier, options)
    if form == "pandas":
        if getattr(earlier, "frame", None) is not source:
            return PandasSource(source)
        earlier.refresh()
        return earlier
    if form == "Dask":
        from riskset.pipelines.readers.dask_tables import DaskSource

        return DaskSource(source)
    if form == "Polars":
        source = source.lazy().collect().to_arrow()
    table = pa.table(source) if isinstance(source, pa.RecordBatch) else source
    same = isinstance(earlier, ArrowSource) and earlier.table is table
    return earlier if same else ArrowSource(table)


def _open_files(location: Any, earlier: Any, options: ReadOptions) -> Source:
    from riskset.pipelines.readers.files import list_files
    from riskset.pipelines.readers.folders import FileSource
    from riskset.pipelines.readers.workbooks import WorkbookSource, is_excel, is_workbook

    files = list_files(location)
    if options.sheet is not None and not all(map(is_excel, files)):
        raise OptionError("`sheet` is for a workbook, and the source is not one. Leave it out.")
    same = getattr(earlier, "files", None) == files and earlier.options == options
    if same and all(file.versioned for file in files):
        return earlier
    return (WorkbookSource if all(map(is_workbook, files)) else FileSource)(files, options)
