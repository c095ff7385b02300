"""The rules of a cohort as the user states them, checked before any record is read."""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.pipelines.building.code_lists import read_code_list
from riskset.pipelines.cohort.code_column import code_name
from riskset.pipelines.cohort.events import cause_names
from riskset.pipelines.errors import OptionError, check_choice, check_count, is_number, nearest
from riskset.pipelines.readers.filters import Filters, parse_filters

VALUES = ("any", "count", "last", "mean", "min", "max", "days_since")
MEASURED = ("last", "mean", "min", "max")
LAST_EVENT = "last_event"
# The columns of every built cohort.
OWN_COLUMNS = ("id", "time", "status", "index_date")
_KINDS = ("codes", "column", "cohort")

Window = tuple[float, float]


class Choice(NamedTuple):
    """Some events. `kind` is "codes", "column", "cohort" or "death". `label` is its option."""

    label: str
    kind: str
    values: tuple[str, ...] = ()
    descendants: bool = False


class Covariate(NamedTuple):
    """The `value` that sums up a choice of events in a `window` of days."""

    name: str
    window: Window
    value: str


class SparseCodes(NamedTuple):
    """Every code that at least `min_patients` have in the `window`."""

    window: Window
    min_patients: int


class Definition(NamedTuple):
    """`choices` holds the index, then each of the `causes`, and then each of the `covariates`."""

    choices: list[Choice]
    causes: list[str]
    covariates: list[Covariate]
    history: int
    washout: int | None
    follow_up: int | None
    end: Any
    codes: SparseCodes | None
    filters: Filters

    @property
    def first_covariate(self) -> int:
        """Its place among the `choices`."""
        return 1 + len(self.causes)

    @property
    def last_day(self) -> float:
        """The study's end, in days since 1970 if it is a date."""
        if isinstance(self.end, np.datetime64):
            return float(self.end.astype(np.int64))
        return float(self.end) if is_number(self.end) else np.inf

    def needs_values(self, choice: int) -> bool:
        """Whether the events of a choice are wanted with their numbers."""
        at = choice - self.first_covariate
        return at >= 0 and self.covariates[at].value in MEASURED


def define(
    index: Any,
    outcomes: Any,
    *,
    history: int,
    washout: int | None,
    follow_up: int | None,
    end: Any,
    covariates: Any,
    codes: Any,
    filters: Any,
) -> Definition:
    """The options of `build_cohort`, or an error that names the wrong one."""
    check_count("history", history)
    for option, days, least in ("washout", washout, 0), ("follow_up", follow_up, 1):
        if days is not None:
            check_count(option, days, least)
    causes = cause_names("outcomes", outcomes)
    choices = [_choice("index", index)]
    choices += [_choice(f"outcomes.{name}", each) for name, each in outcomes.items()]
    if not isinstance(covariates, Mapping | None):
        raise OptionError("`covariates` must be a mapping from each name to its events.")
    summaries = []
    for name, given in (covariates or {}).items():
        label = f"covariates.{name}"
        if name in OWN_COLUMNS or not isinstance(name, str):
            raise OptionError(f"`{label}` needs another name. The cohort has that column already.")
        choices.append(_choice(label, given, ("window", "value")))
        own = given if isinstance(given, Mapping) else {}
        check_choice(f"{label}.value", value := own.get("value", "any"), VALUES)
        if value in MEASURED and choices[-1].kind != "codes":
            raise OptionError(f"`{label}` asks for a measured value, which only `codes` have.")
        summaries.append(Covariate(name, _window(label, own.get("window")), value))
    return Definition(
        choices,
        causes,
        summaries,
        int(history),
        washout and int(washout),
        follow_up and int(follow_up),
        _end(end),
        None if codes in (None, False) else _sparse({} if codes is True else codes),
        parse_filters(filters),
    )


def _check_keys(label: str, given: Mapping[str, Any], known: Sequence[str]) -> None:
    for key in given:
        if key not in known:
            hint = nearest(key, known) or f" Its keys are {', '.join(known)}."
            raise OptionError(f"`{label}` has no key `{key}`.{hint}")


def _choice(label: str, given: Any, more: Sequence[str] = ()) -> Choice:
    if isinstance(given, str) and given == "death":
        return Choice(label, "death")
    if isinstance(given, Mapping):
        _check_keys(label, given, (*_KINDS, "descendants", *more))
    kinds = [kind for kind in _KINDS if isinstance(given, Mapping) and kind in given]
    if len(kinds) != 1:
        raise OptionError(
            f'`{label}` must be {{"codes": [...]}}, {{"column": name}}, {{"cohort": id}} or '
            '"death".'
        )
    kind, value, descendants = kinds[0], given[kinds[0]], given.get("descendants", False)
    check_choice(f"{label}.descendants", descendants, (True, False))
    if kind == "codes" and isinstance(value, str | os.PathLike):
        value = read_code_list(label, value)
    values = list(value) if kind == "codes" and pd.api.types.is_list_like(value) else [value]
    if not values or not all(isinstance(each, str) or is_number(each) for each in values):
        raise OptionError(f"`{label}.{kind}` must hold text or whole numbers, and not be empty.")
    if any(is_number(each) and each != int(each) for each in values):
        # 250.10 and 250.1 are different codes, and the same number.
        raise OptionError(f"`{label}.{kind}` has a number with decimals. Put codes in quotes.")
    names = tuple(sorted(set(map(code_name, values))))
    if kind == "codes" and any("*" in name[:-1] or not name for name in names):
        raise OptionError(f"`{label}.codes` may have a * only at the end of a code, as in I63*.")
    return Choice(label, kind, names, bool(descendants))


def _window(label: str, given: Any) -> Window:
    ends = (None, 0) if given is None else given
    if isinstance(ends, list | tuple) and len(ends) == 2:
        first, last = -np.inf if ends[0] is None else ends[0], ends[1]
        if is_number(first) and is_number(last) and last > 0:
            raise OptionError(
                f"`{label}.window` reaches past the index, into what was not known then. Days "
                "before the index are negative, as in [-365, 0]."
            )
        if is_number(first) and is_number(last) and first <= last:
            return float(first), float(last)
    raise OptionError(f"`{label}.window` must be a first and a last day, such as [-365, 0].")


def _sparse(given: Any) -> SparseCodes:
    if not isinstance(given, Mapping):
        raise OptionError('`codes` must be like {"window": [-365, 0], "min_patients": 100}.')
    _check_keys("codes", given, ("window", "min_patients"))
    check_count("min_patients", least := given.get("min_patients", 1), 1)
    return SparseCodes(_window("codes", given.get("window")), int(least))


def _end(given: Any) -> Any:
    if given is None or (is_number(given) and np.isfinite(given)):
        return given and int(np.floor(given))
    if isinstance(given, str) and given.replace(" ", "_") == LAST_EVENT:
        return LAST_EVENT
    try:
        if isinstance(given, date | np.datetime64) or len(given) >= 10:
            return np.datetime64(pd.to_datetime(str(given), format="ISO8601").date())
    except (TypeError, ValueError):
        pass
    raise OptionError(
        f'`end` must be a date such as 2024-12-31, a day number, or for MEDS "{LAST_EVENT}".'
    )
