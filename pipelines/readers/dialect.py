"""How a delimited file is written, judged from its first lines."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

from riskset.pipelines.readers.columns import SPELLED, Field
from riskset.pipelines.readers.files import File
from riskset.pipelines.readers.spelling import MISSING, NUMBERS, looks_numeric

_HEAD_RECORDS = 200
_DELIMITERS = ",;\t|"
_POINT, _COMMA = re.compile(NUMBERS["point"]), re.compile(NUMBERS["comma"])
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")


class Dialect(NamedTuple):
    """A file's marks and header, and the lines and characters that come before its first row."""

    delimiter: str
    newline: str
    decimal_style: str | None
    header: list[str]
    header_lines: int
    header_end: int
    fields: list[Field]


def sniff(file: File, text: str, *, whole: bool) -> Dialect:
    """The dialect of a file that starts with `text`, which may be the `whole` of it."""
    if len(_BINARY.findall(text[:4096])) > len(text[:4096]) / 100:
        raise file.fault("A file is neither Parquet nor text. Save it as one of them.")
    lines = io.StringIO(text, newline="").readlines()
    lines = lines if whole else lines[:-1]
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    candidates = stated[1] if stated else _DELIMITERS
    if (
        lines[1:]
        and not set(lines[0]) & set(_DELIMITERS)
        and all(_COMMA.match(t.strip()) for t in lines[1:50])
    ):
        candidates = "\t"  # One column, whose commas are decimal.
    tables = {each: _records(lines, each) for each in candidates}
    delimiter = max(tables, key=lambda each: _table_score(tables[each]))
    records = [record for record in tables[delimiter] if record[1] > bool(stated)]
    if not records:
        raise file.fault("A file is empty. It needs a header and a row for each patient.")
    at, width = header_at([cells for cells, _ in records])
    (header, line), body = records[at], [cells for cells, _ in records[at + 1 :]]
    if len(header) < width:  # Either each row ends in a delimiter, or R wrote row names.
        trailing = all(not cells[-1].strip() for cells in body)
        header = [*header, ""] if trailing else ["", *header]
    newline = "\n" if "\n" in text or "\r" not in text else "\r"
    end = sum(map(len, lines[:line]))
    fields = _fields("".join(lines[line : records[-1][1]]), delimiter, width)
    valued = [[cell for cell, f in zip(row, fields, strict=False) if not f.quoted] for row in body]
    style = _decimal_style(valued, delimiter)
    return Dialect(delimiter, newline, style, header[:width], line, end, fields)


def _fields(body: str, delimiter: str, width: int) -> list[Field]:
    """Which columns the quotes mark as text, judged from the first rows.

    R and pandas quote text and leave numbers bare. Quotes on every cell say nothing of digits, and
    neither do quotes that a cell needs.
    """
    if '"' not in body:
        return [SPELLED] * width
    edge = re.escape(delimiter) + r"\r\n"
    cell = rf' *(?:"((?:[^"]|"")*+)" *|([^{edge}]*))(?:({re.escape(delimiter)})|\r\n?|\n|$)'
    quoted: list[set[str]] = [set() for _ in range(width)]
    bare: list[set[str]] = [set() for _ in range(width)]
    j = 0
    for inside, outside, more in re.findall(cell, body):
        if j < width:
            quoted[j].add(inside.strip())
            bare[j].add(outside.strip())
        j = j + 1 if more else 0
    blank = {"", *MISSING}
    needless = [any(c and not re.search(f'[{edge}"]', c) for c in each) for each in quoted]
    marked = [free and each <= blank for free, each in zip(needless, bare, strict=True)]
    if any(looks_numeric(c) for each in bare for c in each):
        return [SPELLED._replace(quoted=True, na="text") if m else SPELLED for m in marked]
    # A writer that puts NA for a missing number, or leaves it bare, has shown what it means by it.
    numbers = [all(map(looks_numeric, each - blank)) for each in quoted]
    shown = any(each & set(MISSING) for each, number in zip(quoted, numbers, strict=True) if number)
    na = "text" if any(each & set(MISSING) for each in bare) else "missing" if shown else "unsure"
    return [
        SPELLED._replace(na=na) if mark and not number else SPELLED
        for mark, number in zip(marked, numbers, strict=True)
    ]


def _records(lines: list[str], delimiter: str) -> list[tuple[list[str], int]]:
    """The first records that are not blank, each with the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for cells in reader:
            if "".join(cells).strip():
                records.append((cells, reader.line_num))
            if len(records) == _HEAD_RECORDS:
                break
    except csv.Error:
        pass
    return records


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


def _table_score(records: list[tuple[list[str], int]]) -> tuple[int, int]:
    """How well a delimiter fits: the records that it cuts into the usual number of cells."""
    rows = [cells for cells, _ in records]
    width = _usual_width(rows)
    return (sum(len(cells) == width for cells in rows), width) if width > 1 else (0, 0)


def header_at(rows: list[list[str]]) -> tuple[int, int]:
    """Which record is the header, below any titles, and how many cells a row has."""
    width = _usual_width(rows)
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    # A spreadsheet pads a title with empty cells, so it is told by how few it fills.
    enough = max(min(2, max(filled)), (max(filled) + 1) // 2 + (max(filled) > 3))
    for i, cells in enumerate(rows):
        if filled[i] < enough or cells[0].startswith("# "):
            continue
        if len(cells) >= width and not "".join(cells[width:]).strip():
            return i, width
        # A header one cell short stands above numbers; a title stands above the header.
        below = rows[i + 1] if i + 1 < len(rows) else []
        if len(cells) + 1 == len(below) == width and any(_POINT.match(c.strip()) for c in below):
            return i, width
    return 0, len(rows[0])


def _decimal_style(rows: list[list[str]], delimiter: str) -> str | None:
    """The decimal mark of the cells that have only one reading, if they agree."""
    cells = {cell.strip() for row in rows for cell in row}
    readings = {(bool(_POINT.match(cell)), bool(_COMMA.match(cell))) for cell in cells}
    points, commas = (True, False) in readings, (False, True) in readings
    if points != commas:
        return "point" if points else "comma"
    return "unknown" if commas or delimiter == ";" else None
