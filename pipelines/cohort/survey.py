"""The checking pass: what each partition holds, and what that adds up to."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskset.kernels.jit import Integers
from riskset.pipelines.cohort.plan import Plan, read_partition
from riskset.pipelines.errors import DataError, listing
from riskset.pipelines.readers.columns import Labels, Raw, declared_orders
from riskset.pipelines.readers.labels import folded, plain, rows_of
from riskset.pipelines.readers.source import RawPartition
from riskset.pipelines.readers.spelling import (
    DATE_STYLES,
    NUMBER_STYLES,
    Spelling,
    merged,
    spell,
    stray_error,
)
from riskset.pipelines.readers.untyped import MANY_VALUES

MOST_CODES = 100
# A column with more levels than this is for strata and clusters, not for a formula.
MOST_LEVELS = 1000

_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[\d., ]+|-?[\d., ]+[^\d\s]{1,8}")
_PROBLEMS = {
    "missing": '`{name}` is missing in {rows}. Fill it in, or pass missing="drop".',
    "infinite": "`{name}` is infinite in {rows}. Correct them, or leave them out with `filters`.",
    "negative": "`{name}` is negative in {rows}. Correct them, or leave them out with `filters`.",
    "early": "`{name}` is before the index date `{origin}` in {rows}. Correct the dates.",
    "late": "`{name}` is not before `{time}` in {rows}. A row must enter before it exits.",
    "fractional": "`{name}` is not a whole number in {rows}, as frequency weights must be."
    ' Round it, or pass weight_type="sampling".',
}


class Text(NamedTuple):
    """What a partition shows of a text column."""

    levels: pa.Array
    orders: set[tuple[Any, ...]]
    spelling: Spelling | None


class Survey(NamedTuple):
    """A summary of one partition."""

    rows: int
    clean: bool
    problems: Counter[tuple[str, str]]
    status: Counter[Any]
    status_rows: dict[Any, int]
    texts: dict[str, Text]
    max_time: float
    rising_ids: tuple[Any, Any] | None


def survey(partition: RawPartition, plan: Plan) -> Survey:
    """Check one partition."""
    raw = partition.read()
    values, status, ids, place, problems = read_partition(raw, partition, plan)
    weight = np.nan_to_num(values[plan.roles["weight"]], posinf=0) if plan.frequency else None
    counts = np.bincount(status.codes, weight, len(status.values))
    field = plan.key_fields[plan.roles["status"]]
    first = _first_places(status, place) if field.kind == "text" and not field.declared else None
    tally: Counter[Any] = Counter()
    status_rows: dict[Any, int] = {}
    for i in np.flatnonzero(counts)[: 2 * MOST_CODES]:
        code = plain(status.values[i].as_py())
        tally[code] += int(counts[i])
        if first is not None:
            status_rows.setdefault(code, int(first[i]))
    texts = {
        name: _text(column, place, raw[name] if plan.fields[name].declared else None)
        for name, column in values.items()
        if isinstance(column, Labels)
    }
    subject = ids.get(plan.roles.get("id", ""))
    rising = None
    if subject is not None and subject.size and subject.dtype.kind in "iuf":
        rising = (subject[0], subject[-1]) if (subject[1:] > subject[:-1]).all() else None
    max_time = float(values[plan.roles["time"]].max(initial=0))
    clean = place.size == partition.rows
    return Survey(place.size, clean, problems, tally, status_rows, texts, max_time, rising)


def _first_places(column: Labels, place: Integers) -> Integers:
    """The place of the first row of each value."""
    first = np.full(len(column.values) + 1, np.iinfo(np.int64).max)
    np.minimum.at(first, column.codes, place)
    return first[:-1]


def _text(column: Labels, place: Integers, declared: Raw | None) -> Text:
    counts = np.bincount(column.codes + 1, minlength=len(column.values) + 1)[1:]
    used = np.flatnonzero(counts)
    levels = column.values.take(used)
    if declared is not None:
        return Text(levels, declared_orders(declared), None)
    return Text(levels, set(), spell(levels, _first_places(column, place)[used], counts[used]))


def ids_never_repeat(surveys: Sequence[Survey]) -> bool:
    """Whether the ids rise through each partition, and no two partitions' ranges meet."""
    ranges = [part.rising_ids for part in surveys if part.rows]
    return None not in ranges and all(a[1] < b[0] for a, b in pairwise(sorted(ranges)))  # type: ignore


def row_faults(
    problems: Counter[tuple[str, str]], plan: Plan, drop: bool
) -> tuple[list[DataError], list[str]]:
    """The faults in the rows, and the notes on those that were left out."""
    faults = [
        DataError(text.format(name=name, rows=rows_of(count), **plan.roles))
        for problem, text in _PROBLEMS.items()
        for (found, name), count in problems.items()
        if found == problem and not (drop and problem == "missing")
    ]
    notes = []
    if dropped := problems["incomplete", ""]:
        counts = [f"`{name}` {n:,}" for (found, name), n in problems.items() if found == "missing"]
        notes.append(f"Dropped {rows_of(dropped)} with missing values ({', '.join(counts)}).")
    if weightless := problems["weightless", plan.roles.get("weight", "")]:
        notes.append(f"Ignored {rows_of(weightless)} of zero weight.")
    return faults, notes


def global_levels(name: str, texts: Sequence[Text]) -> tuple[list[Any], list[str]]:
    """The levels that have rows, in their declared order or else sorted, and a note on the rest."""
    found = [text.levels for text in texts if len(text.levels)]
    if len({levels.type for levels in found}) > 1:
        found = [levels.cast(pa.float64()) for levels in found]
    levels = pc.unique(pa.chunked_array(found)).sort().to_pylist() if found else []
    orders = sorted(set().union(*(text.orders for text in texts)), key=len)
    declared = list(dict.fromkeys(orders[-1])) if orders else []
    rank = {level: i for i, level in enumerate(declared)}
    agree = all(
        all(level in rank for level in order) and list(order) == sorted(order, key=rank.__getitem__)
        for order in (*orders, *([level] for level in levels))
    )
    if declared and agree:
        levels.sort(key=rank.__getitem__)
    unused = sorted(set().union(*orders) - set(levels))
    note = f"`{name}` declares levels that no row has, which were dropped: {listing(unused)}."
    return levels, [note] if unused else []


def doubt_about(name: str, levels: list[Any], texts: Sequence[Text]) -> DataError | None:
    """Why a text column should not pass for categories, unless a formula says so with C()."""
    if any(text.spelling is None for text in texts):
        return None
    spelling = merged([text.spelling for text in texts if text.spelling])
    quoted = name if name.isidentifier() else f"`{name}`"
    mend = f"write C({quoted}) if it holds categories"
    if not spelling.fitting(NUMBER_STYLES):
        if 2 * spelling.nearest(NUMBER_STYLES)[1].cells <= spelling.cells:
            return stray_error(name, spelling, NUMBER_STYLES, f"; or {mend}")
    elif len(levels) > MANY_VALUES:
        return DataError(f"`{name}` holds numbers stored as text. Convert it, or {mend}.")
    if spelling.cells and spelling.fitting(DATE_STYLES):
        return DataError(f"`{name}` holds dates stored as text. Convert it, or {mend}.")
    levels = levels[:MOST_LEVELS]
    with_units = sum(bool(_WITH_UNIT.fullmatch(level)) for level in levels)
    if MANY_VALUES < len(levels) < 2 * with_units:
        return DataError(f"`{name}` holds numbers with units beside them. Remove those, or {mend}.")
    cases = Counter(map(folded, levels))
    if twins := [level for level in levels if cases[folded(level)] > 1]:
        return DataError(
            f"`{name}` has levels that differ only in case, spacing or punctuation. Spell each one"
            f" way, or {mend} that are distinct.",
            f"They are {listing(twins)}.",
        )
    return None
