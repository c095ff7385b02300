"""Person-moments as a table, with all the columns of the cohort."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from riskset.kernels.jit import Integers
from riskset.pipelines.case_base import series
from riskset.pipelines.case_base.clock import Clock, exposures
from riskset.pipelines.cohort.cohort import UNIT_SECONDS, Cohort
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.errors import OptionError, ResourceError, listing, warn
from riskset.pipelines.execution.memory import free_memory
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.columns import Field, Raw
from riskset.pipelines.readers.labels import Faults, find_column
from riskset.pipelines.readers.source import RawPartition
from riskset.pipelines.readers.untyped import settle
from riskset.pipelines.readers.writing import write_folder

# Eight bytes a value, in the partitions and in the table, with room to work.
_BYTES_PER_VALUE = 32


class _TableForm(NamedTuple):
    """How a partition of moments becomes a table. `roles` has the source's name of each role."""

    fields: dict[str, Field]
    roles: dict[str, str | None]
    unit_seconds: float
    codes: pa.Array
    exposures: list[str]
    offset: float | None


def sample_case_base(
    cohort: Cohort,
    *,
    ratio: float = 100,
    seed: int = 0,
    exposure: str | Mapping[str, str] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Any:
    """The case and base series: the cohort's columns and `offset`, a row per person-moment.

    The time column holds the moment, and the base series has a censoring code for its status.
    Add columns at will, and pass the table to `case_base` as `moments`.

    Args:
        cohort: The patients, or their start-stop rows.
        ratio: Base moments for each event of any cause.
        seed: The same seed gives the same moments, here and in `case_base`.
        exposure: As in `case_base`. Each exposure becomes a column of 0 and 1.
        out: A new or empty folder to write as partitioned Parquet, of any size.

    Returns:
        A DataFrame, or `out`.
    """
    series.check_sampling(ratio, seed)
    clock = Clock.of(cohort, [], exposures(exposure))
    rows = series.select_timed(cohort, [], clock)
    source = cohort._open()
    if series.OFFSET in source.names:
        raise OptionError("The cohort has a column `offset`, which the moments need. Rename it.")
    roles = {
        role: getattr(cohort, role) and find_column(getattr(cohort, role), source.names)
        for role in ("time", "status", "weight", "origin", "id")
    }
    names = {name: name for name in source.names}
    fields, faults = settle(source, names, keys=[roles["id"]] if roles["id"] else [])
    if faults:
        raise Faults(faults)
    if other := [name for name in names if fields[name].kind == "other"]:
        warn(f"The moments lack {listing(other)}: only numbers, text and dates are carried over.")
    fields = {name: fields[name] for name in names if name not in other}

    size = series.base_size(rows, ratio)
    needed = (size + min(sum(rows.events), rows.n_rows)) * len(fields) * _BYTES_PER_VALUE
    if out is None and needed > free_memory():
        raise ResourceError(
            f"{size:,} base moments of {len(fields):,} columns do not fit in memory. Write them "
            "to Parquet with `out=`, or lower `ratio`."
        )
    moments = series.draw_moments(rows, clock, size, seed)
    codes = [series.base_code(rows), *rows.causes]
    codes = list(map(str, codes)) if any(isinstance(code, str) for code in codes) else codes
    layout = _TableForm(
        fields, roles, UNIT_SECONDS[cohort.unit], pa.array(codes), [*clock.starts], moments.offset
    )
    wide = source.partitions(
        {name: name for name in fields}, source.rows_per_partition(len(fields))
    )
    partitions = Parts(
        (load, [p for p in wide if p.first < places.stop and p.first + p.rows > places.start])
        for load, places, count in zip(
            moments.rows.loaders, moments.places, moments.rows.partition_rows, strict=True
        )
        if count
    )
    if out is not None:
        write_folder(out, partitions, partial(_table, layout=layout), stage="Writing moments")
        return out
    tables = partitions.collect(_table, layout)
    return pa.concat_tables(tables, promote_options="permissive").to_pandas()


def _table(
    both: tuple[Callable[[], Partition], list[RawPartition]], layout: _TableForm
) -> pa.Table:
    load, wide = both
    partition, roles = load(), layout.roles
    # In the order of the source and then of time, so that the partitions leave no trace.
    order = np.lexsort((partition.time, partition.place))
    place = partition.place[order]
    parts = [
        _columns(p.read(), place[(place >= p.first) & (place < p.first + p.rows)] - p.first, layout)
        for p in wide
    ]
    table = pa.concat_tables(parts, promote_options="permissive")
    columns = dict(zip(table.column_names, table.columns, strict=True))
    columns[roles["time"]] = partition.time[order]
    columns[roles["status"]] = layout.codes.take(partition.cause[order])
    if partition.weight is not None:
        columns[roles["weight"]] = partition.weight[order]
    columns |= {name: partition.columns[name][order].astype(np.int8) for name in layout.exposures}
    return pa.table(columns | {series.OFFSET: np.full(order.size, layout.offset)})


def _columns(raw: dict[str, Raw], rows: Integers, layout: _TableForm) -> pa.Table:
    """The source's columns at `rows`. Dates become time since the origin, as in a formula."""
    fields, origin = layout.fields, layout.roles["origin"]
    unit = np.timedelta64(round(layout.unit_seconds), "s")
    columns = {}
    for name, field in fields.items():
        if name == layout.roles["id"] or (field.kind == "number" and field.whole):
            values, absent = decode.identifiers(raw[name], field)
            columns[name] = pa.array(values[rows], mask=absent[rows])
        elif field.kind == "text":
            columns[name] = _labels(raw[name], field, rows)
        elif field.kind in ("date", "duration"):
            values = decode.moments(raw[name], field)[rows]
            if field.kind == "duration":
                values = values / unit
            elif origin and name != origin:
                values = (values - decode.moments(raw[origin], fields[origin])[rows]) / unit
            columns[name] = pa.array(values)
        else:
            columns[name] = pa.array(decode.numbers(raw[name], field)[rows])
    return pa.table(columns)


def _labels(raw: Raw, field: Field, rows: Integers) -> pa.Array:
    codes, values = decode.labels(raw, field)
    labels = values.take(pa.array(codes[rows], mask=codes[rows] < 0))
    if not field.declared:
        return labels
    # A declared order decides the reference level, so it must survive.
    order = max(decode.declared_orders(raw), key=len, default=())
    levels = list(dict.fromkeys([*order, *values.drop_null().to_pylist()]))
    return pa.array(pd.Categorical(labels.to_pandas(), levels, ordered=True))
