"""The words for columns, levels, causes and time, and the natural order of levels."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.pipelines.cohort.cohort import UNIT_SECONDS
from riskset.pipelines.errors import OptionError, is_number
from riskset.pipelines.readers.labels import Labels, flat_labels, plain

Unit = str | Mapping[str, float] | None
_RANGE = re.compile(
    r"(?P<stem>.*?)\s*(?:(?P<below><=?|≤|under|below|less than|up to)|(?P<above>>=?|≥|over|above))?"
    r"[\s(\[]*(?P<number>(?<!\w)[-−]?(?:inf\b|\d[\d,]*\.?\d*)|\d+\.?\d*)(?P<rest>.*)",
    re.IGNORECASE | re.DOTALL,
)


def number(value: Any) -> str:
    """A label or a figure, without a float's trailing digits."""
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


class TimeUnit(NamedTuple):
    """What times are called, and how many units of follow-up make one."""

    label: str
    per: float = 1.0
    name: str = ""


class Words(NamedTuple):
    """`labels` by key. A `reserved` key is a column's or a cause's, and so no level's."""

    labels: Mapping[str, str] = {}
    reserved: Collection[str] = ()
    status: str = "status"
    unit: str = ""  # of follow-up, if it is known
    discreet: bool = False  # whether to leave out a formula's text, which can name a rare level

    @classmethod
    def of(cls, data: xr.Dataset, labels: Labels = None) -> "Words":
        """Those that a result holds, overruled by `labels`."""
        stored = json.loads(data.attrs.get("words", "{}"))
        causes = np.ravel(data.coords.get("cause", ())).tolist()
        reserved = {*stored.get("reserved", ()), *map(number, causes), *map(str, data.coords)}
        own = {**stored.get("labels", {}), **flat_labels(labels)}
        return cls(own, reserved, stored.get("status", "status"), stored.get("unit", ""))

    def onto(self, data: xr.Dataset) -> xr.Dataset:
        """`data`, holding these words."""
        stored = self._replace(reserved=sorted(self.reserved))._asdict()
        del stored["discreet"]
        return data.assign_attrs(words=json.dumps(stored))

    def column(self, name: Any) -> str:
        """Of a column, or of a part of a formula."""
        return self.labels.get(str(name), str(name))

    def level(self, column: Any, value: Any) -> str:
        """Of one value of a column. A bare number is a cause's key, and never a level's."""
        bare = self.labels.get(value) if isinstance(value, str) else None
        bare = None if bare is None or value in self.reserved or value.isdigit() else bare
        return self.labels.get(f"{column}={plain(value)}", bare or number(value))

    def is_terse(self, column: Any, values: Sequence[Any]) -> bool:
        """Whether it has no labels, and reads well as sex=F."""
        texts = [self.level(column, value) for value in values]
        short = all(len(text) <= 12 and not text.startswith(tuple("<>=≤≥")) for text in texts)
        unlabelled = str(column) not in self.labels and texts == list(map(number, values))
        return short and unlabelled and str(column).isidentifier()

    def pair(self, column: Any, value: Any) -> str:
        """A column with its value."""
        level = self.level(column, value)
        return f"{self.column(column)}{'=' if self.is_terse(column, [value]) else ': '}{level}"

    def cause(self, label: Any) -> str:
        """Of a cause."""
        key = str(plain(label))
        own = self.labels.get(f"{self.status}={key}", self.labels.get(key))
        return own or (label if isinstance(label, str) else f"Cause {number(label)}")

    def of_cause(self, label: Any) -> str:
        """The title of what belongs to one cause."""
        own = self.cause(label)
        return f"Cause: {number(label)}" if own in (label, f"Cause {number(label)}") else own

    def in_order(self, data: xr.Dataset) -> xr.Dataset:
        """`data` with its causes in the order of their labels, if they all have one."""
        keys, causes = list(self.labels), [str(plain(cause)) for cause in data.cause.values]
        if not set(causes) <= set(keys):
            return data
        return data.isel(cause=np.argsort([keys.index(cause) for cause in causes]))

    def time(self, unit: Unit = None) -> TimeUnit:
        """The `unit` to show. A name alone converts only follow-up whose unit is known."""
        if unit is None:
            default = f"Time ({self.unit})" if self.unit else "Time"
            return TimeUnit(self.labels.get("time", default), 1.0, self.unit)
        if isinstance(unit, str):
            known = self.unit and unit in UNIT_SECONDS
            unit = {unit: UNIT_SECONDS[unit] / UNIT_SECONDS[self.unit] if known else 1.0}
        pairs: list[Any] = list(unit.items()) if isinstance(unit, Mapping) else []
        (name, per), *more = pairs or [(None, None)]
        if more or not (isinstance(name, str) and is_number(per) and 0 < per < np.inf):
            raise OptionError('`unit` must be a name, or one with its length: {"years": 365.25}.')
        return TimeUnit(f"Time ({name})", float(per), name)


def natural_order(levels: Sequence[Any]) -> list[int]:
    """The order to show `levels` in. One that is not alphabetical was chosen, and stays."""
    as_given = list(range(len(levels)))
    if not all(isinstance(level, str) for level in levels) or list(levels) != sorted(levels):
        return as_given
    found = [_RANGE.fullmatch(level) for level in levels]
    if sum(map(bool, found)) < 2:
        return as_given

    def key(j: int) -> tuple[Any, ...]:
        if (own := found[j]) is None:
            return 1, "", 0.0, 0
        text = re.sub(r",(?=\d{3}(?!\d))", "", own["number"]).partition(",")[0].replace("−", "-")
        side = bool(own["above"] or "+" in own["rest"]) - bool(own["below"])
        return 0, own["stem"].casefold(), float(text), side

    return sorted(as_given, key=key)
