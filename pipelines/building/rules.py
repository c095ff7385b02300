"""The rules of a cohort, applied to some people with all their events. Arrow joins and groups."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskset.kernels.jit import Flags, Floats, Integers, Keys
from riskset.kernels.sorting import by_group
from riskset.pipelines.building.definition import LAST_EVENT, Covariate, Definition, Window
from riskset.pipelines.building.omop import age_and_sex
from riskset.pipelines.building.tables import BIRTH, DAY_SHIFT, DEATH, ID, PERIOD, UNDATED, UNKNOWN
from riskset.pipelines.cohort.events import CENSORED
from riskset.pipelines.execution.exchange import Arrays, take
from riskset.pipelines.execution.ragged import Ragged

# Days of different people are put this far apart, so that one sorted array can hold them all.
_APART = 2.0**26
_DAYS_A_YEAR = 365.25


class Built(NamedTuple):
    """The cohort's rows among some people, the key and index day of each, and counts."""

    counts: Counter[Any]
    rows: pd.DataFrame
    keys: Keys
    index_day: Floats


class _Events(NamedTuple):
    """Events of one kind. `person` is a place among the people."""

    person: Integers
    day: Floats
    value: Floats

    def where(self, keep: Any) -> "_Events":
        return _Events(self.person[keep], self.day[keep], self.value[keep])


def _places(keys: Keys, among: Keys) -> Integers:
    return pc.index_in(pa.array(keys), pa.array(among)).fill_null(-1).to_numpy()


class _People:
    """Some people, in the order of their ids, and their events by kind."""

    def __init__(self, people: Arrays, events: Arrays, kinds: int, form: str) -> None:
        self.counts: Counter[Any] = Counter()
        _, firsts = np.unique(people[ID], return_index=True)
        self.counts["repeated ids"] = (people[ID].size - firsts.size) * (form != "MEDS")
        self.people, self.size = take(people, firsts), firsts.size
        person = _places(events["key"], self.people["key"])
        is_period = events["kind"] == PERIOD
        self.counts["no person"] = int(np.count_nonzero((person < 0) & ~is_period))
        self.counts["periods without a person"] = int(np.count_nonzero((person < 0) & is_period))
        group = np.where(person < 0, kinds, events["kind"]) - DEATH
        order, self._starts = by_group(group.astype(np.int32), kinds + 1 - DEATH)
        self._all = _Events(person, events["day"].astype(float), events["value"]).where(order)

    def events(self, kind: int) -> _Events:
        return self._all.where(slice(*self._starts[kind - DEATH :][:2]))

    def summed(self, person: Integers, values: Any, how: str, empty: float = np.nan) -> Floats:
        """One of Arrow's aggregates of each person's `values`."""
        table = pa.table({"person": person, "value": values})
        found = table.group_by("person", use_threads=False).aggregate([("value", how)])
        out = np.full(self.size, empty)
        out[found["person"].to_numpy()] = found[f"value_{how}"].to_numpy()
        return out

    def first(self, events: _Events) -> Floats:
        """Each person's first day, or infinity."""
        return self.summed(events.person, events.day, "min", np.inf)

    def having(self, person: Integers) -> Flags:
        return np.bincount(person, minlength=self.size) > 0


def apply_rules(people: Arrays, events: Arrays, definition: Definition, form: str) -> Built:
    """The rows of those of `people` who enter the cohort."""
    own = _People(people, events, len(definition.choices), form)
    counts, left, table = own.counts, np.ones(own.size, bool), _fixed_columns(own.people)
    births = own.events(BIRTH)
    birth, made = own.first(births.where(births.day > UNDATED)), dict[str, Any]()
    if form == "OMOP":
        birth, made["sex"] = age_and_sex(table)
    birth = np.where(np.isinf(birth), np.nan, birth)

    periods, impossible = _periods(own, definition, form)
    for kind in (DEATH, *range(definition.first_covariate)):
        impossible |= own.having(own.events(kind).person[own.events(kind).day <= UNDATED])
    death, opening = own.first(own.events(DEATH)), own.first(periods)
    candidates = own.events(0).where(own.events(0).day >= opening[own.events(0).person])
    index = own.first(candidates.where(_holding(periods, candidates)[0]))
    found, period = _holding(periods, _Events(np.arange(own.size), index, index))
    start, end = (np.where(found, np.append(each, np.nan)[period], np.nan) for each in periods[1:])
    impossible |= (death < np.where(found, index, opening)) & (opening < np.inf)
    impossible |= found & (index < birth)
    observed = np.minimum(end, definition.last_day)

    index = np.where(found, index, np.nan)
    outcomes = [own.events(1 + k) for k in range(len(definition.causes))]
    outcomes = [each._replace(day=each.day - index[each.person]) for each in outcomes]
    earliest = -np.inf if definition.washout is None else -definition.washout
    before = [own.having(e.person[(e.day <= 0) & (e.day >= earliest)]) for e in outcomes]
    passing = {
        "people": left,
        "dates": ~impossible,
        "observed": opening < np.inf,
        "index": own.having(candidates.person),
        "in time": index < np.minimum(observed, death),
        "history": index - start >= definition.history,
        "washout": ~np.any(before, axis=0),
    }
    for step, passes in passing.items():
        left = left & passes
        counts["left", step] = int(left.sum())

    later = np.array([own.first(each.where(each.day > 0)) for each in outcomes])
    closing = np.minimum(np.minimum(observed, death) - index, definition.follow_up or np.inf)
    time = np.minimum(later.min(axis=0), closing)
    cause = np.vstack([later == time, np.ones(own.size, bool)]).argmax(axis=0)
    censored = left & (cause == len(outcomes))
    counts["open ends"] = int((left & np.isinf(observed)).sum())
    counts["ties"] = int((left & ((later == time).sum(axis=0) > 1)).sum())
    counts["censored by death"] = int((censored & (time == death - index)).sum())
    for k, (name, each) in enumerate(zip(definition.causes, outcomes, strict=True)):
        counts["earlier", name] = int((left & own.having(each.person[each.day <= 0])).sum())
        counts["unobserved", name] = int(
            (censored & (time == end - index) & (later[k] < np.inf)).sum()
        )

    if form != "plain":
        made = {"age": (index - birth) / _DAYS_A_YEAR} | made
    for k, covariate in enumerate(definition.covariates, definition.first_covariate):
        made[covariate.name] = _covariate(own, own.events(k), index, covariate, left)
    leading = {
        "id": own.people[ID],
        "time": np.where(left & (time < np.inf), time, 0).astype(np.int32),
        "status": np.array([*definition.causes, CENSORED], object)[cause],
        "index_date": index,
    }
    rows = pd.concat([pd.DataFrame(leading), table, pd.DataFrame(made, table.index)], axis=1)
    return Built(counts, rows[left].reset_index(drop=True), own.people["key"][left], index[left])


def _fixed_columns(people: dict[Any, Any]) -> pd.DataFrame:
    columns = {}
    for key, values in people.items():
        if key[0] == "own":
            gaps: Any = people.get(("absent", key[1]))
            name = key[1].removeprefix("own ")
            columns[name] = values if gaps is None else pd.arrays.IntegerArray(values, gaps)
    return pd.DataFrame(columns, pd.RangeIndex(people[ID].size))


def _periods(own: _People, definition: Definition, form: str) -> tuple[_Events, Flags]:
    """Disjoint periods by person and start, whose `value` is the end; and who has a wrong one."""
    periods = own.events(PERIOD)
    # An end that is missing or far off says that the person is still observed.
    periods = periods._replace(value=np.where(np.isnan(periods.value), np.inf, periods.value))
    wrong = (periods.day == UNKNOWN) | (periods.value < periods.day)
    person, start, end = periods.where(~wrong)
    person, start, end = _Events(person, start, end).where(np.lexsort((start, person)))
    if not person.size:
        return _Events(person, start, end), own.having(periods.person[wrong])
    new = np.append(True, person[1:] != person[:-1])
    if form != "MEDS":
        reach = np.maximum.accumulate(person * _APART + np.minimum(end, _APART / 4))
        new[1:] |= (person * _APART + start)[1:] > reach[:-1]
        own.counts["overlapping periods"] = int(np.count_nonzero(~new))
    firsts = np.flatnonzero(new)
    ends = np.maximum.reduceat(end, firsts)
    if form == "MEDS" and definition.end != LAST_EVENT:
        ends[:] = np.inf
    return _Events(person[firsts], start[firsts], ends), own.having(periods.person[wrong])


def _holding(periods: _Events, events: _Events) -> tuple[Flags, Integers]:
    """Whether each event lies in a period of its person, and that period's place."""
    days = events.person * _APART + np.minimum(events.day, _APART / 4)
    at = np.searchsorted(periods.person * _APART + periods.day, days, "right") - 1
    person, end = np.append(periods.person, -1)[at], np.append(periods.value, np.nan)[at]
    return (person == events.person) & (events.day <= end) & (events.day < np.inf), at


def _within(days: Any, window: Window) -> Flags:
    return (days >= window[0]) & (days <= window[1])


def _covariate(
    own: _People, events: _Events, index: Floats, covariate: Covariate, left: Flags
) -> Any:
    own.counts["undated", covariate.name] = int(
        (left[events.person] & (events.day == UNKNOWN)).sum()
    )
    days = events.day - index[events.person]
    events = events.where(_within(days, covariate.window) & (events.day != UNKNOWN))
    if covariate.value in ("any", "count"):
        count = np.bincount(events.person, minlength=own.size).astype(np.int32)
        return count if covariate.value == "count" else (count > 0).astype(np.int8)
    if covariate.value == "days_since":
        events = events.where(events.day != UNDATED)
        return index - own.summed(events.person, events.day, "max")
    events = events.where(np.isfinite(events.value))
    if covariate.value == "last":
        latest = own.summed(events.person, events.day, "max")
        events = events.where(events.day == latest[events.person])
    return own.summed(events.person, events.value, covariate.value.replace("last", "mean"))


def codes_in_window(keys: Keys, index: Floats, coded: Arrays, window: Window) -> Ragged:
    """For the people with these `keys`, a 1 for each code that they have in the `window`."""
    person = _places(coded["key"], keys)
    rows = np.flatnonzero(person >= 0)
    codes, days, person = coded["codes"][rows], coded["days"][rows], person[rows]
    own = np.repeat((index[person] + DAY_SHIFT).astype(np.int64), codes.lengths())
    inside = np.flatnonzero(_within(days.entries.columns - own, window))
    starts = np.searchsorted(inside, codes.entries.starts.astype(np.int64))
    kept = Ragged.of(starts, codes.entries.columns[inside], None, codes.width)
    return kept.merged(person, keys.size)[0]
