"""Dates that stand for "still alive" or "unknown", such as 31 December 9999."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.errors import DataError
from riskset.pipelines.readers.labels import rows_of

_YEAR_SECONDS = 365.25 * 86_400
# The first and last days of common databases and spreadsheets, and what people type for "never".
_USUAL = np.array(
    ["1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01",
     "2079-06-06", "2099-01-01", "2099-12-31", "2100-01-01", "2100-12-31"],
    "datetime64[D]",
)  # fmt: skip
_EARLIEST, _LATEST = np.datetime64("1754-01-01"), np.datetime64("2262-01-01")
_LONG_YEARS, _LIFE_YEARS = 50, 125


class Placeholder(NamedTuple):
    """The rows of one column that hold such a date. It is `certain` if no patient can have it."""

    column: str
    certain: bool
    rows: int
    first: int
    date: str


def far_apart(spans: Floats, unit_seconds: float) -> Integers:
    """The rows whose time since the origin is long enough for a closer look."""
    return np.flatnonzero(np.abs(spans) > _LONG_YEARS * _YEAR_SECONDS / unit_seconds)


def placeholders(
    name: str, dates: Any, origin: str, starts: Any, place: Integers
) -> list[Placeholder]:
    """The placeholders among `dates` and their index dates `starts`, which are far apart."""
    dates, starts = dates.astype("datetime64[D]"), starts.astype("datetime64[D]")
    beyond_life = np.abs(dates - starts) > np.timedelta64(_LIFE_YEARS * 366, "D")
    found = []
    for column, days in ((origin, starts), (name, dates)):
        certain = (days < _EARLIEST) | (days > _LATEST)
        likely = ~certain & (np.isin(days, _USUAL) | (beyond_life if column == name else False))
        beyond_life &= ~(certain | likely)
        for sure, where in ((True, np.flatnonzero(certain)), (False, np.flatnonzero(likely))):
            if where.size:
                first = where[0]
                found.append(Placeholder(column, sure, where.size, place[first], str(days[first])))
    return found


def placeholder_faults(
    found: Sequence[Placeholder], outcome: set[str]
) -> tuple[list[DataError], list[str]]:
    """Errors where a column of the `outcome` certainly has one, and warnings for the rest."""
    faults, warnings = [], []
    for column, certain in dict.fromkeys(each[:2] for each in found):
        own = [each for each in found if each[:2] == (column, certain)]
        first = min(own, key=lambda each: each.first)
        text = (
            f"`{column}` has a date that looks like a placeholder in"
            f" {rows_of(sum(each.rows for each in own))}, first in row {first.first + 1:,} of the"
            " data. Replace it with the real date, such as that of the last contact."
        )
        if certain and column in outcome:
            faults.append(DataError(text, f"The date is {first.date}."))
        else:
            warnings.append(f"{text} It was taken as it stands: {first.date}.")
    return faults, warnings
