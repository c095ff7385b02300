"""One table of dated records, and what a cohort's rules need from each of its partitions."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.building.code_lists import matching
from riskset.pipelines.cohort.codes import by_subject, loosely, read_codes, vocabulary
from riskset.pipelines.cohort.subjects import subject_keys
from riskset.pipelines.execution.exchange import Arrays, concatenate
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.columns import Field, Raw
from riskset.pipelines.readers.source import RawPartition

# Beside the choices of a definition, which count from 0, an event can be one of these.
PERIOD, BIRTH, DEATH = -1, -2, -3
# In place of a day: none that can be right; and none at all, which is before every day.
UNKNOWN, UNDATED = -(2**31) + 1, -(2**30)
DAY_SHIFT = 2**31
ID = "subject_id"

_MICROSECONDS_A_DAY = 86_400 * 10**6
# Systems write these dates, and those beyond them, for "unknown" and for "not yet".
_EARLY, _OPEN, _LATE = np.array(["1900-01-01", "2099-12-31", "2500-01-01"], "M8[D]").astype(int)
_LARGEST_DAY = 10**7


class Stream(NamedTuple):
    """Events in a table's columns.

    Attributes:
        time: The column of their days.
        wanted: Patterns of `code` for each kind of event. Without a `code`, a row with a time is an
            event of every kind.
        value: The column of their numbers, or of a period's end.
        sparse: Whether every code is wanted too.
        undated: Whether an event without a time holds at all times, as in MEDS.
        ignored: Patterns of the codes that are no sparse covariates.
    """

    time: str
    wanted: Mapping[int, Sequence[str]]
    code: str | None = None
    value: str | None = None
    sparse: bool = False
    undated: bool = False
    ignored: Sequence[str] = ()


class Reader(NamedTuple):
    """How to read a table. One with `fixed` columns, even none, has a row for each person.

    With `spans`, the people are those with events, and are observed from the first to the last.
    """

    fields: dict[str, Field]
    streams: list[Stream]
    fixed: list[str] | None = None
    spans: bool = False


class Census(NamedTuple):
    """What some partitions held. `matched` has the codes found for each kind of event."""

    counts: Counter[Any]
    matched: dict[int, set[str]]
    names: pa.Array
    orders: dict[str, set[tuple[Any, ...]]]

    def plus(self, other: "Census") -> "Census":
        """Both together."""
        matched, orders = (
            {key: a.get(key, set()) | b.get(key, set()) for key in (*a, *b)}
            for a, b in ((self.matched, other.matched), (self.orders, other.orders))
        )
        names = vocabulary(self.names, other.names)
        return Census(self.counts + other.counts, matched, names, orders)  # type: ignore[arg-type]


def pick(partition: RawPartition, reader: Reader) -> tuple[Census, Any, Arrays, Any]:
    """A partition's census, its people, its wanted events, and its sparse codes with names."""
    rows = _Rows(partition.read(), reader.fields, partition.rows)
    found, coded = [_events(np.empty(0, int), np.empty(0), 0)], None
    for stream in reader.streams:
        if stream.code is None:
            found += rows.every_row(stream)
            continue
        codes, names = read_codes(rows.raw[stream.code], rows.fields[stream.code])
        found += rows.by_code(stream, codes, names)
        coded = rows.sparse(stream, codes, names) if stream.sparse else coded
        if reader.spans:
            people, spans = rows.spans(stream, codes, names)
            found.append(spans)
    if not reader.spans:
        people = {} if reader.fixed is None else rows.people(reader.fixed)
    events = concatenate(*found)
    rows.counts.update({"events": events["key"].size, "people": len(people.get("key", ()))})
    names = vocabulary(*([coded[1]] if coded else []))
    return Census(rows.counts, rows.matched, names, rows.orders), people, events, coded


def _events(ids: Any, days: Floats, kind: int, value: Any = np.nan) -> Arrays:
    return {
        "key": subject_keys(ids),
        "day": np.where(np.isfinite(days), days, UNKNOWN).astype(np.int32),
        "kind": np.full(ids.size, kind, np.int16),
        "value": np.full(ids.size, value, float),
    }


def _filtered(raw: Raw, keep: Flags | None) -> Raw:
    if keep is None:
        return raw
    if isinstance(raw, np.ndarray):
        return raw[keep]
    chunks = raw if isinstance(raw, list) else getattr(raw, "chunks", [raw])
    masks = np.split(keep, np.cumsum([len(chunk) for chunk in chunks])[:-1])
    return [chunk.take(np.flatnonzero(own)) for chunk, own in zip(chunks, masks, strict=True)]


class _Rows:
    """The columns of one partition, of which only the rows in use are decoded."""

    def __init__(self, raw: Mapping[str, Raw], fields: Mapping[str, Field], count: int) -> None:
        self.raw, self.fields, self.count = raw, fields, count
        self.counts: Counter[Any] = Counter()
        self.matched: dict[int, set[str]] = {}
        self.orders: dict[str, set[tuple[Any, ...]]] = {}

    def ids(self, keep: Flags | None = None) -> tuple[Any, Flags]:
        """The ids, and which rows have one."""
        ids, absent = decode.identifiers(_filtered(self.raw[ID], keep), self.fields[ID])
        return ids, ~absent

    def days(self, name: str, keep: Flags | None = None) -> Floats:
        """Whole days. NaN is missing, and a placeholder is infinite."""
        raw, field = _filtered(self.raw[name], keep), self.fields[name]
        if field.kind != "date":
            days = np.floor(decode.numbers(raw, field))
            return np.where(np.abs(days) > _LARGEST_DAY, days * np.inf, days)
        moments = decode.moments(raw, field)
        days = (moments.view(np.int64) // _MICROSECONDS_A_DAY).astype(float)
        if days.size and not _EARLY < days.min() <= days.max() < _OPEN:
            days[days <= _EARLY], days[(days == _OPEN) | (days >= _LATE)] = -np.inf, np.inf
            days[np.isnat(moments)] = np.nan
        return days

    def every_row(self, stream: Stream) -> list[Arrays]:
        """The events of a column without codes. A date of "not yet" is no event."""
        (ids, known), days = self.ids(), self.days(stream.time)
        if stream.value:
            return [_events(ids[known], days[known], PERIOD, self.days(stream.value)[known])]
        # A table of deaths lists only the dead, but a column of the people is empty for never.
        known &= (days < np.inf) | (DEATH in stream.wanted)
        self.counts.update({("rows", kind): int(known.sum()) for kind in stream.wanted})
        return [_events(ids[known], days[known], kind) for kind in stream.wanted]

    def by_code(self, stream: Stream, codes: Integers, names: pa.Array) -> list[Arrays]:
        """The events whose codes are wanted."""
        self.counts["no code"] += int(np.count_nonzero(codes < 0)) * (stream.code == "code")
        fits = {kind: matching(names, patterns) for kind, patterns in stream.wanted.items()}
        if not fits:
            return []
        chosen = np.any([*fits.values()], axis=0)
        patterns = pa.array([each for own in stream.wanted.values() for each in own], names.type)
        if (near := matching(loosely(names), loosely(patterns).to_pylist()) & ~chosen).any():
            self.counts["near misses"] += int(np.count_nonzero(np.append(near, False)[codes]))
        if not chosen.any():
            return []
        keep = np.append(chosen, False)[codes]
        (ids, known), days, codes = self.ids(keep), self.days(stream.time, keep), codes[keep]
        self.counts["no person"] += int(np.count_nonzero(~known))
        if stream.undated:
            days[np.isnan(days)] = UNDATED
        values = np.full(days.size, np.nan)
        if stream.value:
            values = decode.numbers(
                _filtered(self.raw[stream.value], keep), self.fields[stream.value]
            )
            self.counts["infinite values"] += int(np.isinf(values).sum())
        found = []
        for kind, own in fits.items():
            rows = np.flatnonzero(own[codes] & known)
            found.append(_events(ids[rows], days[rows], kind, values[rows]))
            used = np.flatnonzero(np.bincount(codes[rows], minlength=1))
            self.matched.setdefault(kind, set()).update(names.take(used).to_pylist())
            self.counts["rows", kind] += rows.size
            self.counts["values", kind] += int(np.isfinite(values[rows]).sum())
        return found

    def sparse(self, stream: Stream, codes: Integers, names: pa.Array) -> tuple[Arrays, pa.Array]:
        """Every dated code, as a row for each run of one person's."""
        (ids, known), days = self.ids(), self.days(stream.time)
        if stream.undated:
            days[np.isnan(days)] = UNDATED
        keep = known & np.append(~matching(names, stream.ignored), False)[codes]
        self.counts["undated codes"] += int(np.count_nonzero(keep & ~np.isfinite(days)))
        keep &= np.isfinite(days)
        if not keep.all():
            ids, days, codes = ids[keep], days[keep], codes[keep]
        keys, matrix = by_subject(ids, codes, None, len(names))
        self.counts["codes"] += days.size
        # Each entry's day stands where its column would.
        dated = Ragged.of(matrix.entries.starts, days + DAY_SHIFT, None, 2 * DAY_SHIFT)
        return {"key": keys, "codes": matrix, "days": dated}, names

    def spans(self, stream: Stream, codes: Integers, names: pa.Array) -> tuple[Arrays, Arrays]:
        """The people, and the first and last day of each one's events. Birth is none of them."""
        (ids, known), days = self.ids(), self.days(stream.time)
        born = np.append(matching(names, stream.wanted[BIRTH]), False)[codes]
        days = pa.array(days[known], mask=(born | ~np.isfinite(days))[known])
        grouped = pa.table({"id": ids[known], "day": days}).group_by("id", use_threads=False)
        table = grouped.aggregate([("day", "min"), ("day", "max")])
        ids, first, last = (table[name].to_numpy() for name in ("id", "day_min", "day_max"))
        dated = np.isfinite(first)
        spans = _events(ids[dated], first[dated], PERIOD, last[dated])
        return {"key": subject_keys(ids), ID: ids}, spans

    def people(self, fixed: Sequence[str]) -> Arrays:
        """The ids and the `fixed` columns. Whole numbers have a second array for their gaps."""
        ids, known = self.ids()
        self.counts["no id"] += int(np.count_nonzero(~known))
        found: dict[Any, Any] = {"key": subject_keys(ids), ID: ids}
        for name in fixed:
            raw, field = self.raw[name], self.fields[name]
            if field.kind == "text":
                codes, labels = decode.labels(raw, field)
                found["own", name] = np.array([*labels.to_pylist(), None], object)[codes]
                self.orders[name] = decode.declared_orders(raw) if field.declared else set()
            elif field.kind in ("date", "duration"):
                found["own", name] = decode.moments(raw, field)
            elif field.whole and not field.spelled:
                values, absent = decode.identifiers(raw, field)
                found["own", name] = np.where(absent, 0, values).astype(np.int64)
                found["absent", name] = absent
            else:
                found["own", name] = decode.numbers(raw, field)
        return found
