"""One CSV or TSV file, in whatever form it was saved, cut into spans that can be read alone."""

import bz2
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

from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers.dialect import sniff
from riskset.pipelines.readers.encodings import (
    GIVE_ENCODING,
    UNITS,
    find_encoding,
    looks_western,
    not_utf8,
)
from riskset.pipelines.readers.files import File
from riskset.pipelines.readers.limits import MOST_COLUMNS, MOST_LINE_BYTES
from riskset.pipelines.readers.spelling import MISSING
from riskset.pipelines.readers.totals import TOTAL, check_last_row

SPAN_BYTES = 2**25
_HEAD_BYTES = 2**20
_BARE_MISSING = [f"{a}{word}{b}" for word in MISSING for a in ("", " ") for b in ("", " ")]
_STARTS_WITH_TOTAL = re.compile(rb'[ ",;\t|]*' + TOTAL.encode())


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

    def __init__(self, file: File, encoding: str | None = None) -> None:
        self.file = file
        self.notes: list[str] = []
        head, whole = self._head()
        mark, self.encoding = find_encoding(head, encoding)
        self._guessed = self.encoding == "utf-8" and bool(mark or not encoding)
        self._garbled = False
        # Latin-1 gives a character for each byte, so the header is found whatever the code page.
        sniffed = self.encoding if self.encoding in UNITS else "latin-1"
        text = head[len(mark) :].decode(sniffed, "ignore")
        self.dialect = sniff(file, text, whole=whole)
        if len(self.dialect.header) > MOST_COLUMNS:
            raise file.fault(f"A file has over {MOST_COLUMNS:,} columns. Keep those that you need.")
        self.decimal_style = self.dialect.decimal_style
        body = len(mark) + len(text[: self.dialect.header_end].encode(sniffed))
        with file.reading("CSV"):
            self._cut(head[len(mark) : body], body)
            names = [self._decode(name.encode(sniffed)) for name in self.dialect.header]
        self.names = [name.strip().strip("\ufeff") for name in names]
        self.fields = self.dialect.fields
        counts = Parts(range(len(self.cuts) - 1)).collect(self._count)
        self.spans = [count for count, _ in counts]
        if last := next((last for count, last in reversed(counts) if count), None):
            check_last_row(file, last[:-1], last[-1], sum(self.spans))

    def _head(self) -> tuple[bytes, bool]:
        """The first lines, and whether they are the whole file."""
        with self.file.reading("CSV"), self._stream(0) as stream:
            head = fresh = stream.read(_HEAD_BYTES)
            while len(fresh) == _HEAD_BYTES and max(map(head.count, (b"\n", b"\r"))) < 2:
                if len(head) > 2 * MOST_LINE_BYTES:
                    raise self._long_line()
                head += (fresh := stream.read(_HEAD_BYTES))
        if max(map(len, head.splitlines()), default=0) > MOST_LINE_BYTES:
            raise self._long_line()
        return head, len(fresh) < _HEAD_BYTES

    def _long_line(self) -> DataError:
        return self.file.fault(
            f"A line of a file is longer than {MOST_LINE_BYTES >> 20} MB. Is the file a table,"
            " with a line for each row?"
        )

    def _decode(self, data: bytes) -> str:
        try:
            return data.decode(self.encoding, "riskset.cp1252" if self._guessed else "strict")
        except UnicodeDecodeError:
            raise self.file.fault(
                f"A file has bytes that are not {self.encoding}. {GIVE_ENCODING}"
            ) from None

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
        unit = np.dtype(UNITS.get(self.encoding, "u1"))
        self.cuts, rest, legacy = [body], b"", b""
        with self._stream(body) as stream:
            while block := rest + (fresh := stream.read(SPAN_BYTES)):
                end = len(block)
                if len(fresh) == SPAN_BYTES:
                    units = np.frombuffer(block, unit, len(block) // unit.itemsize)
                    end = _last_record_end(units, ord(self.dialect.newline)) * unit.itemsize
                if self._guessed and not legacy:
                    legacy = not_utf8(block[:end])
                rest = block[end:]
                if _has_long_line(block, self.dialect.newline.encode()):
                    raise self._long_line()
                if end:
                    self.cuts.append(self.cuts[-1] + end)
        if self._guessed and (legacy := not_utf8(header) + legacy):
            self._garbled = not looks_western(legacy)
            self.notes.append(
                "A file has text that is not UTF-8, which was read as Windows-1252. If names or"
                " labels look wrong, give `encoding`."
            )

    def _count(self, span: int) -> tuple[int, list[list[str]]]:
        """The rows of a span, and its last few if they may end in a row of totals."""
        data = self._bytes(span)
        count = self._table(data, span, [0]).num_rows
        tail = data[-(2**16) :].rstrip(b' ",;\t|\r\n').splitlines()
        if not tail or not _STARTS_WITH_TOTAL.match(tail[-1]):
            return count, []
        table = self._table(data, span, list(range(len(self.names))))[-200:]
        return count, [["NA" if c is None else c for c in r.values()] for r in table.to_pylist()]

    def _bytes(self, span: int) -> bytes:
        """A span as UTF-8."""
        start, stop = self.cuts[span : span + 2]
        with self.file.reading("CSV"), self._stream(start, pause=stop < self.cuts[-1]) as stream:
            data = stream.read(stop - start)
        if self.encoding in UNITS or not data.isascii():
            data = self._decode(data).encode()
        # Old exports pad cells with NUL, and end with Ctrl-Z.
        return data.replace(b"\0", b"").rstrip(b"\x1a\r\n") + b"\n"

    def _table(self, data: bytes, span: int, columns: list[int]) -> pa.Table:
        with self.file.reading("CSV"):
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
                # Only here can a bare NA be told from a quoted one.
                null_values=_BARE_MISSING,
                strings_can_be_null=any(self.fields[i].na != "missing" for i in columns),
                quoted_strings_can_be_null=False,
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
                f" {row.expected_columns}. The file may be truncated, end in a footnote or a row of"
                " totals, or have a delimiter inside a cell that is not quoted."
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
        tables = [self._table(self._bytes(span), span, sorted(set(at.values()))) for span in spans]
        table = pa.concat_tables(tables)[start:stop]
        for ours, i in at.items() if self._garbled else ():
            if pc.all(pc.string_is_ascii(table[str(i)])).as_py() is False:
                raise self.file.fault(
                    f"`{ours}` has text that is neither UTF-8 nor Western. {GIVE_ENCODING}"
                )
        return {ours: table[str(i)] for ours, i in at.items()}


def _has_long_line(block: bytes, newline: bytes) -> bool:
    start = 0
    while len(block) - start > MOST_LINE_BYTES:
        if (start := block.rfind(newline, start, start + MOST_LINE_BYTES + 1) + 1) == 0:
            return True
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
            empty = pc.equal(pc.utf8_trim_whitespace(column.combine_chunks()), "")
            blank = pc.and_(blank, empty.fill_null(False))
    return blank


def _at(data: bytes, text: str) -> int:
    found = re.search(rb"(?<![^\r\n])%s(?![^\r\n])" % re.escape(text.encode()), data)
    return found.start() if found else 0


def _swallowed_rows(data: bytes, delimiter: str) -> bool:
    """Whether a quote runs over line ends and is not closed at the end of a cell."""
    edge = rb"\r\n" + re.escape(delimiter.encode())
    quoted = rb'(?<![^%s])"(?:[^"]++|"")*+(" *+(?![^%s]))?' % (edge, edge)
    return any(not cell[1] and b"\n" in cell[0] for cell in re.finditer(quoted, data))
