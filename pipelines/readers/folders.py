"""Many files as one source: their columns unified, and their rows dealt into partitions."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers.columns import SPELLED, Field, Raw
from riskset.pipelines.readers.delimited import DelimitedFile
from riskset.pipelines.readers.encodings import GIVE_ENCODING
from riskset.pipelines.readers.files import File, files_fingerprint
from riskset.pipelines.readers.filters import Condition, Filters, holds_of_label
from riskset.pipelines.readers.labels import canonical, find_column
from riskset.pipelines.readers.parquet import ParquetFile
from riskset.pipelines.readers.source import RawPartition, ReadOptions, Source, cuts
from riskset.pipelines.readers.tables import check_single

Layout = ParquetFile | DelimitedFile

_FILES_PER_TASK = 64
# Only an empty name, or Hive's own word for it, is missing in a folder's name.
_KEY = SPELLED._replace(na="text")


def _layouts(files: Sequence[File], encoding: str | None) -> list[Layout]:
    layouts: list[Layout] = []
    for file in files:
        with file.reading("Parquet or CSV"), file.open() as stream:
            magic = stream.read(4)
        is_parquet = magic == b"PAR1" or file.name.lower().endswith((".parquet", ".parq", ".pq"))
        layouts.append(ParquetFile(file) if is_parquet else DelimitedFile(file, encoding))
    return layouts


class _Run(NamedTuple):
    """Rows `start` to `stop` of consecutive spans of one file."""

    layout: Layout
    spans: range
    start: int
    stop: int


class FileSource(Source):
    """Parquet or delimited files."""

    partition_values = 2**23
    partition_rows = 2**19
    costly = True

    def __init__(self, files: list[File], options: ReadOptions) -> None:
        self.files, self.options, encoding = files, options, options.encoding
        size = min(_FILES_PER_TASK, len(files) // 8 + 1)
        batches = Parts(files[i : i + size] for i in range(0, len(files), size))
        # One file is read from here, so that its spans are counted side by side.
        found = (
            [_layouts(files, encoding)] if len(files) == 1 else batches.collect(_layouts, encoding)
        )
        layouts = [layout for batch in found for layout in batch]
        if len({type(layout) for layout in layouts}) > 1:
            odd = next(layout for layout in layouts if isinstance(layout, DelimitedFile))
            raise odd.file.fault(
                "A file among the Parquet files is not Parquet. Move it, or pick the files with a"
                " glob such as folder/*.parquet."
            )
        self.layouts = [layout for layout in layouts if sum(layout.spans)] or layouts[:1]
        names: dict[str, None] = {}
        for own in dict.fromkeys(tuple(_names(layout)) for layout in self.layouts):
            names |= dict.fromkeys([n for n in own if n and not find_column(n, names)])
        self.names = list(names)
        self._fields: dict[str, Field] = {}
        if self.notes and not "".join(names).isascii():
            self.hint = f"The header is not UTF-8. {GIVE_ENCODING}"

    def field(self, name: str) -> Field:
        """What the column `name` holds in all the files together."""
        if name not in self._fields:
            self._fields[name] = self._unified(name)
        return self._fields[name]

    def _unified(self, name: str) -> Field:
        found = [(layout, _own_field(layout, name)) for layout in self.layouts]
        found = [(layout, field) for layout, field in found if field.kind != "empty"]
        if len({(field.kind, field.zoned, field.spelled) for _, field in found}) > 1:
            # A writer that saw only nulls gives the column whatever type it likes.
            found = [(each, field) for each, field in found if not _is_empty(each, name)]
        if not found:
            return Field("empty")
        first = found[0][1]
        for layout, field in found:
            if (field.kind, field.zoned, field.spelled) != (first.kind, first.zoned, first.spelled):
                raise DataError(
                    f"`{name}` holds {_described(first)} in one file and {_described(field)} in"
                    " another. Give it one type in all of them.",
                    f"The files are {found[0][0].file.name} and {layout.file.name}.",
                )
        return first._replace(
            whole=all(field.whole for _, field in found),
            single=all(field.single for _, field in found),
            declared=any(field.declared for _, field in found),
            ordered=any(field.ordered for _, field in found),
            quoted=any(field.quoted for _, field in found),
            na=max((field.na for _, field in found), key=("missing", "unsure", "text").index),
        )

    def partitions(
        self, names: Mapping[str, str], rows: int, filters: Filters = ()
    ) -> list[RawPartition]:
        """Runs of small files, or of a large file's spans."""
        partitions: list[list[_Run]] = []
        firsts: list[int] = []
        end = -1
        for first, run in self._runs(names, rows, filters):
            size = run.stop - run.start
            if (
                first != end
                or end + size - firsts[-1] > rows
                or len(partitions[-1]) >= _FILES_PER_TASK
            ):
                partitions.append([run])
                firsts.append(first)
            elif (last := partitions[-1][-1]).layout is run.layout:
                spans = range(last.spans.start, run.spans.stop)
                partitions[-1][-1] = last._replace(spans=spans, stop=last.stop + size)
            else:
                partitions[-1].append(run)
            end = first + size
        return [
            RawPartition(
                partial(_read, runs, dict(names)), first, sum(r.stop - r.start for r in runs)
            )
            for runs, first in zip(partitions, firsts, strict=True)
        ]

    def _runs(
        self, names: Mapping[str, str], rows: int, filters: Filters
    ) -> Iterator[tuple[int, _Run]]:
        """The spans that may hold wanted rows, each with the place of its first row."""
        wanted = Parts(self.layouts).collect(_wanted_spans, names, filters) if filters else None
        first = 0
        for i, layout in enumerate(self.layouts):
            for span, size in enumerate(layout.spans):
                if size and (wanted is None or wanted[i][span]):
                    for start, stop in cuts(size, rows, costly=True):
                        yield first + start, _Run(layout, range(span, span + 1), start, stop)
                first += size

    def state(self, names: Sequence[str]) -> Hashable | None:
        """The files' names, sizes and versions, if they have versions."""
        if not all(file.versioned for file in self.files):
            return None
        return hash(tuple((file.path, file.size, file.version, file.inode) for file in self.files))

    def fingerprint(self) -> str:
        """A digest of the files' names, sizes and versions."""
        return files_fingerprint(self.files)

    @property
    def decimal_style(self) -> str | None:
        """The decimal mark that the files agree on."""
        styles = {layout.decimal_style for layout in self.layouts} - {None}
        return "unknown" if len(styles) > 1 else next(iter(styles), None)

    @property
    def notes(self) -> list[str]:
        """What was assumed about the files."""
        return list(dict.fromkeys(note for layout in self.layouts for note in layout.notes))


def _names(layout: Layout) -> list[str]:
    return [*layout.names, *(key.name for key in layout.file.keys if key.name not in layout.names)]


def _own_name(layout: Layout, name: str) -> str:
    own = name if name in layout.names else find_column(name, _names(layout))
    if own is None:
        raise layout.file.fault(f"`{name}` is missing from a file. Every file needs it.")
    return own


def _own_field(layout: Layout, name: str) -> Field:
    own = _own_name(layout, name)
    check_single(name, layout.names.count(own))
    if own in layout.names:
        return layout.fields[layout.names.index(own)]
    if isinstance(layout, ParquetFile) and own in layout.text_keys:
        return layout.text_keys[own]
    return _KEY._replace(quoted=any(key.text for key in layout.file.keys if key.name == own))


def _is_empty(layout: Layout, name: str) -> bool:
    return isinstance(layout, ParquetFile) and layout.is_empty(_own_name(layout, name))


def _described(field: Field) -> str:
    words = {"number": "numbers", "date": "dates", "duration": "durations", "other": "objects"}
    return words.get(field.kind, field.kind) + (" with a time zone" if field.zoned else "")


def _wanted_spans(layout: Layout, names: Mapping[str, str], filters: Filters) -> list[bool]:
    own = {c.column: _own_name(layout, names[c.column]) for group in filters for c in group}
    keys = {key.name: key.value for key in layout.file.keys if key.name not in layout.names}
    return [
        any(
            all(_may_hold(c, span.get(own[c.column]), keys.get(own[c.column])) for c in group)
            for group in filters
        )
        for span in layout.ranges(list(own.values()))
    ]


def _may_hold(condition: Condition, bounds: Any, key: Any) -> bool:
    """Whether a span with these `bounds`, or in a folder with this `key`, may have such a row."""
    kinds = {type(value) for value in condition.values}
    if key is not None and kinds == {str}:
        return holds_of_label(condition, key.strip())
    if key is not None:
        bounds = (canonical(key),) * 2 if key.isdecimal() else None
    # The bounds of text say nothing of it once it is trimmed.
    if not bounds or str in kinds or isinstance(bounds[0], str | bytes):
        return True
    if kinds == {float}:
        return condition.may_hold(*map(float, bounds))
    return kinds != {type(bounds[0])} or condition.may_hold(*bounds)


def _read(runs: list[_Run], names: dict[str, str]) -> dict[str, Raw]:
    columns: dict[str, list[pa.Array]] = {ours: [] for ours in names}
    for layout, spans, start, stop in runs:
        own = {ours: _own_name(layout, name) for ours, name in names.items()}
        stored = {ours: name for ours, name in own.items() if name in layout.names}
        found = layout.read(stored, spans, start, stop) if stored else {}
        for ours, name in own.items():
            if ours in found:
                columns[ours] += found[ours].chunks
            else:
                value = {key.name: key.value for key in layout.file.keys}[name]
                columns[ours].append(pa.repeat(value, stop - start))
    return columns
