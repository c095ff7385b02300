"""The checking pass: what each partition holds, and what that adds up to."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskset.pipelines.cohort.columns import Labels, declared_orders
from riskset.pipelines.cohort.inference import MANY_VALUES
from riskset.pipelines.cohort.labels import canonical, folded, plain, rows_of
from riskset.pipelines.cohort.plan import Plan, read_piece
from riskset.pipelines.cohort.source import Piece
from riskset.pipelines.cohort.spelling import NUMBER_STYLES, Spelling, merged, spell, stray_error
from riskset.pipelines.errors import DataError, listing

MOST_CODES = 100
# A column with more levels than this is for strata and clusters, not for a formula.
MOST_LEVELS = 1000

_PROBLEMS = {
    "missing": '`{name}` is missing in {rows}. Fill it in, or pass missing="drop".',
    "infinite": "`{name}` is infinite in {rows}. Correct them, or leave them out with `filters`.",
    "negative": "`{name}` is negative in {rows}. Correct them, or leave them out with `filters`.",
    "early": "`{name}` is before the index date `{origin}` in {rows}. Correct the dates.",
    "late": "`{name}` is not before `{time}` in {rows}. A row must enter before it exits.",
    "fractional": "`{name}` is not a whole number in {rows}, as frequency weights must be."
    ' Round it, or pass weight_type="sampling".',
}
_LIKE_CENSORING = re.compile(
    r"cens|^(0|c|no|none|alive|living|lost.*|ltfu|ongoing|(no.?event|event.?free))$"
)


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
    texts: dict[str, Text]
    max_time: float
    rising_ids: tuple[Any, Any] | None


def survey(piece: Piece, plan: Plan) -> Survey:
    """Check one partition."""
    raw = piece.read()
    values: dict[str, Any]
    values, status, ids, place, problems = read_piece(raw, piece, plan)
    weight = np.nan_to_num(values[plan.roles["weight"]], posinf=0) if plan.frequency else None
    counts = np.bincount(status.codes, weight, len(status.values))
    tally: Counter[Any] = Counter()
    for i in np.flatnonzero(counts)[: 2 * MOST_CODES]:
        tally[plain(status.values[i].as_py())] += int(counts[i])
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
    return Survey(place.size, place.size == piece.rows, problems, tally, texts, max_time, rising)


def _text(column: Labels, place: Any, declared: Any) -> Text:
    used = np.bincount(column.codes + 1, minlength=len(column.values) + 1)[1:] > 0
    levels = column.values.filter(used)
    if declared is not None:
        return Text(levels, declared_orders(declared), None)
    if len(levels) > MOST_LEVELS or pc.any(pc.match_substring_regex(levels, r"^\W*\d")).as_py():
        cells = column.values.take(pa.array(column.codes, mask=column.codes < 0))
        return Text(levels, set(), spell(cells, place))
    words = spell(levels[:0], place[:0])
    if len(levels):  # No cell is a number, so the first stands for them all.
        first = int(np.argmax(column.codes >= 0))
        words = spell(column.values.take([column.codes[first]]), place[first:])
        cells = int(np.count_nonzero(column.codes >= 0))
        misfits = {style: misfit._replace(cells=cells) for style, misfit in words.misfits.items()}
        words = words._replace(cells=cells, misfits=misfits)
    return Text(levels, set(), words)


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


class Outcomes(NamedTuple):
    """The status codes. `cause_of` maps each spelling of one to its cause, or to 0."""

    causes: list[Any]
    counts: dict[Any, int]
    cause_of: dict[Any, int]
    notes: list[str]


def outcomes(tally: Counter[Any], name: str, censored: Sequence[Any]) -> Outcomes:
    """Sort the codes that were found into censoring and causes."""
    spellings = defaultdict(list)
    for code in sorted(tally, key=lambda code: (-tally[code], str(code))):
        spellings[canonical(code)].append(code)
    if len(spellings) > MOST_CODES:
        raise DataError(f"`{name}` has over {MOST_CODES} codes. Is it really the status column?")
    numeric = not any(isinstance(key, str) for key in spellings)
    label: dict[Any, Any] = {key: key if numeric else each[0] for key, each in spellings.items()}
    keys = sorted(spellings, key=label.__getitem__)
    wanted = {canonical(code) for code in censored}
    # YAML reads `no` as false.
    wanted |= {"no"} if any(code is False for code in censored) else set()
    causes = [key for key in keys if key not in wanted]
    _check_censoring(name, wanted, causes, label)
    notes = [
        f"`{name}` spells one code in several ways, which were read as one: {listing(each)}."
        for each in spellings.values()
        if len(each) > 1 and not numeric
    ]
    if keys and wanted and len(causes) == len(keys):
        notes.append(
            f"No row has the `censored` code {listing(censored)}, so every code of `{name}` is a"
            f" cause: {listing(label[key] for key in keys)}."
        )
    return Outcomes(
        [label[key] for key in causes],
        {label[key]: sum(tally[code] for code in spellings[key]) for key in keys},
        {c: causes.index(key) + 1 if key in causes else 0 for key in keys for c in spellings[key]},
        notes,
    )


def _check_censoring(name: str, wanted: set[Any], causes: list[Any], label: dict[Any, Any]) -> None:
    unused = wanted - label.keys()
    words = [key for key in causes if isinstance(key, str)]
    meant = [
        word
        for code in unused
        if isinstance(code, str)
        for word in difflib.get_close_matches(code, words, cutoff=0.8)
    ]
    if unused and unused == wanted:
        meant += [key for key in causes if _LIKE_CENSORING.search(str(key))]
    if meant:
        raise DataError(
            f"No row of `{name}` has a code that `censored` gives, but another code looks meant."
            " Set `censored` to the right one, or to [] if nobody is censored.",
            f"Did you mean {label[meant[0]]!r}? The codes found are {listing(label.values())}.",
        )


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
    mend = f"write C({name if name.isidentifier() else f'`{name}`'}) if it holds categories"
    if not spelling.fitting(NUMBER_STYLES):
        if 2 * spelling.nearest(NUMBER_STYLES)[1].cells <= spelling.cells:
            return stray_error(name, spelling, NUMBER_STYLES, f"; or {mend}")
    elif len(levels) > MANY_VALUES:
        return DataError(f"`{name}` holds numbers stored as text. Convert it, or {mend}.")
    cases = Counter(map(folded, levels[:MOST_LEVELS]))
    if twins := [level for level in levels[:MOST_LEVELS] if cases[folded(level)] > 1]:
        return DataError(
            f"`{name}` has levels that differ only in letter case or spacing. Spell each one way,"
            f" or {mend} that are distinct.",
            f"They are {listing(twins)}.",
        )
    return None
