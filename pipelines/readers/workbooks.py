"""Excel, SAS, Stata and SPSS files, which their libraries read whole."""

import io
from collections.abc import Hashable, Sequence
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers.columns import SPELLED, Field
from riskset.pipelines.readers.dialect import header_at
from riskset.pipelines.readers.files import File
from riskset.pipelines.readers.folders import files_fingerprint
from riskset.pipelines.readers.tables import PandasSource

_READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}
_EXCEL = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def _suffix(file: File) -> str:
    return PurePosixPath(file.name).suffix.lower()


def is_workbook(file: File) -> bool:
    """Whether `file` is of a kind that this module reads."""
    return _suffix(file) in (*_READERS, *_EXCEL)


class WorkbookSource(PandasSource):
    """One such file, held in memory."""

    def __init__(self, files: list[File]) -> None:
        if len(files) > 1:
            raise DataError("Excel, SAS, Stata and SPSS files are read one at a time. Name one.")
        self.files, (file,) = files, files
        self._excel = _suffix(file) in _EXCEL
        self._notes: list[str] = []
        try:
            library = import_module("python_calamine" if self._excel else "pyreadstat")
        except ImportError:
            raise OptionError(
                f"Reading {_suffix(file)} files needs an extra: pip install 'riskset[files]'."
            ) from None
        with file.reading(_suffix(file)), file.open() as stream:
            content = io.BytesIO(stream.read())
            if self._excel:
                frame = self._first_sheet(library.load_workbook(content))
            else:
                frame = _labelled(*getattr(library, _READERS[_suffix(file)])(content))
        super().__init__(frame)

    def _first_sheet(self, workbook: Any) -> pd.DataFrame:
        sheets = (workbook.get_sheet_by_name(name).to_python() for name in workbook.sheet_names)
        filled = [sheet for sheet in sheets if sheet]
        if len(filled) > 1:
            self._notes.append(f"Only the first of the workbook's {len(filled)} sheets was read.")
        rows = [[_cell(value) for value in row] for row in filled[0]] if filled else []
        if not (rows := [row for row in rows if any(row)]):
            raise self.files[0].fault("A file is empty. It needs a header and rows.")
        at, _ = header_at(rows[:200])
        return pd.DataFrame(rows[at + 1 :], columns=rows[at], dtype="str")

    def field(self, name: str) -> Field:
        """What the column `name` holds. A spreadsheet's cells are read as those of a CSV file."""
        field = super().field(name)
        return SPELLED if self._excel else field

    def state(self, names: Sequence[str]) -> Hashable | None:
        """The versions of these columns, if the file has one."""
        return super().state(names) if self.files[0].version else None

    def fingerprint(self) -> str:
        """A digest of the file's name, size and version."""
        return files_fingerprint(self.files)

    @property
    def notes(self) -> list[str]:
        """Whether sheets were left out."""
        return self._notes


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return str(value).strip()


def _labelled(frame: pd.DataFrame, metadata: Any) -> pd.DataFrame:
    """`frame` with categories for the columns whose every value has a label."""
    for name, labels in metadata.variable_value_labels.items():
        if name in frame and frame[name].dropna().isin(list(labels)).all():
            order = list(dict.fromkeys(labels[code] for code in sorted(labels, key=_code_order)))
            frame[name] = pd.Categorical(frame[name].map(labels), order)
    return frame


def _code_order(code: Any) -> tuple[bool, Any]:
    return isinstance(code, str), code
