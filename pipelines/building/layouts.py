"""Where a source keeps its people, their periods of observation and their events."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from riskset.pipelines.building.definition import LAST_EVENT, Definition
from riskset.pipelines.building.tables import BIRTH, DEATH, ID, PERIOD, Reader, Stream
from riskset.pipelines.cohort.codes import code_field
from riskset.pipelines.errors import DataError, OptionError, listing
from riskset.pipelines.readers.columns import Field
from riskset.pipelines.readers.labels import absent_column, find_column
from riskset.pipelines.readers.opening import open_source
from riskset.pipelines.readers.source import ReadOptions, Source
from riskset.pipelines.readers.untyped import settle

STANDARD = (ID, "start", "end", "time", "code", "numeric_value")
_MEDS = {BIRTH: ["MEDS_BIRTH"], DEATH: ["MEDS_DEATH", "MEDS_DEATH//*"]}


class Table(NamedTuple):
    """A table with the source's name for each column in use. The rest is as in `Reader`."""

    title: str
    source: Source
    names: dict[str, str]
    streams: list[Stream]
    fixed: list[str] | None = None
    spans: bool = False

    @property
    def times(self) -> list[str]:
        """The columns of days."""
        ends = [each.value for each in self.streams if each.value and each.code is None]
        return list(dict.fromkeys([*(each.time for each in self.streams), *ends]))

    def reader(self) -> Reader:
        """How to read it, which for a text file takes a pass."""
        codes = {each.code for each in self.streams if each.code}
        values = {each.value for each in self.streams if each.value and each.code}
        others = {name: own for name, own in self.names.items() if name not in codes}
        fields, faults = settle(self.source, others, measures={*self.times, *values}, keys=[ID])
        fields |= {name: code_field(self.source, self.names[name]) for name in codes}
        faults += [
            DataError(f"`{self.names[name]}` must hold {what}.")
            for name, field in fields.items()
            if (what := _wrong_kind(field, name in self.times, name in values))
        ]
        if faults:
            public, private = (
                " ".join(getattr(e, k) for e in faults) for k in ("public", "private")
            )
            raise DataError(f"In {self.title}: {public}", private.strip())
        return Reader(fields, self.streams, self.fixed, self.spans)


def _wrong_kind(field: Field, is_time: bool, is_value: bool) -> str:
    if is_time and field.kind not in ("date", "number", "empty"):
        return "dates or day numbers"
    if is_value and field.kind not in ("number", "empty"):
        return "numbers"
    return "numbers, text or dates. Leave it out of the table" if field.kind == "other" else ""


class Layout(NamedTuple):
    """The tables of a source, the people's first. `form` is "plain", "OMOP" or "MEDS"."""

    form: str
    tables: list[Table]
    notes: Sequence[str] = ()


def renamings(columns: Any) -> list[tuple[str, str]]:
    """(the standard name, another) for each of `columns`, which may be given either way round."""
    if columns is None:
        return []
    if isinstance(columns, Mapping) and all(
        isinstance(n, str) for n in (*columns, *columns.values())
    ):
        if set(columns.values()) <= set(STANDARD):
            return [(standard, own) for own, standard in columns.items()]
        if set(columns) <= set(STANDARD):
            return list(columns.items())
    raise OptionError(f"`columns` must map the tables' own names to some of {listing(STANDARD)}.")


def located(
    title: str, source: Source, wanted: Sequence[str], renamed: Sequence[tuple[str, str]] = ()
) -> dict[str, str]:
    """The source's name for each `wanted` column."""
    found = {}
    for name in wanted:
        known = [*(own for standard, own in renamed if standard == name), name]
        found[name] = next(filter(None, (find_column(own, source.names) for own in known)), "")
        if not found[name]:
            hint = "Give its name in `columns`." if name in STANDARD else source.hint
            raise absent_column(name, source.names, title.removeprefix("the "), hint)
    return found


def refuse_kinds(definition: Definition, form: str, kinds: Sequence[str]) -> None:
    """Refuse the ways to choose events that this `form` of source lacks."""
    for label, kind, _, descendants in definition.choices:
        if kind not in kinds or (descendants and form != "OMOP"):
            mend = ' Choose it as {"column": name}, or by its codes.' * (kind == "death")
            what = "descendants" if descendants else kind
            raise OptionError(f"`{label}` uses `{what}`, which {form} sources do not have.{mend}")
    if definition.end == LAST_EVENT and form != "MEDS":
        raise OptionError(f'`end="{LAST_EVENT}"` is for MEDS, which has no end of observation.')


def column_streams(
    title: str, source: Source, definition: Definition
) -> tuple[dict[str, str], list[Stream]]:
    """The names and the streams of the events that are columns of the people."""
    chosen = {i: c.values[0] for i, c in enumerate(definition.choices) if c.kind == "column"}
    found = located(title, source, list(chosen.values()))
    names = {f"event {i}": found[name] for i, name in chosen.items()}
    return names, [Stream(f"event {i}", {i: ()}) for i in chosen]


def _event_table(
    title: str, source: Source, definition: Definition, renamed: Sequence[tuple[str, str]]
) -> Table:
    wanted = {i: each.values for i, each in enumerate(definition.choices) if each.kind == "codes"}
    names = located(title, source, [ID, "time", "code"], renamed)
    if any(map(definition.needs_values, wanted)):
        with suppress(DataError):  # Another table may have them, as the count of values will show.
            names |= located(title, source, ["numeric_value"], renamed)
    value = "numeric_value" if "numeric_value" in names else None
    stream = Stream("time", wanted, "code", value, definition.codes is not None)
    return Table(title, source, names, [stream])


def plain_layout(
    given: Mapping[str, Any], definition: Definition, columns: Any, options: ReadOptions
) -> Layout:
    """A table of people, and one or more of events."""
    if "people" not in given or set(given) - {"people", "events"}:
        raise OptionError("`source` must have the keys `people` and `events`, or be a folder.")
    refuse_kinds(definition, "plain", ("codes", "column"))
    title, renamed = "the table of people", renamings(columns)
    people = open_source(given["people"], options=options)
    names = located(title, people, [ID, "start", "end"], renamed)
    events, streams = column_streams(title, people, definition)
    # What only says when things happened may lie in the future, and must not pass for a covariate.
    fixed = [name for name in people.names if name not in (*names.values(), *events.values())]
    names |= events | {f"own {name}": name for name in fixed}
    period = Stream("start", {PERIOD: ()}, value="end")
    tables = [Table(title, people, names, [period, *streams], [f"own {name}" for name in fixed])]
    listed = given.get("events", [])
    listed = listed if isinstance(listed, list | tuple) else [listed]
    for i, each in enumerate(listed, 1):
        title = "the table of events" if len(listed) == 1 else f"table {i} of events"
        tables.append(_event_table(title, open_source(each, options=options), definition, renamed))
    return Layout("plain", tables)


def meds_layout(folder: str | os.PathLike[str], definition: Definition, columns: Any) -> Layout:
    """The shards of a MEDS data set."""
    refuse_kinds(definition, "MEDS", ("codes", "death"))
    if definition.end is None:
        raise OptionError(
            "MEDS does not say how long people were observed, so choose `end`: the last date that "
            f'the data cover, if nobody leaves before it, or "{LAST_EVENT}" to end at each '
            "person's last record, which overstates risks."
        )
    renamed = [*renamings(columns), (ID, ID), (ID, "patient_id")]
    table = _event_table("the MEDS data", open_source(folder), definition, renamed)
    deaths = {i: _MEDS[DEATH] for i, each in enumerate(definition.choices) if each.kind == "death"}
    [stream] = table.streams
    stream = stream._replace(
        wanted={**stream.wanted, **deaths, **_MEDS},
        undated=True,
        ignored=[*_MEDS[BIRTH], *_MEDS[DEATH]],
    )
    return Layout("MEDS", [table._replace(streams=[stream], fixed=[], spans=True)])
