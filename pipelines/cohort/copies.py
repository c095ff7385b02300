"""The completed copies of an imputed cohort, each as a cohort of its own."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.kernels.hashing import mixed
from riskset.pipelines.cohort.cells import Cells
from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import LIMITS, DataError, OptionError, listing
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.labels import absent_column, find_column
from riskset.pipelines.readers.source import RawPartition
from riskset.pipelines.readers.untyped import settle


class Shared(dict[Any, Any]):
    """What the first copy learns for the others: each formula's encoding, and the rows' order."""

    def __reduce__(self) -> tuple[Any, ...]:
        # An order is quicker to find again than to send.
        return Shared, ({key: value for key, value in self.items() if key != "places"},)


class Copies(NamedTuple):
    """Either the `numbers` of stacked copies, or the `cells` of each copy by column."""

    cohort: Cohort
    numbers: Sequence[float] = ()
    cells: Sequence[Mapping[str, Cells]] = ()
    predictors: Sequence[str] = ()
    diagnostics: Any = None
    notes: Sequence[str] = ()
    shared: Shared | None = None

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.numbers or self.cells)

    def one(self, j: int) -> Cohort:
        """Copy `j`, from 0. It holds nothing for long, so that only one is in memory at a time."""
        own = self.cohort._apart()
        own.imputation, own._imputer, own._shared = None, None, self.shared
        own._notes = [*own._notes, *self.notes]
        if self.cells:
            own._cells = self.cells[j]
            return own
        own._reserved = [*own._reserved, str(self.cohort.imputation)]
        return own._where([(self.cohort.imputation, "==", self.numbers[j])])

    def each(self) -> Iterator[Cohort]:
        """The copies in turn. What a fit kept in one is freed before the next."""
        for j in range(self.size):
            with self.one(j)._briefly() as own:
                yield own

    def varying(self, columns: Sequence[str]) -> list[str]:
        """Those of `columns` that differ between the copies. The outcome may not."""
        names, known = [name for name in columns if name != CODES], self.cohort.columns
        if self.cells:
            return [name for name in names if find_column(name, known) in self.cells[0]]
        digests = np.array(
            [
                select_rows(own, names, start_stop=True, nullable=names).sum(_digest, names)
                for own in self.each()
            ]
        )
        differs = (digests != digests[0]).any(axis=0)
        if differs[0]:
            raise DataError(
                f"The copies in `{self.cohort.imputation}` differ in their patients, times or "
                "statuses. Every copy must have the same, so impute and filter on covariates alone."
            )
        return [name for name, own in zip(names, differs[1:], strict=True) if own]


def _digest(partition: Partition, names: Sequence[str]) -> Any:
    """Sums that depend on each subject's outcome, and each column, but not on the rows' order."""
    key = mixed(partition.subject + partition.time.view(np.uint64)) + partition.cause.astype("u8")
    each = [pd.util.hash_array(np.asarray(partition.columns[name])) for name in names]
    return np.array([mixed(key + own).sum() for own in (np.uint64(0), *each)])


def copies_of(cohort: Cohort) -> Copies:
    """The copies of an imputed cohort. Those of `impute` are made now, unless they are at hand."""
    cohort._check()
    copies = cohort._imputer.copies(cohort) if cohort._imputer else _stacked(cohort)
    if copies.cells and (imputed := copies.varying(cohort._filtered_columns)):
        raise OptionError(
            f"`filters` names {listing(imputed)}, which is imputed, so each copy would have other "
            "patients. Choose patients by columns that are complete."
        )
    return copies


class _Agreeing:
    """Refuses a column in which the stacked copies of `cohort` differ."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort, self.alike = cohort, {CODES, cohort.imputation}

    def __call__(self, columns: Sequence[str]) -> None:
        new = [name for name in dict.fromkeys(columns) if name not in self.alike]
        if new and (imputed := copies_of(self.cohort).varying(new)):
            raise OptionError(
                f"This cohort is one of several imputed copies, so it would pass "
                f"{listing(imputed)} off as observed. Use the cohort that has them all, and filter "
                "by complete columns."
            )
        self.alike.update(new)


def as_recorded(cohort: Cohort, alike: Sequence[str] = ()) -> Cohort:
    """An imputed cohort for work that reads no imputed value, such as in the columns `alike`."""
    if cohort._imputer:
        own = cohort._apart()
        own._imputer = None
        return own
    own = copies_of(cohort)._replace(notes=()).one(0)
    own._check_columns = _Agreeing(cohort)
    own._check_columns.alike.update([*alike, *cohort._filtered_columns])
    return own


def _stacked(cohort: Cohort) -> Copies:
    source, name = cohort._open(), str(cohort.imputation)
    if (own := find_column(name, source.names)) is None:
        raise absent_column(name, source.names)
    fields, faults = settle(source, {name: own}, measures={name})
    if faults or fields[name].kind != "number":
        raise DataError(f"`{name}` must hold the number of each row's copy, such as 1 to 20.")
    parts = Parts(source.partitions({name: own}, source.rows_per_partition(1)))
    numbers = np.unique(np.concatenate(parts.collect(_numbers, name, fields[name])))
    if np.isnan(numbers).any() or numbers.size > LIMITS["imputations"] + 1:
        raise DataError(
            f"`{name}` must give every row its copy, of at most {LIMITS['imputations']:,}."
        )
    copies = Copies(cohort, numbers.tolist())
    if numbers[0] == 0 and numbers.size > 1 and _has_more_gaps(copies):
        note = f"Copy 0 of `{name}` has gaps, so it was taken for the original and left out."
        copies = Copies(cohort, numbers[1:].tolist(), notes=[note])
    if copies.size < 2:
        raise DataError(f"`{name}` has one completed copy, and pooling needs at least two.")
    return copies


def _numbers(partition: RawPartition, name: str, field: decode.Field) -> Any:
    return np.unique(decode.numbers(partition.read()[name], field))[: LIMITS["imputations"] + 2]


def _has_more_gaps(copies: Copies) -> bool:
    """Whether the first copy lacks more values than the second, in any column."""
    source, name = copies.cohort._open(), str(copies.cohort.imputation)
    names = {own: own for own in source.names} | {name: str(find_column(name, source.names))}
    fields = settle(source, names, measures={name})[0]
    parts = Parts(source.partitions(names, source.rows_per_partition(len(names))))
    first, second = parts.sum(_gaps, fields, name, copies.numbers[:2])
    return bool((first > second).any())


def _gaps(partition: RawPartition, fields: Any, name: str, numbers: Sequence[float]) -> Any:
    raw, absent = partition.read(), []
    for own, field in fields.items():
        if field.kind == "text":
            absent.append(decode.labels(raw[own], field).codes < 0)
        elif field.kind in ("number", "date", "duration"):
            read = decode.numbers if field.kind == "number" else decode.moments
            absent.append(np.isnan(read(raw[own], field)))
    copy = decode.numbers(raw[name], fields[name])
    return np.array([[np.sum(own[copy == number]) for own in absent] for number in numbers])
