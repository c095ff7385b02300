"""One CSV or TSV file, in whatever form it was saved, cut into spans that can be read alone."""

import bz2
import codecs
import gzip
import lzma
import re
import threading
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers.columns import SPELLED
from riskset.pipelines.readers.dialect import sniff
from riskset.pipelines.readers.files import File

SPAN_BYTES = 2**25
_HEAD_BYTES = 2**20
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


def _as_windows(error: Any) -> tuple[str, int]:
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


# Byte by byte, so that a file pasted together from both encodings is read rightly too.
codecs.register_error("riskset.cp1252", _as_windows)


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
        self.dialect = sniff(file, text, whole=len(head) < _HEAD_BYTES)
        self.decimal_style = self.dialect.decimal_style
        body = len(mark) + len(text[: self.dialect.header_end].encode(sniffed))
        with file.reading("CSV"):
            self._cut(head[len(mark) : body], body)
            names = [self._decode(name.encode(sniffed)) for name in self.dialect.header]
        self.names = [name.strip().strip("\ufeff") for name in names]
        self.fields = [SPELLED] * len(names)
        self.spans = Parts(range(len(self.cuts) - 1)).collect(self._count)

    def _decode(self, data: bytes) -> str:
        return data.decode(self.encoding, "strict" if self.encoding in _UNITS else "riskset.cp1252")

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

    def _cut(self, header: bytes, body: int) -> None:
        """Find the ends of records at which to cut, and whether the whole file is UTF-8."""
        unit = np.dtype(_UNITS.get(self.encoding, "u1"))
        self.cuts, rest, utf8 = [body], b"", _is_utf8(header)
        with self._stream(body) as stream:
            while block := rest + (fresh := stream.read(SPAN_BYTES)):
                end = len(block)
                if len(fresh) == SPAN_BYTES:
                    units = np.frombuffer(block, unit, len(block) // unit.itemsize)
                    end = _last_record_end(units, ord(self.dialect.newline)) * unit.itemsize
                utf8 = utf8 and _is_utf8(block[:end])
                rest = block[end:]
                if end:
                    self.cuts.append(self.cuts[-1] + end)
        if self.encoding == "utf-8" and not utf8:
            self.notes.append("A file has text that is not UTF-8, which was read as Windows-1252.")

    def _count(self, span: int) -> int:
        return self._table(span, [0]).num_rows

    def _table(self, span: int, columns: list[int]) -> pa.Table:
        start, stop = self.cuts[span : span + 2]
        with self.file.reading("CSV"):
            with self._stream(start, pause=stop < self.cuts[-1]) as stream:
                data = stream.read(stop - start)
            if self.encoding in _UNITS or not data.isascii():
                data = self._decode(data).encode()
            # Old exports pad cells with NUL, and end with Ctrl-Z.
            data = data.replace(b"\0", b"").rstrip(b"\x1a\r\n") + b"\n"
            table = self._parse(data, columns, span)
            if _blank_rows(table).true_count:
                everything = self._parse(data, list(range(len(self.names))), span)
                table = table.filter(pc.invert(_blank_rows(everything)))
        return table

    def _parse(self, data: bytes, columns: list[int], span: int) -> pa.Table:
        ragged = []

        def on_ragged(row: Any) -> str:
            if row.text.strip(f' \t\r\n"{self.dialect.delimiter}'):
                ragged.append(row)
            return "skip"

        if b' "' in data:  # Padding before a quote would make the quote part of the cell.
            opening = rb"(^|%s) +\"" % re.escape(self.dialect.delimiter.encode())
            data = re.sub(opening, rb'\1"', data, flags=re.MULTILINE)
        names = [str(i) for i in range(len(self.names))]
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(use_threads=False, column_names=names, block_size=len(data) + 1),
            arrow_csv.ParseOptions(
                delimiter=self.dialect.delimiter,
                newlines_in_values=True,
                invalid_row_handler=on_ragged,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                include_columns=[names[i] for i in columns],
            ),
        )
        if ragged:
            row = ragged[0]
            line = (
                self.dialect.header_lines
                + 1
                + data.count(self.dialect.newline.encode(), 0, _at(data, row.text))
            )
            where = f"Line {line:,}" if span == 0 else f"A line after byte {self.cuts[span]:,}"
            raise self.file.fault(
                f"{where} of a file has {row.actual_columns} cells where the header has"
                f" {row.expected_columns}. The file may be truncated, end in a footnote, or have"
                " a delimiter inside a cell that is not quoted."
            )
        spare_lines = b'"' in data and table.num_rows < data.count(self.dialect.newline.encode())
        if spare_lines and _swallowed_rows(data, self.dialect.delimiter):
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
    """Whether a quote runs over line ends and is not closed at the end of a cell."""
    edge = rb"\r\n" + re.escape(delimiter.encode())
    quoted = rb'(?<![^%s])"(?:[^"]++|"")*+(" *+(?![^%s]))?' % (edge, edge)
    return any(not cell[1] and b"\n" in cell[0] for cell in re.finditer(quoted, data))
