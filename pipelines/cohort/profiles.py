"""Profiles: the covariates of the patients whose risks are wanted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskset.pipelines.cohort.code_column import CODES, CodeColumn
from riskset.pipelines.cohort.codes import codes_of_profiles
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.columns import Field
from riskset.pipelines.readers.labels import (
    Faults,
    absent_column,
    find_column,
    positions,
    with_codes,
)
from riskset.pipelines.readers.limits import MOST_PROFILES
from riskset.pipelines.readers.opening import open_source
from riskset.pipelines.readers.source import RawPartition
from riskset.pipelines.readers.tables import check_single, from_pandas
from riskset.pipelines.readers.untyped import settle

Codes = Mapping[str, Sequence[Sequence[Any]]]
"""The (code, value label) pairs of each column that has them."""


def read_profiles(
    profiles: Any,
    columns: Sequence[str],
    *,
    id: str | None = None,
    codes: Codes | None = None,
    sparse: Any = None,
) -> pd.DataFrame:
    """A row for each profile, with `columns`, and the cohort's `id` or "id" if they have one.

    `profiles` is a dict, a list of dicts, a table or a file. None is one profile with no columns.
    A level that has `codes` may be given as its code. Sparse codes come from the long table or
    matrix `sparse`, or else from a list for each profile under "codes".
    """
    if CODES in columns:
        return _with_sparse(profiles, columns, id, codes, sparse)
    if sparse is not None:
        raise OptionError("This fit has no `codes()` in its formula, so it takes no `codes`.")
    if profiles is None or isinstance(profiles, Mapping | pd.Series | list | tuple):
        profiles = _from_records(profiles)
    if isinstance(profiles, pd.DataFrame):
        profiles = profiles.rename(columns=str).reset_index(drop=True)
        names = _located(columns, list(profiles.columns), id)
        for name, own in names.items():
            check_single(name, list(profiles.columns).count(own))
        table = profiles[list(names.values())].set_axis(list(names), axis=1)
        for name in table.select_dtypes(["float32", "float16"]):
            table[name] = decode.numbers(*from_pandas(table[name]))
        tables = [_complete(table, columns)]
    else:
        tables = list(profile_tables(profiles, columns, id, MOST_PROFILES))
    if not sum(map(len, tables)):
        raise DataError("`profiles` has no rows.")
    table = pd.concat(tables, ignore_index=True) if len(tables) > 1 else tables[0]
    for name, pairs in (codes or {}).items():
        if name in columns:
            table[name] = _labelled(
                table[name], with_codes(dict.fromkeys(t for _, t in pairs), pairs)
            )
    return table


def _with_sparse(
    profiles: Any, columns: Sequence[str], id: str | None, codes: Codes | None, sparse: Any
) -> pd.DataFrame:
    if isinstance(profiles, Mapping) and _is_one_patient(profiles.get("codes")):
        profiles = [profiles]
    if isinstance(profiles, Mapping | pd.Series | list | tuple):
        profiles = _from_records(profiles)
    others = [name for name in columns if name != CODES]
    table = read_profiles(profiles, others, id=id, codes=codes)
    if sparse is not None:
        column = codes_of_profiles(sparse, table, id)
    elif isinstance(profiles, pd.DataFrame) and "codes" in profiles:
        column = CodeColumn._from_sequence(profiles["codes"])
    else:
        raise DataError(
            "This fit has `codes()`, so each profile needs a list under `codes`, which may be "
            "empty. Or pass a long table or a matrix as `codes=`, or a Cohort that has them."
        )
    return table.assign(**{CODES: column})


def _is_one_patient(codes: Any) -> bool:
    several = pd.api.types.is_list_like
    return isinstance(codes, Mapping) or (several(codes) and not any(map(several, codes)))


def _labelled(values: pd.Series, labels: list[Any]) -> Any:
    local, distinct = pd.factorize(values)
    found = positions(given := distinct.tolist(), labels)
    meant = [str(labels[i]) if i >= 0 else value for value, i in zip(given, found, strict=True)]
    return np.array(meant, object)[local]


def profile_tables(
    profiles: Any, columns: Sequence[str], id: str | None = None, most: float = np.inf
) -> Iterator[pd.DataFrame]:
    """The profiles of a file or a table, a partition at a time."""
    source = open_source(profiles)
    names = _located(columns, source.names, id)
    keys = set(names) - set(columns)
    fields, faults = settle(source, names, keys=keys)
    if faults:
        raise Faults(faults)
    partitions = source.partitions(names, source.rows_per_partition(len(names)))
    if sum(partition.rows for partition in partitions) > most:
        raise DataError(f"`profiles` may have {most:,} rows. Pass more as a riskset.Cohort.")
    for partition in partitions:
        yield _complete(_table(partition, fields, keys), columns, partition.first)


def _complete(table: pd.DataFrame, columns: Sequence[str], first: int = 0) -> pd.DataFrame:
    gaps = table[list(dict.fromkeys(columns))].isna()
    if faults := [
        DataError(
            f"`{name}` is missing from the profiles, first in row"
            f" {first + gaps[name].argmax() + 1:,}. Give every profile a value."
        )
        for name in gaps.columns[gaps.to_numpy().any(axis=0)]
    ]:
        raise Faults(faults)
    return table


def _from_records(profiles: Any) -> pd.DataFrame:
    if isinstance(profiles, list | tuple):
        if not all(isinstance(profile, Mapping | pd.Series) for profile in profiles):
            raise OptionError("A list of `profiles` must hold a dict of covariates for each.")
        return pd.DataFrame([dict(each) for each in profiles], index=range(len(profiles)))
    values = {} if profiles is None else dict(profiles)
    lists = {name: list(v) for name, v in values.items() if pd.api.types.is_list_like(v)}
    sizes = {len(each) for each in lists.values()} or {1}
    if len(sizes) > 1:
        raise OptionError("The lists in a dict of `profiles` must have one length.")
    return pd.DataFrame(values | lists, index=range(sizes.pop()))


def _located(columns: Sequence[str], known: Sequence[str], id: str | None) -> dict[str, str]:
    found = {name: find_column(name, known) for name in (id or "id", "id", *columns)}
    if faults := [absent_column(name, known, "profiles") for name in columns if not found[name]]:
        raise Faults(faults)
    return {name: own for name, own in found.items() if own}


def _table(partition: RawPartition, fields: dict[str, Field], keys: set[str]) -> pd.DataFrame:
    raw, table = partition.read(), {}
    for name, field in fields.items():
        if name in keys:
            ids, absent = decode.identifiers(raw[name], field)
            table[name] = np.where(absent, None, ids) if absent.any() else ids
        elif field.kind in ("number", "empty"):
            table[name] = decode.numbers(raw[name], field)
        elif field.kind == "text":
            codes, values = decode.labels(raw[name], field)
            table[name] = np.array([*values.to_pylist(), None], object)[codes]
        else:
            raise DataError(f"`{name}` must be a number or a level in the profiles.")
    return pd.DataFrame(table, index=range(partition.rows))
