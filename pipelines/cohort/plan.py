"""What one analysis needs from a cohort, and the reading of one partition to that plan."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.cohort.cells import Cells
from riskset.pipelines.cohort.cohort import ROLES, UNIT_SECONDS, Cohort
from riskset.pipelines.cohort.events import Ending, Event, indicated
from riskset.pipelines.cohort.subjects import Fold, Side, subject_keys
from riskset.pipelines.cohort.ties import tied
from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.columns import Field, Labels, Raw
from riskset.pipelines.readers.filters import (
    Filters,
    Known,
    needs_labels,
    parse_filters,
    passing,
    typed,
)
from riskset.pipelines.readers.labels import Faults, absent_column, find_column
from riskset.pipelines.readers.source import RawPartition, Source
from riskset.pipelines.readers.untyped import settle

_NO_END = "With `events`, `time` names the column of the end of follow-up, such as last contact."


class Plan(NamedTuple):
    """The columns of an analysis, under the names that the user gave them."""

    roles: dict[str, str]
    columns: tuple[str, ...]
    nullable: frozenset[str]
    fields: dict[str, Field]
    key_fields: dict[str, Field]
    unit_seconds: float
    frequency: bool
    filters: Filters
    sides: tuple[Side | Fold, ...]
    tied: frozenset[str]
    events: tuple[Event, ...] = ()
    cells: Mapping[str, Cells] = {}


def locate(
    cohort: Cohort, source: Source, columns: Sequence[str], cluster: str | None
) -> tuple[dict[str, str], dict[str, str], list[DataError]]:
    """The column of each role, the source's name for every column in use, and those it lacks."""
    given = {role: getattr(cohort, role) for role in ROLES} | {"cluster": cluster}
    given["fold"] = next((each.column for each in cohort._sides if isinstance(each, Fold)), None)
    roles = {role: name for role, name in given.items() if name is not None}
    filtered = cohort._filtered_columns
    known = dict.fromkeys(source.names)
    events = cohort._events
    paired = bool(events) and all(event.indicator for event in events)
    if paired and cohort.time == "time" and not find_column("time", known):
        roles["time"] = events[0].time
    # With `events`, the status is no column of the source.
    read = [name for role, name in roles.items() if role != "status" or not events]
    read += [name for event in events for name in event.columns]
    found = {name: find_column(name, known) for name in (*read, *columns, *filtered)}
    faults = [
        absent_column(name, known, hint=_NO_END if events and name == cohort.time else source.hint)
        for name, own in found.items()
        if own is None
    ]
    return roles, {name: own for name, own in found.items() if own is not None}, faults


def make_plan(
    cohort: Cohort,
    source: Source,
    roles: dict[str, str],
    names: Mapping[str, str],
    columns: Sequence[str],
    nullable: Collection[str],
    to_tie: frozenset[str] | None,
    faults: list[DataError],
) -> Plan:
    """The plan. Faulty covariates are left out and added to `faults`, so that checks can go on.

    `to_tie` names the columns that hold times beside the outcome's. With None, none are tied.
    """
    filters = parse_filters(cohort.filters)
    measures = {roles[role] for role in ("time", "entry", "origin", "weight") if role in roles}
    events = cohort._events
    measures |= {event.time for event in events}
    indicators = {event.indicator for event in events if event.indicator}
    keys = {roles[role] for role in ("id", "cluster", "fold") if role in roles}
    filtered = {condition.column for group in filters for condition in group}
    valued = {*measures, *indicators, *filtered, *columns}
    fields, bad = settle(source, {n: names[n] for n in names if n in valued}, measures=measures)
    key_fields, bad_keys = settle(source, {n: names[n] for n in names if n in keys}, keys=keys)
    faults += [*bad, *bad_keys]
    ranged = {c.column for group in filters for c in group if not c.operator.endswith("in")}
    for name in fields.keys() & set(columns) - measures - ranged if "origin" not in roles else ():
        # Without an origin a date is no number, so one that is marked as text is a label.
        if fields[name].kind == "date" and (own := source.field(names[name])).quoted:
            fields[name] = own
    if (status := roles["status"]) and events:
        key_fields[status] = Field("text", declared=True)
    elif status in names:
        try:
            key_fields.setdefault(status, source.field(names[status]))
        except DataError as error:
            faults.append(error)
    for settled in (fields, key_fields):
        for name in list(settled):
            if fault := _kind_fault(name, settled[name], roles, fields, events):
                faults.append(fault)
                del settled[name]
    needed = (
        (measures | indicators | filtered) - fields.keys(),
        (keys | {status}) - key_fields.keys(),
    )
    if any(needed):
        raise Faults(faults)
    named = {roles["time"], roles.get("entry"), *(to_tie or ()), *(event.time for event in events)}
    never = {event.time for event in events if not event.indicator}
    never -= {event.time for event in events if event.indicator}
    times = {
        n
        for n, f in fields.items()
        if f.kind in ("date", "duration") or (n in named and f.kind == "number")
    }
    return Plan(
        roles,
        tuple(name for name in columns if name in fields),
        frozenset({*nullable, *never}) - {*roles.values()},
        fields,
        key_fields,
        UNIT_SECONDS[cohort.unit],
        cohort.weight_type == "frequency" and "weight" in roles,
        typed(filters, fields, _known_labels(source, names, fields, filters)),
        cohort._sides,
        frozenset(() if to_tie is None else times),
        events,
        {name: cohort._cells[names[name]] for name in columns if names.get(name) in cohort._cells},
    )


def _known_labels(
    source: Source, names: Mapping[str, str], fields: dict[str, Field], filters: Filters
) -> dict[str, Known]:
    """The labels of the columns whose filters need them. Most filters need none."""
    conditions = [condition for group in filters for condition in group]
    wanted = {c.column: fields[c.column] for c in conditions if needs_labels(c, fields[c.column])}
    if not wanted:
        return {}
    own = {name: names[name] for name in wanted}
    found = Parts(source.partitions(own, source.rows_per_partition(len(own)))).collect(
        _labels_in, wanted
    )
    return {
        name: Known(
            sorted(set().union(*(part[name][0] for part in found))),
            decode.merged_order(set().union(*(part[name][1] for part in found))),
        )
        for name in wanted
    }


def _labels_in(partition: RawPartition, fields: dict[str, Field]) -> dict[str, tuple[Any, Any]]:
    raw = partition.read()
    return {
        name: (
            set(decode.labels(raw[name], field).values.to_pylist()) - {None},
            decode.declared_orders(raw[name]) if field.declared else set(),
        )
        for name, field in fields.items()
    }


def _kind_fault(
    name: str,
    field: Field,
    roles: dict[str, str],
    fields: dict[str, Field],
    events: Sequence[Event],
) -> DataError | None:
    origin = fields.get(roles.get("origin", ""))
    plain = roles.get("weight"), roles["status"], *(event.indicator for event in events)
    if field.kind == "other":
        return DataError(f"`{name}` holds neither numbers, text, dates nor durations. Convert it.")
    if field.kind in ("date", "duration") and name in plain:
        return DataError(f"`{name}` holds {field.kind}s, so it cannot be a status or a weight.")
    serial = (
        "If its numbers are a spreadsheet's serial dates, format them as dates and save again, or"
        " write them as in 2024-02-01."
    )
    if name == roles.get("origin") and field.kind not in ("date", "empty"):
        return DataError(f"`origin` must name a column of dates, and `{name}` is not one. {serial}")
    dated = origin and origin.kind in ("date", "empty")
    ends = roles["time"], *(event.time for event in events)
    if name in ends and dated and field.kind not in ("date", "empty"):
        return DataError(
            f"`origin` is for a `time` of dates, and `{name}` is not. {serial} If they are"
            " follow-up times already, give no `origin`."
        )
    return None


def date_faults(plan: Plan) -> list[DataError]:
    """The columns of dates that cannot be turned into time since the origin."""
    origin = plan.fields.get(plan.roles.get("origin", ""))
    faults = []
    for name in _measured(plan):
        field = plan.fields[name]
        if field.kind == "date" and origin is None:
            faults.append(
                DataError(f"`{name}` holds dates. Name the column of index dates as `origin`.")
            )
        elif field.kind == "date" and origin and field.zoned != origin.zoned:
            faults.append(
                DataError(
                    f"Only one of `{name}` and `{plan.roles['origin']}` has a time zone. Give it"
                    " to both or neither."
                )
            )
    return faults


def _measured(plan: Plan) -> list[str]:
    roles = [plan.roles[role] for role in ("time", "entry", "weight") if role in plan.roles]
    events = [name for event in plan.events for name in event.columns]
    return list(dict.fromkeys([*roles, *events, *plan.columns]))


class Reading(NamedTuple):
    """The rows of a partition that an analysis uses, and what is wrong with the partition.

    Each of `values` is numbers of any type, `Narrow` or `Labels`. `place` can be a range. `firsts`
    has the first place of each of `problems`.
    """

    values: dict[str, Any]
    status: Labels
    ids: dict[str, Any]
    place: Any
    problems: Counter[tuple[str, str]]
    firsts: dict[tuple[str, str], int]


def read_partition(
    raw: Mapping[str, Raw], partition: RawPartition, plan: Plan, *, clean: bool = False
) -> Reading:
    """Decode a partition and leave out its unused rows. One known to be `clean` is not checked."""
    roles = plan.roles
    origin = None
    if "origin" in roles:
        origin = decode.moments(raw[roles["origin"]], plan.fields[roles["origin"]])
    values = {name: _values(raw[name], name, origin, plan) for name in _measured(plan)}
    values |= {
        n: own.fill(values[n], partition.first) for n, own in plan.cells.items() if n in values
    }
    values |= {n: tied(np.asarray(values[n])) for n in plan.tied & values.keys()}
    ending = Ending.of(plan.events, roles["time"], values) if plan.events else None
    if ending:
        status = ending.status
    else:
        status = _status(raw[roles["status"]], plan.key_fields[roles["status"]])
    ids, absent = {}, {}
    for name in {roles[role] for role in ("id", "cluster", "fold") if role in roles}:
        ids[name], absent[name] = decode.identifiers(raw[name], plan.key_fields[name])
    reading = Reading(values, status, ids, partition.places, Counter(), {})
    if not clean:
        keep = _chosen(raw, reading, plan, absent)
        absent[roles["status"]] = status.codes < 0
        if origin is not None:
            absent[roles["origin"]] = np.isnat(origin)
        keep = _check_values(reading, plan, keep, absent, ending)
        reading.problems.update(ending.counts(plan.events, keep) if ending else {})
    if ending:
        values[roles["time"]] = ending.time
    if clean or keep.all():
        return reading
    return Reading(
        {name: _take(column, keep) for name, column in values.items()},
        _take(status, keep),
        {name: column[keep] for name, column in ids.items()},
        reading.place[keep],
        reading.problems,
        reading.firsts,
    )


def _values(raw: Raw, name: str, origin: Any, plan: Plan) -> Floats | Labels:
    field = plan.fields[name]
    if field.kind == "text":
        return decode.labels(raw, field)
    if field.kind not in ("date", "duration"):
        times = (event.time for event in plan.events)
        counted = field.whole and name not in (*plan.tied, *plan.roles.values(), *times)
        whole = decode.whole_numbers(raw) if counted else None
        return decode.numbers(raw, field) if whole is None else whole
    span = (
        decode.moments(raw, field) - origin if field.kind == "date" else decode.moments(raw, field)
    )
    return span / np.timedelta64(round(plan.unit_seconds), "s")


def _status(raw: Raw, field: Field) -> Labels:
    """Small whole numbers are their own codes, which is ten times quicker than hashing them."""
    whole = decode.whole_numbers(raw)
    if whole is None or whole.dtype == bool or not whole.size or whole.min() < 0:
        return decode.labels(raw, field)
    if (most := int(whole.max())) >= 100:
        return decode.labels(raw, field)
    return Labels(whole.astype(np.int8), pa.array(np.arange(most + 1)))


def _take(column: Any, keep: Flags) -> Any:
    return column._replace(codes=column.codes[keep]) if isinstance(column, Labels) else column[keep]


def _chosen(
    raw: Mapping[str, Raw], reading: Reading, plan: Plan, absent: dict[str, Flags]
) -> Flags:
    """The rows that pass the filters, fall on this side of a split, and have some weight."""
    keep = np.ones(reading.place.size, bool)
    if plan.filters:
        keep &= passing(plan.filters, raw, plan.fields)
    for depth, side in enumerate(plan.sides):
        subject = (isinstance(side, Fold) and side.column) or plan.roles.get("id")
        keys = subject_keys(reading.ids[subject] if subject else reading.place)
        keep &= side.keeps(keys, depth) | (absent[subject] if subject else False)
    if name := plan.roles.get("weight"):
        weightless = keep & (reading.values[name] == 0)
        reading.problems["weightless", name] = int(weightless.sum())
        keep &= ~weightless
    return keep


def _check_values(
    reading: Reading, plan: Plan, keep: Flags, absent: dict[str, Flags], ending: Ending | None
) -> Flags:
    """Count what is wrong with the rows in `keep`. Gives those of them that lack no value."""
    values = reading.values

    def count(problem: str, name: str, where: Flags) -> None:
        if found := int(np.count_nonzero(where := where & keep)):
            reading.problems[problem, name] += found
            reading.firsts[problem, name] = int(reading.place[where.argmax()])

    doubtful = _not_all_finite(
        {n: v for n, v in values.items() if not isinstance(v, Labels) and v.dtype.kind == "f"}
    )
    no_origin = absent.get(plan.roles.get("origin", ""))
    for name, column in values.items():
        if isinstance(column, Labels):
            absent[name] = column.codes < 0
        elif name in doubtful and name != plan.roles.get("origin"):
            absent[name] = np.isnan(column)
            if plan.fields[name].kind == "date":
                absent[name] &= ~no_origin  # type: ignore[operator]
    incomplete = np.zeros(keep.size, bool)
    for name, where in absent.items():
        if name not in plan.nullable:
            count("missing", name, where)
            incomplete |= where
    count("incomplete", "", incomplete)
    keep = keep & ~incomplete
    for name in doubtful:
        count("infinite", name, np.isinf(values[name]))
    time, entry, weight = (plan.roles.get(role) for role in ("time", "entry", "weight"))
    for name in filter(None, dict.fromkeys((time, entry, weight, *(e.time for e in plan.events)))):
        count("early" if plan.fields[name].kind == "date" else "negative", name, values[name] < 0)
    if entry and time:
        count("late", entry, values[entry] >= (ending.time if ending else values[time]))
    for name in {event.indicator for event in plan.events if event.indicator}:
        count("indicator", name, ~np.isin(indicated(values[name]), (0, 1)))
    if weight and plan.frequency:
        count("fractional", weight, values[weight] != np.floor(values[weight]))
    return keep


def _not_all_finite(columns: dict[str, Floats]) -> list[str]:
    """The columns whose sum shows that they need a closer look."""
    sharing = defaultdict(list)
    for name, column in columns.items():
        sharing[id(column.base)].append(name)
    sums: dict[str, float] = {}
    with np.errstate(all="ignore"):
        for names in sharing.values():
            each = [columns[name] for name in names]
            matrix = decode.side_by_side(each)
            found = map(np.add.reduce, each) if matrix is None else np.einsum("ij->j", matrix)
            sums.update(zip(names, found, strict=True))
    return [name for name in columns if not math.isfinite(sums[name])]
