"""Outcomes in several columns, as the names and the first rows of a cohort suggest them."""

import re
from collections.abc import Callable, Mapping

import pandas as pd

_EVENT = re.compile(
    r"death|\bdth|dead\b|died|deceased|mortal|\bdod\b|relaps|recur|progress|metast|transplant|"
    r"stroke|infarct|fractur|readmi|revision|dialysis|graft"
)
_FATAL = re.compile(r"death|\bdth|dead\b|died|deceased|mortal|\bdod\b|\bos\b")
_TIME_WORDS = r"time|days?|months?|years?|date|dt|tte|to|of|at|t"
_FLAG_WORDS = r"status|stat|event|flag|ind|indicator|yn"
_BEFORE = re.compile(r"\b(prior|previous|history|hx|baseline|family)\b")


def event_columns(
    kinds: Mapping[str, str], sample: pd.DataFrame, words: Callable[[str], str]
) -> dict[str, list[str]]:
    """Each cause's time and indicator, or else its column of dates. Death comes last.

    `words` gives a column's name as plain words. Fewer than two pairs are an ordinary outcome.
    """
    named = {name: words(name) for name in kinds if not _BEFORE.search(words(name))}
    times = {
        name: _stem(own, _TIME_WORDS)
        for name, own in named.items()
        if kinds[name] in ("number", "date", "duration") and re.search("time|days|months|date", own)
    }
    found: dict[str, list[str]] = {}
    for name, own in named.items():
        flagged = _EVENT.search(own) or re.search(rf"({_FLAG_WORDS})\b", own)
        if flagged and name not in times and name in sample and _is_indicator(sample[name]):
            stem = _stem(own, _FLAG_WORDS)
            fits = [time for time, other in times.items() if other and _alike(other, stem)]
            found |= {stem: [fits[0], name]} if len(fits) == 1 else {}
    paired = {columns[0] for columns in found.values()}
    if len(paired) < len(found):
        return {}
    singles = {
        _stem(own, _TIME_WORDS): [name]
        for name, own in named.items()
        if kinds[name] == "date" and _EVENT.search(own) and name not in paired
    }
    found = found | singles if singles or len(found) > 1 else {}
    return dict(sorted(found.items(), key=lambda each: bool(_FATAL.search(each[0]))))


def _is_indicator(column: pd.Series) -> bool:
    return {str(value).lower() for value in column.dropna().unique()} in (
        {"0.0", "1.0"},
        {"no", "yes"},
        {"false", "true"},
    )


def _stem(words: str, others: str) -> str:
    """What is left of a name without the words that only say what kind of column it is."""
    kept = [word for word in words.split() if not re.fullmatch(others, word)]
    return re.sub("(time|status|stat)$", "", "_".join(kept))


def _alike(time: str, flag: str) -> bool:
    return bool(flag) and (time.startswith(flag) or flag.startswith(time))
