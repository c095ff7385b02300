"""A build's passes: pick the events, send each person's to one task, apply the rules, write."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from riskset.kernels.jit import Integers
from riskset.pipelines.building import attrition as told
from riskset.pipelines.building.definition import LAST_EVENT, OWN_COLUMNS, Definition
from riskset.pipelines.building.folder import CODES_FOLDER
from riskset.pipelines.building.layouts import Layout
from riskset.pipelines.building.rules import Built, apply_rules, codes_in_window
from riskset.pipelines.building.tables import ID, Census, Reader, pick
from riskset.pipelines.cohort.codes import among, sorted_names
from riskset.pipelines.cohort.subjects import same_kind
from riskset.pipelines.errors import DataError, OptionError, listing
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, by_key, deliver
from riskset.pipelines.execution.parts import Parts, itself, share
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.columns import Field
from riskset.pipelines.readers.filters import Filters, Known, passing, typed
from riskset.pipelines.readers.labels import absent_column, find_column
from riskset.pipelines.readers.tables import from_pandas
from riskset.pipelines.readers.writing import write_folder

_PARTITION_ROWS = 2**20
# What one task puts together. It depends on the data alone, and so do the files.
_PEOPLE_A_TASK, _EVENTS_A_TASK, _CODES_A_TASK = 2**17, 2**21, 2**22
_PERSON_BYTES, _EVENT_BYTES, _CODE_BYTES = 100, 26, 8


def assemble(layout: Layout, definition: Definition, out: str) -> dict[str, Any]:
    """Write the cohort to the empty folder `out`, and give its attrition, notes and warnings."""
    readers, dated = _readers(layout, definition)
    report("Reading the records")
    picked = [
        Parts(partitions).map(pick, reader)
        for table, reader in zip(layout.tables, readers, strict=True)
        if (partitions := table.source.partitions(table.names, _PARTITION_ROWS))
    ]
    found = [each.pick(0).reduce(Census.plus, itself) for each in picked]
    if not (found and found[0].counts["people"]):
        raise DataError(f"There is nobody in {layout.tables[0].title}.")
    census = reduce(Census.plus, found)
    unused = told.check_events(definition, census)

    report("Applying the rules")
    sizes = [census.counts[name] for name in ("people", "events", "codes")]
    count = int(np.ceil(np.divide(sizes, [_PEOPLE_A_TASK, _EVENTS_A_TASK, _CODES_A_TASK]).max()))
    people = _by_person([picked[0].pick(1)], count, _PERSON_BYTES * sizes[0])
    events = _by_person([each.pick(2) for each in picked], count, _EVENT_BYTES * sizes[1])
    forms = _forms(readers[0], census, dated)
    built = (
        Deferred(apply_rules, people, events, definition, layout.form).then(_typed, forms).keep()
    )
    del people, events
    if definition.filters:
        built = built.map(_filtered, *_filters(built, definition.filters))
    counts = census.counts + built.reduce(add, _counts)
    attrition = told.attrition_of(definition, counts, layout.form)
    told.check_people(counts, attrition)

    report("Writing the cohort")
    write_folder(out, built, _table, stage="Writing the cohort")
    notes, warnings = told.notes_of(definition, counts)
    if definition.codes:
        own = [each.pick(3) for each, one in zip(picked, found, strict=True) if len(one.names)]
        notes.append(_write_codes(built, own, census, definition, out))
    read = [note for table in layout.tables for note in table.source.notes]
    return {
        "attrition": attrition.reset_index().to_dict("records"),
        "notes": [*layout.notes, *unused, *notes],
        "warnings": list(dict.fromkeys([*read, *warnings])),
        "has_codes": definition.codes is not None,
    }


def _readers(layout: Layout, definition: Definition) -> tuple[list[Reader], bool]:
    """Each table's reader, if the tables agree in ids and times; and whether those are dates."""
    readers = [table.reader() for table in layout.tables]
    titles = [table.title for table in layout.tables]
    # Ids that are text in one table are text in every table that leaves it open.
    lead = next((i for i, each in enumerate(readers) if _is_text(each.fields[ID])), 0)
    for title, reader in zip(titles, readers, strict=True):
        reader.fields[ID] = same_kind(
            reader.fields[ID], readers[lead].fields[ID], title, titles[lead]
        )
    kinds = {
        reader.fields[name].kind: f"`{table.names[name]}` of {table.title}"
        for table, reader in zip(layout.tables, readers, strict=True)
        for name in table.times
    }
    if definition.end not in (None, LAST_EVENT):
        kinds.setdefault("date" if isinstance(definition.end, np.datetime64) else "number", "`end`")
    if {"date", "number"} <= kinds.keys():
        raise DataError(
            f"Times must be all dates or all day numbers, and {kinds['date']} has dates where "
            f"{kinds['number']} has numbers."
        )
    names = [name.removeprefix("own ") for name in readers[0].fixed or ()]
    names = {"plain": names, "OMOP": ["age", "sex"], "MEDS": ["age"]}[layout.form]
    made = [*OWN_COLUMNS, *(each.name for each in definition.covariates)]
    if twice := [name for name in names if find_column(name, made)]:
        raise OptionError(
            f"The people have columns that the cohort would have twice: {listing(twice)}. Rename "
            "them, or the covariates."
        )
    return readers, "date" in kinds


def _is_text(field: Field) -> bool:
    return field.kind == "text" and not field.whole


def _by_person(tables: Sequence[Parts[Arrays]], count: int, nbytes: int) -> Parts[Arrays]:
    return deliver([Deferred(_route, each, count) for each in tables], count, itself, nbytes=nbytes)


def _route(records: Arrays, count: int) -> tuple[Arrays, Integers]:
    return records, by_key(records["key"], count)


def _forms(people: Reader, census: Census, dated: bool) -> dict[str, Any]:
    """The type of each column that needs one, so that all files agree even where they are empty."""
    forms: dict[str, Any] = {"status": "str", "index_date": "datetime64[us]" if dated else np.int32}
    if _is_text(people.fields[ID]):
        forms["id"] = "str"
    for name, orders in census.orders.items():
        field, order = people.fields[name], decode.merged_order(orders)
        own = pd.CategoricalDtype(order, field.ordered and bool(order)) if field.declared else "str"
        forms[name.removeprefix("own ")] = own
    return forms


def _typed(built: Built, forms: dict[str, Any]) -> Built:
    rows = built.rows
    if forms["index_date"] is not np.int32:
        rows["index_date"] = rows.index_date.to_numpy(np.int64).astype("datetime64[D]")
    return built._replace(rows=rows.astype({n: form for n, form in forms.items() if n in rows}))


def _columns(built: Built, names: Sequence[str]) -> dict[str, tuple[Any, Field]]:
    known = list(built.rows.columns)
    if absent := [name for name in names if not find_column(name, known)]:
        raise absent_column(absent[0], known, "built cohort")
    return {name: from_pandas(built.rows[find_column(name, known)]) for name in names}


def _described(built: Built, names: Sequence[str]) -> dict[str, tuple[Field, set[Any], Any]]:
    return {
        name: (
            field,
            set(decode.labels(raw, field).values.to_pylist()),
            decode.declared_orders(raw),
        )
        if field.kind == "text"
        else (field, set(), set())
        for name, (raw, field) in _columns(built, names).items()
    }


def _filters(built: Parts[Built], filters: Filters) -> tuple[Filters, dict[str, Field]]:
    names = list(dict.fromkeys(each.column for group in filters for each in group))
    if future := [name for name in names if find_column(name, ("time", "status"))]:
        raise OptionError(
            f"A filter on `{future[0]}` would choose people by what happened after the index, "
            "which biases every risk."
        )
    fields, known = {}, {}
    found = built.collect(_described, names)
    for name in names:
        own, labels, orders = zip(*(each[name] for each in found), strict=True)
        fields[name] = next((each for each in own if each.kind != "empty"), own[0])
        order = decode.merged_order(set().union(*orders))
        known[name] = Known(sorted(set().union(*labels) - {None}), order)
    return typed(filters, fields, known), fields


def _filtered(built: Built, filters: Filters, fields: dict[str, Field]) -> Built:
    raw = {name: column for name, (column, _) in _columns(built, list(fields)).items()}
    keep = passing(filters, raw, fields)
    rows = built.rows[keep].reset_index(drop=True)
    return Built(built.counts, rows, built.keys[keep], built.index_day[keep])


def _counts(built: Built) -> Counter[Any]:
    own = {("status", name): int(count) for name, count in built.rows.status.value_counts().items()}
    return built.counts + Counter({("left", "filters"): len(built.rows), **own})


def _table(built: Built) -> pa.Table:
    return pa.Table.from_pandas(built.rows, preserve_index=False)


def _write_codes(
    built: Parts[Built], coded: list[Parts[Any]], census: Census, definition: Definition, out: str
) -> str:
    """Write the long table of the codes that are common enough, and give a note on them."""
    assert definition.codes
    report("Gathering the codes")
    (window, least), names = definition.codes, sorted_names(census.names)
    patients: Any = np.empty(0)
    if coded:
        known, count = share(names), len(built)
        senders = [Deferred(_route_codes, each, known, count) for each in coded]
        records = deliver(senders, built, itself, nbytes=_CODE_BYTES * census.counts["codes"])
        matrices = built.map(_in_window, records, window)
        del records
        patients = matrices.sum(Ragged.counts)
    common = np.flatnonzero(patients >= least)
    if not common.size:
        raise DataError(
            f"No code is in the window of `codes` for {least:,} patients. The commonest has "
            f"{int(patients.max(initial=0)):,}. Lower `min_patients`, or widen the window."
        )
    pairs = built.map(_with_ids, matrices, common, share(names.take(common)))
    write_folder(f"{out}/{CODES_FOLDER}", pairs, _long_table, stage="Writing the codes")
    return (
        f"Of the {np.count_nonzero(patients):,} codes in the window, {common.size:,} have at least "
        f"{least:,} patients and were kept."
    )


def _route_codes(coded: tuple[Arrays, pa.Array], known: pa.Array, count: int) -> Any:
    records, names = coded
    return _route(records | {"codes": among(records["codes"], names, known)}, count)


def _in_window(built: Built, records: Arrays, window: Any) -> Ragged:
    return codes_in_window(built.keys, built.index_day, records, window)


def _with_ids(built: Built, matrix: Ragged, common: Integers, names: pa.Array) -> tuple[Any, ...]:
    return pa.array(built.rows["id"]), matrix.columns(common), names


def _long_table(pairs: tuple[pa.Array, Ragged, pa.Array]) -> pa.Table:
    ids, matrix, names = pairs
    rows = np.repeat(np.arange(len(matrix), dtype=np.int32), matrix.lengths())
    codes = pa.DictionaryArray.from_arrays(matrix.entries.columns.astype(np.int32), names)
    return pa.table({"id": ids.take(rows), "code": codes})
