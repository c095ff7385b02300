"""Status codes: which of them mean censoring, which are causes, and which are slips."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from riskset.pipelines.cohort.survey import MOST_CODES, Survey
from riskset.pipelines.errors import DataError, listing, warn
from riskset.pipelines.readers.labels import canonical, rows_of

_LIKE_CENSORING = re.compile(
    r"cens|^(0|c|no|none|alive|living|lost.*|ltfu|ongoing|(no.?event|event.?free))$"
)


class StatusCodes(NamedTuple):
    """The status codes. `cause_of` maps each spelling of one to its cause, or to 0."""

    causes: list[Any]
    counts: dict[Any, int]
    cause_of: dict[Any, int]
    notes: list[str]


def outcomes(surveys: Sequence[Survey], name: str, censored: Sequence[Any]) -> StatusCodes:
    """Sort the codes that were found into censoring and causes."""
    tally = sum((part.status for part in surveys), Counter[Any]())
    spellings = defaultdict(list)
    for code in sorted(tally, key=lambda code: (-tally[code], str(code))):
        spellings[canonical(code)].append(code)
    if len(spellings) > MOST_CODES:
        raise DataError(f"`{name}` has over {MOST_CODES} codes. Is it really the status column?")
    numeric = not any(isinstance(key, str) for key in spellings)
    label: dict[Any, Any] = {key: key if numeric else each[0] for key, each in spellings.items()}
    keys = sorted(spellings, key=lambda k: (True, label[k]) if isinstance(k, str) else (False, k))
    wanted = {canonical(code) for code in censored}
    # YAML reads `no` as false.
    wanted |= {"no"} if any(code is False for code in censored) else set()
    causes = [key for key in keys if key not in wanted]
    _check_censoring(name, wanted, causes, label)
    first_rows = {code: row for part in reversed(surveys) for code, row in part.status_rows.items()}
    _check_strays(name, tally, causes, first_rows)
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
        # Nobody may be censored, but a code of another type than the column's is likely a slip.
        if all(isinstance(code, str) == numeric for code in wanted):
            warn(notes[-1])
    return StatusCodes(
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
            " data. Correct such cells, or list them in `censored`.",
            f"That cell holds {first[:40]!r}.",
        )
