"""Status codes: which of them mean censoring, which are causes, and which are slips."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from riskset.pipelines.cohort.survey import MOST_CODES, Survey
from riskset.pipelines.errors import DataError, listing
from riskset.pipelines.readers.columns import Field
from riskset.pipelines.readers.labels import (
    canonical,
    identity,
    positions,
    rows_of,
    unpunctuated,
    with_codes,
)
from riskset.pipelines.readers.spelling import UNITS_ROW

LIKE_CENSORING = re.compile(
    r"cens|^(0|c|no|none|alive|living|lost.*|ltfu|ongoing|(no.?event|event.?free))$"
)


class StatusCodes(NamedTuple):
    """The status codes. `cause_of` maps each spelling of one to its cause, or to 0."""

    causes: list[Any]
    counts: dict[Any, int]
    cause_of: dict[Any, int]
    warnings: list[str]


def outcomes(
    surveys: Sequence[Survey], name: str, field: Field, censored: Sequence[Any], spare: bool
) -> StatusCodes:
    """Sort the codes found into censoring and causes. With `spare`, some need not occur."""
    tally = sum((part.status for part in surveys), Counter[Any]())
    spellings = defaultdict(list)
    for code in sorted(tally, key=lambda code: (-tally[code], str(code))):
        spellings[_key(code, field)].append(code)
    if len(spellings) > MOST_CODES:
        raise DataError(f"`{name}` has over {MOST_CODES} codes. Is it really the status column?")
    numeric = not any(isinstance(key, str) for key in spellings)
    label: dict[Any, Any] = {key: key if numeric else each[0] for key, each in spellings.items()}
    keys = sorted(spellings, key=lambda key: _rank(label[key]))
    label = dict(zip(keys, with_codes(map(label.get, keys), field.codes), strict=True))
    # In a column of numbers, a value label stands for its code.
    number_of = {identity(text): code for code, text in field.codes if field.kind == "number"}
    meant = [code if code in label else number_of.get(identity(code), code) for code in censored]
    found = positions(meant, list(label.values())).tolist()
    causes = [key for i, key in enumerate(keys) if i not in found]
    unused = [code for code, i in zip(censored, found, strict=True) if i < 0]
    # A code that the file itself declares is no slip, though no row has it.
    slips = [c for c in unused if not any(identity(c) in map(identity, p) for p in field.codes)]
    _check_censoring(name, slips, len(slips) == len(censored), causes, label)
    first_rows = {code: row for part in reversed(surveys) for code, row in part.status_rows.items()}
    counts = {key: sum(tally[code] for code in spellings[key]) for key in keys}
    _check_strays(name, tally, [canonical(label[key]) for key in causes], first_rows)
    if numeric:
        _check_total(name, counts)
    warnings = [
        f"`{name}` spells one code in several ways, which were read as one: {listing(each)}."
        for each in spellings.values()
        if len(each) > 1 and not numeric
    ]
    alike = Counter(map(_loosely, label.values()))
    if twins := [code for code in label.values() if alike[_loosely(code)] > 1]:
        warnings.append(
            f"`{name}` has codes that look alike, and were kept apart: {listing(twins)}."
        )
    if keys and unused and (len(causes) == len(keys) or not spare):
        every = "every code" if len(causes) == len(keys) else "each of these codes"
        warnings.append(
            f"No row has the `censored` code {listing(unused)}, so {every} of `{name}` is a"
            f" cause: {listing(label[key] for key in causes) or 'none'}."
        )
    return StatusCodes(
        [label[key] for key in causes],
        {label[key]: counts[key] for key in keys},
        {c: causes.index(key) + 1 if key in causes else 0 for key in keys for c in spellings[key]},
        warnings,
    )


def _key(code: Any, field: Field) -> Any:
    """What the spellings of one code share. Bare digits in a text file are a number: 1.00 is 1."""
    bare = field.spelled and not field.quoted and not re.match(r"0\d", str(code))
    return canonical(code) if bare else identity(code)


def _rank(label: Any) -> tuple[Any, ...]:
    key = canonical(label)
    return (True, label) if isinstance(key, str) else (False, key, str(label))


def _loosely(label: Any) -> Any:
    return unpunctuated(key) if isinstance(key := canonical(label), str) else key


def _check_total(name: str, counts: dict[Any, int]) -> None:
    """Refuse a lone code that is the sum of all the others."""
    top = max(counts, default=0)
    rest = sum(code * count for code, count in counts.items()) - top
    if top > 20 and counts[top] == 1 and top == rest and sum(counts.values()) > 10:
        raise DataError(
            f"One code of `{name}` is the sum of all the others. Remove the row of totals."
        )


def _check_censoring(
    name: str, unused: list[Any], none_used: bool, causes: list[Any], label: dict[Any, Any]
) -> None:
    words = [key for key in causes if isinstance(key, str)]
    meant = [
        word
        for code in map(canonical, unused)
        if isinstance(code, str)
        for word in difflib.get_close_matches(code, words, cutoff=0.8)
    ]
    if unused and none_used:
        meant += [key for key in causes if LIKE_CENSORING.search(str(canonical(key)))]
    if meant:
        raise DataError(
            f"No row of `{name}` has a code that `censored` gives, but another code looks meant."
            " Set `censored` to the right one, or to [] if nobody is censored.",
            f"Did you mean {label[meant[0]]!r}? The codes found are {listing(label.values())}.",
        )


def _check_strays(name: str, tally: Counter[Any], causes: list[Any], rows: dict[Any, int]) -> None:
    """Refuse a few words among causes that are numbers, unless the column is categorical."""
    words = [
        code for code in rows if isinstance(canonical(code), str) and canonical(code) in causes
    ]
    count = sum(tally[code] for code in words)
    numbered = sum(n for code, n in tally.items() if not isinstance(canonical(code), str))
    if words and count < numbered and not all(isinstance(cause, str) for cause in causes):
        first = min(words, key=rows.__getitem__)
        raise DataError(
            f"`{name}` is not a number in {rows_of(count)}, first in row {rows[first] + 1:,} of the"
            " data. Correct such cells, or list them in `censored`."
            + (UNITS_ROW if rows[first] == 0 and count == 1 else ""),
            f"That cell holds {first[:40]!r}.",
        )
