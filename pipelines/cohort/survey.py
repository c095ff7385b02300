"""The checking pass: what each partition holds, and what that adds up to."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.cohort.events import ending_notes
from riskset.pipelines.cohort.narrow import ValueCounts, narrowed, tally_of
from riskset.pipelines.cohort.placeholders import Placeholder, far_apart, placeholders
from riskset.pipelines.cohort.plan import Plan, Reading, read_partition
from riskset.pipelines.errors import DataError, listing
from riskset.pipelines.readers.columns import (
    Field,
    Labels,
    Raw,
    declared_orders,
    merged_order,
    moments,
)
from riskset.pipelines.readers.labels import identity, plain, rows_of, unpunctuated
from riskset.pipelines.readers.limits import MOST_LABELS
from riskset.pipelines.readers.source import RawPartition
from riskset.pipelines.readers.spelling import (
    DATE_STYLES,
    MISSING,
    NUMBER_STYLES,
    UNITS_ROW,
    Spelling,
    merged,
    spell,
    stray_error,
)
from riskset.pipelines.readers.untyped import MANY_VALUES

_TIMES_PER_KEY = 2**10
MOST_CODES = 100
# A column with more levels than this is for strata and clusters, not for a formula.
MOST_LEVELS = 1000

_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[\d., ]+|-?[\d., ]+[^\d\s]{1,8}")
_AS_MISSING = " A bare NA, N/A, NULL, NaN or dot counts as missing, so quote a level of that name."
_PROBLEMS = {
    "missing": '`{name}` is missing in {rows}. Fill it in, or pass missing="drop".',
    "infinite": "`{name}` is infinite in {rows}. Correct them, or leave them out with `filters`.",
    "negative": "`{name}` is negative in {rows}. Correct them, or leave them out with `filters`.",
    "early": "`{name}` is before the index date `{origin}` in {rows}. Correct the dates.",
    "late": "`{name}` is not before `{time}` in {rows}. A row must enter before it exits.",
    "indicator": "`{name}` is neither 0 nor 1 in {rows}. In `events`, the time comes first, and"
    " then an indicator that is 1, true or yes for an event.",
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
    firsts: dict[tuple[str, str], int]
    placeholders: list[Placeholder]
    labelled: Counter[tuple[str, Any]]
    tallies: dict[str, ValueCounts | None]
    some_times: Keys


def survey(partition: RawPartition, plan: Plan, keep: bool) -> tuple[Survey, Reading | None]:
    """Check one partition. With `keep`, also give its rows in their narrowest form."""
    raw = partition.read()
    reading = read_partition(raw, partition, plan)
    values, status, ids, place, problems, firsts = reading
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
    labelled = Counter(
        {
            (name, code): int(np.count_nonzero(column == code))
            for name, column in values.items()
            if name not in texts
            for code, _ in plan.fields[name].codes
        }
    )
    odd = _placeholders(raw, values, place - partition.first, place, plan)
    narrow = {
        name: narrowed(values[name])
        for name in (values if keep else plan.columns)
        if name in values and name not in texts
    }
    found = Survey(
        place.size,
        clean,
        problems,
        tally,
        status_rows,
        texts,
        max_time,
        rising,
        firsts,
        odd,
        labelled,
        {name: tally_of(narrow[name], weight) for name in plan.columns if name in narrow},
        np.concatenate(
            [_some_times(values[plan.roles[r]]) for r in ("time", "entry") if r in plan.roles]
        ),
    )
    if not keep:
        return found, None
    stored = {
        name: _short(column) if name in texts else narrow[name] or column
        for name, column in values.items()
    }
    places = range(partition.first, partition.first + partition.rows) if clean else place
    return found, reading._replace(values=stored, status=_short(status), place=places)


def _some_times(times: Floats) -> Keys:
    """The keys of one distinct time in `_TIMES_PER_KEY`: the same ones in every partition."""
    keys = mixed((times + 0.0).view(np.uint64))
    return np.unique(keys[keys < np.uint64(2**64 // _TIMES_PER_KEY)])


def distinct_times(surveys: Sequence[Survey]) -> int:
    """About how many distinct times of exit and entry there are, to within a few thousand."""
    return _TIMES_PER_KEY * (1 + np.unique(np.concatenate([s.some_times for s in surveys])).size)


def _short(column: Labels) -> Labels:
    return column._replace(codes=column.codes.astype(np.min_scalar_type(-1 - len(column.values))))


def _placeholders(
    raw: Mapping[str, Raw], values: Mapping[str, Any], rows: Integers, place: Integers, plan: Plan
) -> list[Placeholder]:
    found, origin = [], plan.roles.get("origin", "")
    for name in values:
        if (
            plan.fields[name].kind == "date"
            and (far := far_apart(values[name], plan.unit_seconds)).size
        ):
            dates, starts = (
                moments(raw[each], plan.fields[each])[rows[far]] for each in (name, origin)
            )
            own = placeholders(name, dates, origin, starts, place[far])
            # The index date's own are counted once, beside the end of follow-up.
            found += [each for each in own if each.column == name or name == plan.roles["time"]]
    return found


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
    surveys: Sequence[Survey], plan: Plan, drop: bool
) -> tuple[list[DataError], list[str]]:
    """The faults in the rows, and the notes on those that were left out."""
    problems = sum((part.problems for part in surveys), Counter[tuple[str, str]]())
    firsts = {key: place for part in reversed(surveys) for key, place in part.firsts.items()}
    faults = []
    for problem, text in _PROBLEMS.items():
        for (found, name), count in problems.items():
            if found != problem or (drop and problem == "missing"):
                continue
            first, field = firsts[found, name], plan.fields.get(name) or plan.key_fields[name]
            message = text.format(name=name, rows=rows_of(count), **plan.roles)
            if problem == "late" and plan.tied:
                message += " Times that differ only by rounding error are equal: see `tie_times`."
            message += f" The first is row {first + 1:,} of the data."
            if problem == "missing" and field.spelled and field.kind == "text":
                message += _AS_MISSING if field.na == "missing" else ""
                message += UNITS_ROW if first == 0 and count == 1 else ""
            faults.append(DataError(message))
    notes = []
    if dropped := problems["incomplete", ""]:
        counts = [f"`{name}` {n:,}" for (found, name), n in problems.items() if found == "missing"]
        notes.append(f"Dropped {rows_of(dropped)} with missing values ({', '.join(counts)}).")
    if weightless := problems["weightless", plan.roles.get("weight", "")]:
        notes.append(f"Ignored {rows_of(weightless)} of zero weight.")
    return faults, notes + ending_notes(problems)


def global_levels(
    name: str, field: Field, texts: Sequence[Text], warnings: list[str]
) -> tuple[list[Any], list[str]]:
    """The levels that have rows, in their declared order or else sorted, and a note on the rest."""
    found = [text.levels for text in texts if len(text.levels)]
    if len({levels.type for levels in found}) > 1:
        found = [levels.cast(pa.float64()) for levels in found]
    levels = pc.unique(pa.chunked_array(found)).sort().to_pylist() if found else []
    if len(levels) > MOST_LABELS:
        raise DataError(f"`{name}` has over {MOST_LABELS:,} labels. Store it as numbers.")
    orders = set().union(*(text.orders for text in texts))
    declared = merged_order(orders)
    if declared is None and field.ordered and not field.whole and len(levels) > 1:
        warnings.append(
            f"`{name}` is declared as ordered, but its files or folders do not give one order, so"
            " its levels were sorted. Give the order with C(..., levels=[...])."
        )
    rank = {level: i for i, level in enumerate(declared or ())}
    if all(level in rank for level in levels):
        levels.sort(key=rank.__getitem__)
    elif field.declared and field.spelled and not any(isinstance(identity(v), str) for v in levels):
        levels.sort(key=float if "".join(levels).isdigit() else str)  # Folders named by numbers.
    unused = sorted(set().union(*orders) - set(levels))
    note = f"`{name}` declares levels that no row has, which were dropped: {listing(unused)}."
    return levels, [note] if unused else []


def label_warnings(
    name: str, field: Field, levels: list[Any] | None, surveys: Sequence[Survey]
) -> list[str]:
    """What may be meant otherwise among the labels of one column."""
    if levels is None:
        counts = {
            label: sum(s.labelled[name, code] for s in surveys) for code, label in field.codes
        }
        used = [f"{code} ({label!r})" for code, label in field.codes if counts[label]]
        text = (
            f"`{name}` was read as numbers, though some of its values have labels:"
            f" {', '.join(used)}. If they are no measurements, leave them out with `filters`."
        )
        return [text] if used else []
    bare = [code for code, label in field.codes if label == str(code) and label in levels]
    if bare and any(label != str(code) for code, label in field.codes):
        return [f"`{name}` has codes without a label, which are levels too: {listing(bare)}."]
    if field.na == "unsure" and (words := [level for level in levels if level in MISSING]):
        return [
            f"`{name}` has text that was read as a level, and not as missing: {listing(words)}."
            " If it means missing, empty those cells."
        ]
    return []


def twins_among(levels: Sequence[str]) -> list[str]:
    """The levels that differ from another only in case, spacing or punctuation."""
    keys = list(map(unpunctuated, levels))
    counts = Counter(keys)
    return [level for level, key in zip(levels, keys, strict=True) if counts[key] > 1]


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
    if twins := twins_among(levels):
        return DataError(
            f"`{name}` has levels that differ only in case, spacing or punctuation. Spell each one"
            f" way, or {mend} that are distinct.",
            f"They are {listing(twins)}.",
        )
    return None
