"""One sheet of a workbook, as cells of text with what their types said of them."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

import pandas as pd

from riskset.pipelines.errors import OptionError, listing
from riskset.pipelines.readers.columns import SPELLED, Field
from riskset.pipelines.readers.dialect import header_at
from riskset.pipelines.readers.files import File
from riskset.pipelines.readers.labels import find_column
from riskset.pipelines.readers.limits import MOST_SHEET_CELLS, MOST_WORKBOOK_BYTES
from riskset.pipelines.readers.spelling import MISSING, looks_numeric
from riskset.pipelines.readers.totals import check_last_row

_DIMENSION = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)><[^/]')


def read_sheet(
    file: File, content: io.BytesIO, sheet: str | int | None
) -> tuple[pd.DataFrame, dict[str, Field], list[str]]:
    """The table on `sheet` or else the first visible one, its fields, and a note on the choice."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum, load_workbook

    _check_size(file, content)
    book = load_workbook(content)
    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if sheet is None:
        names = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    else:
        names = [_named(sheet, [each.name for each in sheets])]
    names = [name for name in names if book.get_sheet_by_name(name).start is not None]
    cells = book.get_sheet_by_name(names[0]).to_python() if names else []
    filled = [(row, texts) for row in cells if any(texts := [_text(value) for value in row])]
    if not filled:
        raise file.fault("A sheet is empty. It needs a header and rows, or name another `sheet`.")
    at, _ = header_at([texts for _, texts in filled[:200]])
    header, rows = filled[at][1], [texts for _, texts in filled[at + 1 :]]
    if rows:
        check_last_row(file, rows[-200:-1], rows[-1], len(rows))
    fields = _fields([[row[j] for row, _ in filled[at + 1 :]] for j in range(len(header))])
    notes = [
        f"Only the sheet {name!r} was read, and not {listing(names[1:])}. Choose with `sheet`."
        for name in names[: len(names) > 1]
    ]
    frame = pd.DataFrame(rows, columns=header, dtype="str")
    return frame, dict(zip(header, fields, strict=True)), notes


def _named(sheet: str | int, names: list[str]) -> str:
    if name := find_column(str(sheet), names):
        return name
    if not isinstance(sheet, str) and sheet <= len(names):
        return names[sheet - 1]
    raise OptionError("The workbook has no such `sheet`.", f"Its sheets are {listing(names)}.")


def _text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return str(value).strip()


def _fields(columns: Sequence[Sequence[Any]]) -> list[Field]:
    """Columns of text cells are text, unless the sheet keeps all its numbers that way too."""
    typed = any(isinstance(value, int | float) for column in columns for value in column)
    fields = []
    for column in columns:
        if not all(isinstance(value, str) for value in column):
            fields.append(SPELLED)
        elif typed:
            fields.append(SPELLED._replace(quoted=True, na="unsure"))
        else:
            cells = {value.strip() for value in column} - {"", *MISSING}
            fields.append(
                SPELLED if all(map(looks_numeric, cells)) else SPELLED._replace(na="unsure")
            )
    return fields


def _check_size(file: File, content: io.BytesIO) -> None:
    """Refuse what the library would unpack, or lay out as a full grid, until memory ran out."""
    if zipfile.is_zipfile(content):
        archive = zipfile.ZipFile(content)
        if sum(member.file_size for member in archive.infolist()) > MOST_WORKBOOK_BYTES:
            raise file.fault(
                f"A workbook may unpack to {MOST_WORKBOOK_BYTES >> 30} GB. Save it as CSV."
            )
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with archive.open(name) as stream:
                    if _spanned_cells(stream) > MOST_SHEET_CELLS:
                        raise file.fault(
                            f"A sheet spans over {MOST_SHEET_CELLS:,} cells. Clear any stray cell"
                            " far below or beside its table."
                        )
    content.seek(0)


def _spanned_cells(stream: IO[bytes]) -> int:
    head = stream.read(2**12)
    if (stated := _DIMENSION.search(head)) and (
        cells := _area([stated.groups()])
    ) <= MOST_SHEET_CELLS:
        return cells
    # The stated extent also counts cells that have only a format, which cost nothing.
    return _area(_filled_cells(head, stream))


def _filled_cells(block: bytes, stream: IO[bytes]) -> Iterator[tuple[bytes, bytes]]:
    yield from _FILLED_CELL.findall(block)
    while fresh := stream.read(2**22):
        yield from _FILLED_CELL.findall(block := block[-200:] + fresh)


def _area(references: Any) -> int:
    """The cells from A1 to the furthest of some (column letters, row number) pairs."""
    letters, height = set(), 0
    for column, row in references:
        letters.add(column)
        height = max(height, int(row))
    widths = (sum((c - 64) * 26**i for i, c in enumerate(reversed(each))) for each in letters)
    return max(widths, default=0) * height
