"""One CSV or TSV file, in whatever form it was saved, cut into spans that can be read alone."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import threading
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from riskset.pipelines.cohort.columns import SPELLED
from riskset.pipelines.cohort.files import File
from riskset.pipelines.cohort.spelling import NUMBERS
from riskset.pipelines.runtime import Parts

SPAN_BYTES = 2**25
_HEAD_BYTES = 2**20
_HEAD_RECORDS = 200
_DELIMITERS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_UNITS = {"utf-16-le": "<u2", "utf-16-be": ">u2", "utf-32-le": "<u4", "utf-32-be": ">u4"}


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    (name,) = (n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n)
    return archive.open(name)


_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _only_member,
}
_paused = threading.local()


class DelimitedFile:
    """A file's dialect and header, and where it can be cut. `spans` holds the rows of each cut."""

    def __init__(self, file: File) -> None:
        self.file = file
        self.notes: list[str] = []
        with file.reading("CSV"), self._stream(0) as stream:
            head = stream.read(_HEAD_BYTES)
        mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
        self.encoding = _MARKS[mark] if mark else _unmarked_encoding(head)
        # Latin-1 gives a character for each byte, so the header is found whatever the code page.
        sniffed = self.encoding if self.encoding in _UNITS else "latin-1"
        text = head[len(mark) :].decode(sniffed, "ignore")
        self.newline = "\n" if "\n" in text or "\r" not in text else "\r"
        header, skipped = self._find_header(text, whole=len(head) < _HEAD_BYTES)
        body = len(mark) + len(text[:skipped].encode(sniffed))
        with file.reading("CSV"):
            self._cut(head[len(mark) : body], body)
            names = [name.encode(sniffed).decode(self.encoding) for name in header]
        self.names = [name.strip().strip("\ufeff") for name in names]
        self.fields = [SPELLED] * len(names)
        self.spans = Parts(range(len(self.cuts) - 1)).collect(self._count)

    @contextmanager
    def _stream(self, start: int, *, pause: bool = False) -> Iterator[IO[bytes]]:
        """The unpacked bytes from `start` on.

        A packed file can only be read from its start, so a thread that may be given a later span
        keeps its place.
        """
        held, _paused.held = getattr(_paused, "held", None), None
        if held and held[0] == self.file and held[1].tell() <= start:
            _, stream, stack = held
        else:
            if held:
                held[2].close()
            stack = ExitStack()
            stream = stack.enter_context(self.file.open())
            magic = stream.read(8)
            stream.seek(0)
            unpack = next((f for key, f in _UNPACKERS.items() if magic.startswith(key)), None)
            stream = stack.enter_context(unpack(stream)) if unpack else stream
            pause &= unpack is not None
        with stack:
            stream.seek(start)
            yield stream
            if pause:
                _paused.held = self.file, stream, stack.pop_all()

    def _find_header(self, text: str, whole: bool) -> tuple[list[str], int]:
        """Settle the dialect. Gives the names, and the characters up to the end of their line."""
        if "\0" in text:
            raise self.file.fault("A file is neither Parquet nor text. Save it as one of them.")
        lines = io.StringIO(text, newline="").readlines()
        lines = lines if whole else lines[:-1]
        stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
        tables = {each: _records(lines, each) for each in (stated[1] if stated else _DELIMITERS)}
        self.delimiter = max(tables, key=lambda each: _table_score(tables[each]))
        records = [record for record in tables[self.delimiter] if record[1] > bool(stated)]
        if not records:
            raise self.file.fault("A file is empty. It needs a header and a row for each patient.")
        at, width = header_at([cells for cells, _ in records])
        (header, line), body = records[at], [cells for cells, _ in records[at + 1 :]]
        if len(header) < width:  # Either each row ends in a delimiter, or R wrote row names.
            trailing = all(not cells[-1].strip() for cells in body)
            header = [*header, ""] if trailing else ["", *header]
        self.decimal_style = _decimal_style(body, self.delimiter)
        self.header_lines = line
        return header[:width], sum(map(len, lines[:line]))

    def _cut(self, header: bytes, body: int) -> None:
        """Find the ends of records at which to cut, and whether the whole file is UTF-8."""
        unit = np.dtype(_UNITS.get(self.encoding, "u1"))
        self.cuts, rest, utf8 = [body], b"", _is_utf8(header)
        with self._stream(body) as stream:
            while block := rest + (fresh := stream.read(SPAN_BYTES)):
                end = len(block)
                if len(fresh) == SPAN_BYTES:
                    units = np.frombuffer(block, unit, len(block) // unit.itemsize)
                    end = _last_record_end(units, ord(self.newline)) * unit.itemsize
                utf8 = utf8 and _is_utf8(block[:end])
                rest = block[end:]
                if end:
                    self.cuts.append(self.cuts[-1] + end)
        if self.encoding == "utf-8" and not utf8:
            self.encoding = "cp1252"
            self.notes.append("A file is not UTF-8, so its text was read as Windows-1252.")

    def _count(self, span: int) -> int:
        return self._table(span, [0]).num_rows

    def _table(self, span: int, columns: list[int]) -> pa.Table:
        start, stop = self.cuts[span : span + 2]
        with self.file.reading("CSV"):
            with self._stream(start, pause=stop < self.cuts[-1]) as stream:
                data = stream.read(stop - start)
            if self.encoding != "utf-8":
                data = data.decode(self.encoding).encode()
            data = data.rstrip(b"\x1a") + b"\n"
            table = self._parse(data, columns, span)
            if _blank_rows(table).true_count:
                everything = self._parse(data, list(range(len(self.names))), span)
                table = table.filter(pc.invert(_blank_rows(everything)))
        return table

    def _parse(self, data: bytes, columns: list[int], span: int) -> pa.Table:
        ragged = []

        def on_ragged(row: Any) -> str:
            if row.text.strip(f' \t\r\n"{self.delimiter}'):
                ragged.append(row)
            return "skip"

        if b' "' in data:  # Padding before a quote would make the quote part of the cell.
            opening = rb"(^|%s) +\"" % re.escape(self.delimiter.encode())
            data = re.sub(opening, rb'\1"', data, flags=re.MULTILINE)
        names = [str(i) for i in range(len(self.names))]
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(use_threads=False, column_names=names, block_size=len(data) + 1),
            arrow_csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                include_columns=[names[i] for i in columns],
            ),
        )
        if ragged:
            row = ragged[0]
            line = self.header_lines + 1 + data.count(self.newline.encode(), 0, _at(data, row.text))
            where = f"Line {line:,}" if span == 0 else f"A line after byte {self.cuts[span]:,}"
            raise self.file.fault(
                f"{where} of a file has {row.actual_columns} cells where the header has"
                f" {row.expected_columns}. The file may be truncated, end in a footnote, or have"
                " a delimiter inside a cell that is not quoted."
            )
        if data.count(b'"') % 2 and _swallowed_rows(data, self.delimiter):
            raise self.file.fault("A quote in a file is never closed. Close it or remove it.")
        return table

    def ranges(self, names: Any) -> list[dict[str, Any]]:
        """Nothing is known of a span before it is read."""
        return [{} for _ in self.spans]

    def read(self, names: Mapping[str, str], spans: range, start: int, stop: int) -> dict[str, Any]:
        """Rows `start` to `stop` of some consecutive spans, as text."""
        at = {ours: self.names.index(name) for ours, name in names.items()}
        tables = [self._table(span, sorted(set(at.values()))) for span in spans]
        table = pa.concat_tables(tables)[start:stop]
        return {ours: table[str(i)] for ours, i in at.items()}


def _unmarked_encoding(head: bytes) -> str:
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or data.decode() is not None
    except UnicodeDecodeError:
        return False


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
    agreeing = sum(len(cells) == width for cells in rows)
    # Decimal commas cut the rows of a single column, but not its header.
    if width < 2 or re.search(r"(^|[;\t|])\s*-?\d+$", rows[header_at(rows)[0]][0]):
        return 0, 0
    return agreeing, width


def header_at(rows: list[list[str]]) -> tuple[int, int]:
    """Which record is the header, below any titles, and how many cells a row has."""
    width = _usual_width(rows)
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    # A spreadsheet pads a title with empty cells, so it is told by how few it fills.
    enough = max(min(2, max(filled)), (max(filled) + 1) // 2 + (max(filled) > 3))
    for i, cells in enumerate(rows):
        alone = len(cells) == width - 1 and all(len(row) == width for row in rows[i + 1 :])
        labelled = not any(
            re.match(NUMBERS["point"], cell.strip()) for cell in sum(rows[i + 1 : i + 2], [])
        )
        if cells[0].startswith("# ") or filled[i] < enough:
            continue
        if len(cells) == width or (alone and not labelled):
            return i, width
        if len(cells) > width and not "".join(cells[width:]).strip():
            return i, width
    return 0, len(rows[0])


def _decimal_style(rows: list[list[str]], delimiter: str) -> str | None:
    """The decimal mark of the cells that have only one reading, if they agree."""
    point, comma = re.compile(NUMBERS["point"]), re.compile(NUMBERS["comma"])
    cells = {cell.strip() for row in rows for cell in row}
    readings = {(bool(point.match(cell)), bool(comma.match(cell))) for cell in cells}
    points, commas = (True, False) in readings, (False, True) in readings
    if points != commas:
        return "point" if points else "comma"
    return "unknown" if commas or delimiter == ";" else None


def _last_record_end(units: Any, newline: int) -> int:
    """The end of the last line that is outside quotes, or failing that of the last line."""
    ends = np.flatnonzero(units == newline)
    outside = ends[np.searchsorted(np.flatnonzero(units == ord('"')), ends) % 2 == 0]
    return int(max(outside[-1:], default=max(ends[-1:], default=-1))) + 1


def _blank_rows(table: pa.Table) -> pa.Array:
    blank = pa.array(np.ones(table.num_rows, bool))
    for column in table.columns:
        if blank.true_count:
            blank = pc.and_(blank, pc.equal(pc.utf8_trim_whitespace(column.combine_chunks()), ""))
    return blank


def _at(data: bytes, text: str) -> int:
    found = re.search(rb"(?<![^\r\n])%s(?![^\r\n])" % re.escape(text.encode()), data)
    return found.start() if found else 0


def _swallowed_rows(data: bytes, delimiter: str) -> bool:
    """Whether a cell opens with a quote that runs to the end, taking the later rows with it."""
    quoted = rb'(?<![^\r\n%s])"(?:[^"]++|"")*+("|\Z)' % re.escape(delimiter.encode())
    return any(not match[1] for match in re.finditer(quoted, data))
