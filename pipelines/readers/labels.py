"""How a column, a code or a level that a user typed is found among the real ones."""

import math
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from riskset.pipelines.errors import DataError, OptionError, listing, nearest

_TYPOGRAPHY = str.maketrans("‘’“”‐‑–—−", "''\"\"-----", "\u200b\ufeff")
_TRUTH = {"true": 1, "false": 0}
# YAML reads these words as booleans, so a boolean may stand for any of them.
_YAML_WORDS = {True: ("yes", "on"), False: ("no", "off")}
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.0|\.\d*[1-9])?|true|false")
# Between two digits, or at either end, a mark has a meaning: 1.5 and 15, or A- and A.
_JOINTS = re.compile(r"(?<=[^\W\d_])[-_ .,/']+(?=[^\W_])|(?<=\d)[-_ .,/']+(?=[^\W\d_])")


Labels = Mapping[Any, str | Mapping[Any, str]] | None
"""Words for columns, causes and levels. A column's own mapping has those of its levels."""


def flat_labels(labels: Labels) -> dict[str, str]:
    """`labels` with text for keys, where "sex=F" is a level of one column."""
    if not isinstance(labels, Mapping | None):
        raise OptionError('`labels` must map names to words, as in {"age": "Age (years)"}.')
    flat: dict[str, Any] = {}
    for key, value in (labels or {}).items():
        nested = value if isinstance(value, Mapping) else None
        own = {f"{key}={plain(level)}": text for level, text in (nested or {}).items()}
        flat |= {str(plain(key)): value} if nested is None else own
    if wrong := [key for key, text in flat.items() if not isinstance(text, str)]:
        raise OptionError("Every one of `labels` must be text.", f"That of {wrong[0]!r} is not.")
    return flat


class Coded(str):
    """A value label, as Stata and SPSS have them, which also answers to its `codes`."""

    codes: tuple[Any, ...]


def with_codes(labels: Iterable[Any], codes: Sequence[Sequence[Any]]) -> list[Any]:
    """`labels`, of which those in the (code, label) pairs of `codes` know their codes."""
    coded: dict[Any, Coded] = {}
    for code, label in codes:
        known = coded.setdefault(label, Coded(label))
        known.codes = (*getattr(known, "codes", ()), code)
    return [coded.get(label, label) for label in labels]


def plain(value: Any) -> Any:
    """`value` as JSON holds it: text, or a number that is an int where it can be."""
    if isinstance(value, bool | np.bool_ | int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating):
        return int(value) if float(value).is_integer() else float(value)
    return str(value)


def folded(text: str) -> str:
    """`text` without its letter case, padding, typography or closing full stop."""
    text = unicodedata.normalize("NFKC", text).casefold().translate(_TYPOGRAPHY)
    return " ".join(text.split()).rstrip(".")


def unpunctuated(text: str) -> str:
    """What "non-smoker", "Non smoker" and "nonsmoker" share."""
    return re.sub(r" ?([^\w ]) ?", r"\1", _JOINTS.sub("", folded(text)))


def canonical(value: Any) -> Hashable:
    """What all spellings of a label share: 1, 1.0, "1" and True are one, as are "F" and "f"."""
    value = plain(value)
    if not isinstance(value, str):
        return value
    text = folded(value)
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        return _TRUTH.get(text, text)
    return plain(number) if "_" not in text and abs(number) < math.inf else text


def identity(value: Any) -> Hashable:
    """As `canonical`, but a code that no number is printed as, such as "0389", stays text."""
    key = canonical(value)
    if isinstance(value, str) and not isinstance(key, str):
        return key if _PLAIN_NUMBER.fullmatch(folded(value)) else folded(value)
    return key


def positions(values: Sequence[Any], labels: Sequence[Any]) -> NDArray[np.int32]:
    """Where each of `values` stands among `labels`, in any spelling that fits only one; else -1.

    A number fits "007" if no label is plainer, but the text "7" never does.
    """
    exact = {label: i for i, label in enumerate(labels)}
    found = np.array([exact.get(value, -1) for value in values], np.int32)
    if (found >= 0).all():
        return found
    named = _only((identity(label), i) for i, label in enumerate(labels))
    numbered = _only((canonical(label), i) for i, label in enumerate(labels))
    coded = _only(
        (identity(code), i)
        for i, label in enumerate(labels)
        for code in getattr(label, "codes", ())
    )
    for j in np.flatnonzero(found < 0).tolist():
        value = values[j]
        words = _YAML_WORDS[bool(value)] if isinstance(value, bool | np.bool_) else ()
        loose = numbered.get(canonical(value), -1)
        if isinstance(value, str) and loose >= 0 and isinstance(labels[loose], str):
            loose = -1
        tries = (*(named.get(key, -1) for key in (identity(value), *words)), loose)
        found[j] = next((i for i in tries if i >= 0), coded.get(identity(value), -1))
    return found


def _only(pairs: Iterable[tuple[Hashable, int]]) -> dict[Hashable, int]:
    """The position of each key, or -1 if it has several."""
    found: dict[Hashable, int] = {}
    for key, i in pairs:
        found[key] = i if found.get(key, i) == i else -1
    return found


def level_codes(name: str, values: Any, levels: Sequence[Any], what: str = "level") -> Any:
    """The position among `levels` of every value of a column. An unseen value is an error."""
    if isinstance(values, pd.Series):
        values = values.array if values.dtype == "category" else values.to_numpy()
    if isinstance(values, pd.Categorical):
        local, distinct = values.codes, values.categories.tolist()
    else:
        local, uniques = pd.factorize(np.asarray(values))
        distinct = uniques.tolist()
    if absent := np.count_nonzero(local < 0):
        raise DataError(f"`{name}` is missing in {rows_of(absent)}. Give every row a value.")
    if distinct == levels:
        return local
    codes = positions(distinct, levels)[local]
    if (codes < 0).any():
        unseen = [plain(distinct[i]) for i in np.unique(local[codes < 0])]
        raise DataError(
            f"`{name}` has a {what} that the fit never saw, in {rows_of((codes < 0).sum())}.",
            f"Unseen: {listing(unseen)}. Known: {listing(levels)}.",
        )
    return codes


def find_column(name: str, known: Collection[str]) -> str | None:
    """`name` as `known` spells it, in whatever letter case, if only one column fits."""
    if name in known:
        return name
    alike = [other for other in known if folded(other) == folded(name)]
    return alike[0] if len(alike) == 1 else None


def absent_column(
    name: str, known: Collection[str], where: str = "cohort", hint: str = ""
) -> DataError:
    """The error for a column that is not there. `hint` says where else it may be."""
    # A file without a header has a patient's values for names, so they stay private.
    return DataError(
        f"There is no column `{name}` in the {where}. {hint}".strip(),
        f"{nearest(name, known)} The columns are {listing(known, 30) or 'none'}.".strip(),
    )


def rows_of(count: int | np.integer[Any]) -> str:
    """A count of rows, for a message."""
    return "1 row" if count == 1 else f"{count:,} rows"


class Faults(DataError):
    """Everything that one check found wrong. `faults` holds an error for each."""

    def __init__(self, faults: Sequence[DataError]) -> None:
        super().__init__(
            "\n".join(fault.public for fault in faults),
            "\n".join(fault.private for fault in faults if fault.private),
        )
        self.faults = list(faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))

    def __reduce__(self) -> tuple[Any, ...]:
        return Faults, (self.faults,)
