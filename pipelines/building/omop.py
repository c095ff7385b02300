"""The tables of the OMOP Common Data Model, versions 5.3 and 5.4."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskset.pipelines.building.code_lists import matching
from riskset.pipelines.building.definition import Choice, Definition
from riskset.pipelines.building.layouts import Layout, Table, column_streams, located, refuse_kinds
from riskset.pipelines.building.tables import DEATH, ID, PERIOD, Stream
from riskset.pipelines.cohort.codes import code_field, read_codes
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers.columns import Field
from riskset.pipelines.readers.opening import open_source
from riskset.pipelines.readers.source import RawPartition, ReadOptions, Source

# Each clinical table, with what its columns of codes start with, and its column of dates.
_CLINICAL = {
    "condition_occurrence": ("condition", "condition_start_date"),
    "drug_exposure": ("drug", "drug_exposure_start_date"),
    "procedure_occurrence": ("procedure", "procedure_date"),
    "measurement": ("measurement", "measurement_date"),
}
_PERSON = ("gender_concept_id", "year_of_birth", "month_of_birth", "day_of_birth")
_SEXES = {8507: "male", 8532: "female"}
_NO_CONCEPT = "0"


class Folder:
    """The `paths` of a folder's tables, by their names in lower case."""

    def __init__(self, paths: Mapping[str, str], options: ReadOptions) -> None:
        self.paths, self.options = paths, options

    def table(
        self, name: str, columns: Mapping[str, str], needed_by: str | None = None
    ) -> Table | None:
        """A table with these `columns`. One that is absent or empty is None, or else an error."""
        source = open_source(self.paths[name], options=self.options) if name in self.paths else None
        title = f"the table `{name}`"
        try:
            if source is not None:
                found = located(title, source, list(columns.values()))
                return Table(title, source, {k: found[own] for k, own in columns.items()}, [])
        except DataError:
            # Some exports give an empty table its header as a row, under made-up names.
            if source is None or _rows(source) > 1:
                raise
        if needed_by:
            raise DataError(f"{needed_by} needs the OMOP table `{name}`, which is absent or empty.")
        return None


def _rows(source: Source) -> int:
    return sum(each.rows for each in source.partitions({"": source.names[0]}, 2**20))


def _needing(definition: Definition, kind: str) -> tuple[dict[int, Sequence[str]], str | None]:
    found = {i: each for i, each in enumerate(definition.choices) if each.kind == kind}
    first = next((f"`{each.label}`" for each in found.values()), None)
    return {i: each.values for i, each in found.items()}, first


def omop_layout(folder: Folder, definition: Definition) -> Layout:
    """The people, their periods and deaths, and the clinical tables that the folder has."""
    refuse_kinds(definition, "OMOP", ("codes", "column", "cohort", "death"))
    person = {ID: "person_id"}
    people = folder.table("person", person | {f"own {n}": n for n in _PERSON}, "A cohort")
    dates = {each: f"observation_period_{each}_date" for each in ("start", "end")}
    periods = folder.table("observation_period", person | dates, "A cohort")
    assert people and periods
    events, streams = column_streams(people.title, people.source, definition)
    fixed = [f"own {name}" for name in _PERSON]
    tables = [
        people._replace(names=people.names | events, streams=streams, fixed=fixed),
        periods._replace(streams=[Stream("start", {PERIOD: ()}, value="end")]),
    ]
    wanted, needed_by = _needing(definition, "death")
    if deaths := folder.table("death", person | {"time": "death_date"}, needed_by):
        tables.append(deaths._replace(streams=[Stream("time", {DEATH: (), **wanted})]))
    wanted, needed_by = _needing(definition, "cohort")
    columns = {ID: "subject_id", "time": "cohort_start_date", "code": "cohort_definition_id"}
    if wanted and (cohorts := folder.table("cohort", columns, needed_by)):
        tables.append(cohorts._replace(streams=[Stream("time", wanted, "code")]))
    expanding = [each for each in definition.choices if each.descendants]
    ancestry = None
    if expanding:
        columns = {each: f"{each}_concept_id" for each in ("ancestor", "descendant")}
        ancestry = folder.table("concept_ancestor", columns, f"`{expanding[0].label}`")
    clinical, absent = _clinical_tables(folder, definition, _concepts(definition, ancestry))
    notes = [f"The OMOP folder has no table `{name}`." for name in absent]
    return Layout("OMOP", [*tables, *clinical], notes)


def _clinical_tables(
    folder: Folder, definition: Definition, concepts: dict[int, Sequence[str]]
) -> tuple[list[Table], list[str]]:
    """Whole numbers are concept ids. Other codes are looked for as the source wrote them."""
    written = {
        i: [code for code in definition.choices[i].values if not code.isdecimal()] for i in concepts
    }
    tables, absent, sparse = [], [], definition.codes is not None
    for name, (stem, date) in _CLINICAL.items() if concepts or sparse else ():
        columns = {ID: "person_id", "time": date, "code": f"{stem}_concept_id"}
        value = None
        if name == "measurement" and any(map(definition.needs_values, concepts)):
            columns[value := "numeric_value"] = "value_as_number"
        stream = Stream("time", concepts, "code", value, sparse, ignored=[_NO_CONCEPT])
        streams = [stream]
        if any(written.values()):
            columns["written"] = f"{stem}_source_value"
            streams.append(Stream("time", written, "written", value))
        if table := folder.table(name, columns):
            tables.append(table._replace(streams=streams))
        else:
            absent.append(name)
    return tables, absent


def _concepts(definition: Definition, ancestry: Table | None) -> dict[int, Sequence[str]]:
    """The concept ids of each list of codes, with their descendants where it asks for them."""
    lists = {i: each for i, each in enumerate(definition.choices) if each.kind == "codes"}
    found = {i: {code for code in each.values if code.isdecimal()} for i, each in lists.items()}
    for i, each in lists.items():
        _check_one_kind(each, len(found[i]))
    if ancestry:
        source, names = ancestry.source, ancestry.names
        fields = {role: code_field(source, name) for role, name in names.items()}
        asked = {i: sorted(found[i]) for i, each in lists.items() if each.descendants}
        for own in Parts(source.partitions(names, 2**20)).stream(_descendants, fields, asked):
            found |= {i: found[i] | more for i, more in own.items()}
    return {i: sorted(codes) for i, codes in found.items()}


def _check_one_kind(choice: Choice, concepts: int) -> None:
    # One record would be found under both, and counted twice.
    if concepts < len(choice.values) and (concepts or choice.descendants):
        raise OptionError(
            f"`{choice.label}` must list either concept ids, which are whole numbers and can have "
            "descendants, or source codes. For a source code of digits alone, add a *."
        )


def _descendants(
    partition: RawPartition, fields: dict[str, Field], asked: dict[int, list[str]]
) -> dict[int, set[str]]:
    raw = partition.read()
    (above, names), (below, own) = (read_codes(raw[role], fields[role]) for role in fields)
    found = {}
    for i, concepts in asked.items():
        # A writer that took the ids for decimals adds a zero.
        fits = matching(names, [*concepts, *(f"{each}.0" for each in concepts)])
        places = np.unique(below[np.append(fits, False)[above] & (below >= 0)])
        found[i] = {name.removesuffix(".0") for name in own.take(places).to_pylist()}
    return found


def age_and_sex(people: pd.DataFrame) -> tuple[Any, Any]:
    """Each person's day of birth, and sex. A missing month or day is taken in the middle."""
    gender, year, month, day = (
        pd.to_numeric(people.pop(name), errors="coerce").astype(float) for name in _PERSON
    )
    day = day.where(
        month.between(1, 12) & day.between(1, 31), np.where(month.between(1, 12), 15, 1)
    )
    months = 12 * (year.where(year.between(1800, 2400)) - 1970) + month.where(
        month.between(1, 12), 7
    )
    first = (months - 1).fillna(0).to_numpy(int).astype("M8[M]").astype("M8[D]").astype(int)
    return (first + day - 1).where(months.notna()).to_numpy(), gender.map(_SEXES).astype("str")
