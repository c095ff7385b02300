"""Excel, SAS, Stata and SPSS files, which their libraries read whole."""

import io
from collections.abc import Hashable, Sequence
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers.columns import Field
from riskset.pipelines.readers.encodings import GIVE_ENCODING
from riskset.pipelines.readers.files import File, files_fingerprint
from riskset.pipelines.readers.labels import plain
from riskset.pipelines.readers.limits import MOST_WHOLE_BYTES, MOST_WORKBOOK_BYTES
from riskset.pipelines.readers.sheets import read_sheet
from riskset.pipelines.readers.source import ReadOptions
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


def is_excel(file: File) -> bool:
    """Whether `file` has sheets."""
    return _suffix(file) in _EXCEL


def is_workbook(file: File) -> bool:
    """Whether `file` is of a kind that this module reads."""
    return _suffix(file) in (*_READERS, *_EXCEL)


class WorkbookSource(PandasSource):
    """One such file, held in memory."""

    def __init__(self, files: list[File], options: ReadOptions) -> None:
        if len(files) > 1:
            raise DataError("Excel, SAS, Stata and SPSS files are read one at a time. Name one.")
        self.files, (file,), self.options = files, files, options
        self._notes: list[str] = []
        self._fields: dict[str, Field] = {}
        self._codes: dict[str, tuple[tuple[Any, str], ...]] = {}
        if file.size > (most := MOST_WORKBOOK_BYTES if is_excel(file) else MOST_WHOLE_BYTES):
            raise file.fault(f"A file of this kind may have {most >> 30} GB. Save it as Parquet.")
        try:
            library = import_module("python_calamine" if is_excel(file) else "pyreadstat")
        except ImportError:
            raise OptionError(
                f"Reading {_suffix(file)} files needs an extra: pip install 'riskset[files]'."
            ) from None
        with file.reading(_suffix(file)), file.open() as stream:
            content = io.BytesIO(stream.read())
            if is_excel(file):
                frame, self._fields, self._notes = read_sheet(file, content, options.sheet)
            else:
                frame = self._labelled(*self._statistical(library, content))
        self.hint = "The workbook has other sheets: name one with `sheet`." * len(self._notes)
        super().__init__(frame)

    def _statistical(self, library: Any, content: io.BytesIO) -> tuple[pd.DataFrame, Any]:
        file, encoding = self.files[0], self.options.encoding
        given = {"encoding": encoding} if encoding and _suffix(file) != ".por" else {}
        try:
            return getattr(library, _READERS[_suffix(file)])(content, **given)
        except (UnicodeError, library.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise file.fault(f"The text of a file cannot be decoded. {GIVE_ENCODING}") from None
            raise

    def _labelled(self, frame: pd.DataFrame, metadata: Any) -> pd.DataFrame:
        """`frame` with categories for the columns whose values mostly have labels."""
        own = metadata.column_names_to_labels.items()
        self.variable_labels = {name: text.strip() for name, text in own if text and text.strip()}
        for name, labels in metadata.variable_value_labels.items():
            if name not in frame:
                continue
            numeric = pd.api.types.is_numeric_dtype(frame[name])
            # Stata's labelled missing values, such as .a, are missing already.
            labels = {c: t.strip() for c, t in labels.items() if isinstance(c, str) != numeric}
            labels = {plain(code): text for code, text in labels.items() if text}
            seen = [code for code in map(plain, frame[name].dropna().unique()) if code != ""]
            bare = [code for code in seen if code not in labels]
            whole = not any(isinstance(code, float) for code in seen)
            if labels and (not bare or not numeric or (whole and 2 * len(bare) < len(seen))):
                labels = dict(sorted((labels | {code: str(code) for code in bare}).items()))
                order = list(dict.fromkeys(labels.values()))
                frame[name] = pd.Categorical(frame[name].map(labels), order, ordered=True)
            self._codes[name] = tuple(labels.items())
        for name, stored in metadata.readstat_variable_types.items():
            if stored == "float" and name in frame and frame[name].dtype == np.float64:
                frame[name] = frame[name].astype(np.float32)
        return frame

    def field(self, name: str) -> Field:
        """What the column `name` holds. A spreadsheet's cells are read as those of a CSV file."""
        field = super().field(name)
        return self._fields.get(name) or field._replace(codes=self._codes.get(name, ()))

    def state(self, names: Sequence[str]) -> Hashable | None:
        """The versions of these columns, if the file has one."""
        return super().state(names) if self.files[0].versioned else None

    def fingerprint(self) -> str:
        """A digest of the file's name, size and version."""
        return files_fingerprint(self.files)

    @property
    def notes(self) -> list[str]:
        """Whether sheets were left out."""
        return self._notes
