"""Numbers and dates that arrive as text: which reading fits a whole column, and its values."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.errors import DataError
from riskset.pipelines.readers.labels import rows_of

MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "Null", "NaN", "nan", ".", r"\N")
NUMBER_STYLES = ("point", "comma", "flag")
DATE_STYLES = ("ymd", "dmy", "mdy")
UNITS_ROW = " If that is a row of units or a second header, remove it."

_GAPS = " '’\u00a0\u202f\u2009"


def _number(mark: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_GAPS}]\d{{3}})+)"
    return rf"(?i)^[-+−]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|inf|infinity)$"


NUMBERS = {"point": _number(".", ","), "comma": _number(",", "."), "flag": "(?i)^(true|false)$"}


def looks_numeric(cell: str) -> bool:
    """Whether one trimmed cell is a number in some style."""
    return any(re.match(pattern, cell) for pattern in NUMBERS.values())


_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    **{name[:cut]: n for n, name in enumerate(_MONTHS.split(), 1) for cut in (3, 4, None)},
    **{f"{n:0{width}}": n for n in range(1, 13) for width in (1, 2)},
}
_YEAR, _MONTH, _DAY = r"(?P<y>\d{4})", r"(?P<m>\d\d?|[a-z]{3,9})", r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_CLOCK = (
    r"(?:[t :,]+(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|[-+]\d\d(?::?\d\d)?)?)?$"
)
_GAP = r"(?:[-/., ]+|\b|\B)"
_DATES = {
    "ymd": f"^{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}{_CLOCK}",
    "dmy": f"^{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}{_CLOCK}",
    "mdy": f"^{_MONTH}{_GAP}{_DAY}{_GAP}{_YEAR}{_CLOCK}",
}
# Day, month and year must stand apart: 1112020 has several readings.
_DATE_LIKE = r"(?i)^(\d+[-/. ]+\d+[-/. ]+\d|.*[a-z]{3}.*\d{4}|\d{4}.?[a-z]{3})"


class Misfit(NamedTuple):
    """The cells that a style cannot read."""

    cells: int
    row: int
    examples: tuple[str, ...]


class Spelling(NamedTuple):
    """What the cells of a text column look like. Those of its partitions merge."""

    cells: int
    distinct: int
    misfits: dict[str, Misfit]
    marks: frozenset[str]
    whole: bool
    zoned: int
    padded: bool

    def fitting(self, styles: Sequence[str]) -> list[str]:
        """Those of `styles` that read every cell."""
        return [style for style in styles if style not in self.misfits]

    def nearest(self, styles: Sequence[str]) -> tuple[str, Misfit]:
        """The one of `styles`, none of which fits, that reads the most cells."""
        style = min(styles, key=lambda style: self.misfits[style].cells)
        return style, self.misfits[style]


def spell(texts: pa.Array, rows: Integers, counts: Integers | None = None) -> Spelling:
    """The spelling of trimmed `texts`, nulls among them, which stand in `rows` of the source.

    If they are distinct values, `counts` gives the cells of each, and `rows` its first.
    """
    counts = np.ones(len(texts), np.int64) if counts is None else counts
    if texts.null_count:
        present = _flags(texts.is_valid())
        texts, rows, counts = texts.drop_null(), rows[present], counts[present]
    fits, zoned = _fits(texts)
    misfits = {}
    for style in (*NUMBER_STYLES, *DATE_STYLES):
        bad = np.flatnonzero(~fits[style]) if style in fits else np.arange(len(texts))
        if bad.size:
            first = bad[:200][np.argsort(rows[bad[:200]])]
            examples = tuple(pc.unique(texts.take(first))[:5].to_pylist())
            misfits[style] = Misfit(int(counts[bad].sum()), int(rows[first[0]]), examples)
    marks = frozenset(mark for mark in ".," if pc.any(pc.match_substring(texts, mark)).as_py())
    # Leading zeros and great length mark a code, which a number would not keep apart from others.
    whole = _all_match(texts, r"^(0|-?[1-9]\d{0,17})(\.0)?$")
    distinct = len(pc.unique(texts[:2000]))
    zeros = texts.filter(pc.starts_with(texts, "0")) if len(texts) and not whole else texts[:0]
    padded = bool(len(zeros) and _matches(zeros, r"^0\d").any())
    cells = int(counts.sum())
    return Spelling(cells, distinct, misfits, marks, whole, int(counts[zoned].sum()), padded)


def _fits(texts: pa.Array) -> tuple[dict[str, Flags], Flags]:
    """Which cells each style reads, and which name a zone. A hopeless style may be left out."""
    zoned = np.zeros(len(texts), bool)
    if _plain_numbers(texts):
        # Most columns end here, at a tenth of the cost of the patterns.
        also = {"comma": ~zoned} if _all_match(texts, NUMBERS["comma"]) else {}
        return {"point": ~zoned, **also}, zoned
    fits = {style: _matches(texts, pattern) for style, pattern in NUMBERS.items()}
    if _matches(texts, _DATE_LIKE).any():
        for style in DATE_STYLES:
            moments, has_zone = _parse_dates(texts, style)
            fits[style], zoned = ~np.isnat(moments), zoned | has_zone
    return fits, zoned


def _plain_numbers(texts: pa.Array) -> bool:
    try:
        return not pc.any(pc.is_nan(texts.cast(pa.float64()))).as_py()
    except pa.ArrowInvalid:
        return False


def _all_match(texts: pa.Array, pattern: str) -> bool:
    return bool(_matches(texts[:100], pattern).all() and _matches(texts, pattern).all())


def merged(parts: Sequence[Spelling]) -> Spelling:
    """The spelling of a whole column, from those of its partitions in order."""
    misfits = {}
    for style in (*NUMBER_STYLES, *DATE_STYLES):
        if found := [part.misfits[style] for part in parts if style in part.misfits]:
            examples = dict.fromkeys(text for misfit in found for text in misfit.examples)
            misfits[style] = Misfit(sum(m.cells for m in found), found[0].row, (*examples,)[:5])
    return Spelling(
        sum(part.cells for part in parts),
        max((part.distinct for part in parts), default=0),
        misfits,
        frozenset().union(*(part.marks for part in parts)),
        all(part.whole for part in parts),
        sum(part.zoned for part in parts),
        any(part.padded for part in parts),
    )


def stray_error(name: str, spelling: Spelling, styles: Sequence[str], mend: str = "") -> DataError:
    """The error for a column that should hold numbers or dates, and has other things in it."""
    style, misfit = spelling.nearest(styles)
    wanted = "a date with a four-digit year" if style in DATE_STYLES else "a number"
    if misfit.cells == spelling.cells and len(styles) > len(NUMBER_STYLES):
        wanted = "a number or a date with a four-digit year"
    units = UNITS_ROW if misfit.row == 0 and misfit.cells == 1 < spelling.cells else ""
    return DataError(
        f"`{name}` is not {wanted} in {rows_of(misfit.cells)}, first in row {misfit.row + 1:,} of"
        f" the data. Correct such cells or leave them empty{mend}.{units}",
        f"That cell holds {misfit.examples[0][:40]!r}.",
    )


def parse_numbers(texts: pa.Array, style: str) -> Floats:
    """`texts` as numbers in a `style` that fits them all; nulls become NaN."""
    if style == "flag":
        texts = pc.equal(pc.utf8_lower(texts), "true")
    elif style == "comma":
        texts = pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", ".")
    try:
        numbers = texts.cast(pa.float64())
    except pa.ArrowInvalid:
        bare = pc.replace_substring_regex(texts, rf"^\+|[,{_GAPS}]", "")
        numbers = pc.replace_substring(bare, "−", "-").cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)


def parse_dates(texts: pa.Array, style: str) -> Any:
    """`texts` as datetime64, in UTC where they name a zone; NaT where `style` does not fit."""
    return _parse_dates(texts, style)[0]


def _parse_dates(texts: pa.Array, style: str) -> tuple[Any, Any]:
    encoded = pc.dictionary_encode(texts.fill_null(""))
    distinct = pc.utf8_lower(encoded.dictionary)
    distinct = pc.if_else(pc.match_substring_regex(distinct, _DATE_LIKE), distinct, "")
    found = pc.extract_regex(distinct, _DATES[style])
    part = {
        field.name: values.fill_null("")
        for field, values in zip(found.type, found.flatten(), strict=True)
    }

    def number(digits: pa.Array) -> Floats:
        return pc.utf8_lpad(digits, 1, "0").cast(pa.float64()).to_numpy()

    known = pc.index_in(part["m"], pa.array(list(_MONTH_NUMBERS))).fill_null(-1).to_numpy()
    month = np.array([*_MONTH_NUMBERS.values(), 0])[known]
    year, day, hour, minute, second = (number(part[key]) for key in "ydHMS")
    first = ((year - 1970) * 12 + month - 1).astype("int64").astype("datetime64[M]")
    date = first + (day - 1).astype("int64").astype("timedelta64[D]")
    valid = (month > 0) & (date.astype("datetime64[M]") == first)
    valid &= (hour < 24) & (minute < 60) & (second < 61)
    hour = np.where(_matches(part["half"], "m"), hour % 12 + 12 * _matches(part["half"], "p"), hour)
    zones, names = pd.factorize(part["zone"].to_numpy(zero_copy_only=False))
    ahead = np.array([_minutes_ahead(zone) for zone in names])[zones]
    clock = np.rint(((hour * 60 + minute - ahead) * 60 + second) * 1e6).astype("int64")
    moments = np.where(valid, date + clock.astype("timedelta64[us]"), np.datetime64("NaT", "us"))
    rows = encoded.indices.to_numpy()
    return moments[rows], (valid & _matches(part["zone"], "."))[rows]


def _minutes_ahead(zone: str) -> int:
    if not zone.startswith(("+", "-")):
        return 0
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return int(zone[0] + "1") * (int(digits[:2]) * 60 + int(digits[2:]))


def _matches(texts: pa.Array, pattern: str) -> Flags:
    return _flags(pc.match_substring_regex(texts, pattern))


def _flags(array: pa.Array) -> Flags:
    return array.to_numpy(zero_copy_only=False)
