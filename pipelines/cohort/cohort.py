"""A source of patients, and which of its columns give their outcome."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from riskset.pipelines.cohort.cells import Cells
from riskset.pipelines.cohort.codes import CodeSource
from riskset.pipelines.cohort.events import CENSORED, Event, parse_events
from riskset.pipelines.cohort.subjects import Fold, Side
from riskset.pipelines.errors import DataError, OptionError, check_choice, check_count
from riskset.pipelines.readers.added import Added, WithColumn
from riskset.pipelines.readers.encodings import checked_encoding
from riskset.pipelines.readers.files import redacted
from riskset.pipelines.readers.filters import parse_filters
from riskset.pipelines.readers.labels import Labels, flat_labels, plain
from riskset.pipelines.readers.opening import form_of, open_source
from riskset.pipelines.readers.source import ReadOptions, Source

_DAY = 86_400
UNIT_SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3_600,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 * _DAY / 12,
    "years": 365.25 * _DAY,
}
ROLES = ("time", "status", "entry", "origin", "weight", "id")


class Cohort:
    """Patients with a follow-up time and a status. No row is read until a model asks.

    Args:
        source: A path or URL (a Parquet file, folder or glob; a Delta table; CSV; Excel, SAS, Stata
            or SPSS), or a pandas, Dask, Arrow or Polars table.
        time: The column of follow-up: numbers, durations, or dates with `origin`.
        status: The column that says how follow-up ended.
        censored: The status code, or list of codes, of censoring. Every other code is a cause.
        entry: The column of entry times, for delayed entry or start-stop rows.
        origin: The column of index dates, when `time` holds dates.
        unit: What dates and durations are counted in, from "seconds" to "years". Any but the
            default also names the unit of plain numbers, for tables and figures.
        weight: The column of case weights.
        weight_type: "sampling", or "frequency" for rows that stand for several equal ones.
        id: The column that names the subject.
        filters: Conditions that rows must meet, such as [("age", ">=", 18)].
        missing: "error", or "drop" to leave out rows that lack a value which the analysis uses.
        block_rows: The most rows in a block of work. The default suits most machines.
        encoding: That of a text file which is not Unicode, such as "cp1251".
        sheet: The sheet of a workbook, by name or by number from 1. The default is the first
            visible one.
        tie_times: Tie times that differ only by rounding error, beyond ten significant digits.
        events: In place of `status`, the columns of each cause: a time that is missing for never,
            or a list of a time and an indicator. The first-listed cause wins a tie.
        codes: Sparse covariates, for `codes()` in a formula: a table or a path with `id`, `code`
            and perhaps `value`, or a SciPy sparse matrix with a row for each row of the source.
        imputation: For copies that were imputed elsewhere and stacked, the column that numbers
            them. It needs `id`. Models are fitted to each copy, and pooled.
        labels: The words that tables and figures use for columns, levels and causes, such as
            {"age": "Age (years)", "sex=F": "Women"}. A SAS, Stata or SPSS file has its own.
    """

    attrition: pd.DataFrame | None = None
    """For a cohort from `build_cohort`, the people who are left after each rule."""

    # These defaults also serve a cohort that an earlier version pickled.
    events: Any = None
    codes: Any = None
    imputation: str | None = None
    labels: Labels = None
    _imputer: Any = None  # What makes the copies of a cohort from `impute`.
    _cells: Mapping[str, Cells] = MappingProxyType({})  # Those of one such copy, by column.
    _added: Added | None = None
    # Called with the columns of each analysis, which it may refuse, as when they are imputed.
    _check_columns: Any = None
    _required: tuple[str, ...] = ()  # Columns that a row needs, whatever the analysis reads.
    _shared: dict[Any, Any] | None = None
    _code_source: CodeSource | None = None
    _notes: Sequence[str] = ()
    _reserved: Sequence[str] = ()

    def __init__(
        self,
        source: Any,
        *,
        time: str = "time",
        status: str = "status",
        censored: Any = 0,
        entry: str | None = None,
        origin: str | None = None,
        unit: str = "days",
        weight: str | None = None,
        weight_type: str = "sampling",
        id: str | None = None,
        filters: Sequence[Any] | None = None,
        missing: str = "error",
        block_rows: int | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
        tie_times: bool = True,
        events: Mapping[str, str | Sequence[str]] | None = None,
        codes: Any = None,
        imputation: str | None = None,
        labels: Mapping[Any, str | Mapping[Any, str]] | None = None,
    ) -> None:
        self.source = source
        self.time = time
        self.status = status
        self.censored = censored
        self.entry = entry
        self.origin = origin
        self.unit = unit
        self.weight = weight
        self.weight_type = weight_type
        self.id = id
        self.filters = filters
        self.missing = missing
        self.block_rows = block_rows
        self.encoding = encoding
        self.sheet = sheet
        self.tie_times = tie_times
        self.events = events
        self.codes = codes
        self.imputation = imputation
        self.labels = labels
        self.cache: dict[Any, Any] = {}
        self._sides: tuple[Side | Fold, ...] = ()
        self._spare_codes = False  # Whether `censored` is expected to list codes that no row has.
        self._opened: Source | None = None
        self._selections: dict[Any, Any] = {}
        self._check()

    def _check(self) -> None:
        form_of(self.source)
        for role in ROLES:
            name = getattr(self, role)
            if not isinstance(name, str) and (name is not None or role in ("time", "status")):
                raise OptionError(f"`{role}` must name a column, not be {type(name).__name__}.")
        if self.time == self.status:
            raise OptionError("`time` and `status` must be different columns.")
        if not all(isinstance(code, str | Real) and code == code for code in self._censoring_codes):
            raise OptionError("`censored` must be a status code, or a list of them.")
        check_choice("unit", self.unit, UNIT_SECONDS)
        check_choice("weight_type", self.weight_type, ("sampling", "frequency"))
        check_choice("missing", self.missing, ("error", "drop"))
        check_choice("tie_times", self.tie_times, (True, False))
        parse_filters(self.filters)
        flat_labels(self.labels)
        if self._events and (self.status != "status" or self.censored not in (0, CENSORED)):
            raise OptionError("`events` gives the status, so leave out `status` and `censored`.")
        if self.imputation is not None and not (isinstance(self.imputation, str) and self.id):
            raise OptionError(
                "`imputation` must name a column, and needs `id` to match the copies."
            )
        self._open_codes()
        if self.block_rows is not None:
            check_count("block_rows", self.block_rows, 1)
        if self.encoding is not None:
            checked_encoding(self.encoding)
        if self.sheet is not None and not isinstance(self.sheet, str):
            check_count("sheet", self.sheet, 1)
        if self.sheet is not None and form_of(self.source) != "files":
            raise OptionError("`sheet` is for a workbook, and the source is not one. Leave it out.")

    @property
    def _censoring_codes(self) -> tuple[Any, ...]:
        if self.events is not None:
            return (CENSORED,)
        codes = self.censored if pd.api.types.is_list_like(self.censored) else [self.censored]
        return tuple(code.item() if hasattr(code, "item") else code for code in codes)

    @property
    def _events(self) -> tuple[Event, ...]:
        return parse_events(self.events)

    @property
    def _outcome_columns(self) -> list[str]:
        """The columns that say when and how follow-up ended."""
        return [self.time, self.status, *(name for each in self._events for name in each.columns)]

    def _open_codes(self) -> CodeSource | None:
        known = self._code_source
        if self.codes is None:
            self._code_source = None
        elif known is None or known.given is not self.codes or known.id != self.id:
            self._code_source = CodeSource(self.codes, self.id, self.encoding)
        return self._code_source

    @property
    def _settings(self) -> tuple[Any, ...]:
        """Everything but the source that decides which rows are read, and how."""
        return (
            *(getattr(self, name) for name in (*ROLES, "unit", "weight_type", "missing")),
            tuple(map(plain, self._censoring_codes)),
            parse_filters(self.filters),
            self._sides,
            self._options,
            self.tie_times,
            self._events,
        )

    @property
    def _options(self) -> ReadOptions:
        return ReadOptions(self.encoding, self.sheet)

    def _open(self) -> Source:
        self._opened = open_source(self.source, self._opened, self._options)
        if self._added and self._added.of != self._opened.fingerprint():
            raise DataError("The source has changed since its weights were found. Find them again.")
        return WithColumn(self._opened, self._added) if self._added else self._opened

    @property
    def columns(self) -> list[str]:
        """The names of the source's columns."""
        return list(self._open().names)

    def fingerprint(self) -> str:
        """A digest of the input as it is now.

        Files count by their size and version. Tables, and files without a version, count by value.
        """
        given = [self._options] if self._options != ReadOptions() else []
        codes = [source.fingerprint()] if (source := self._open_codes()) else []
        parts = (self._open().fingerprint(), self._sides, *given, *codes)
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def split(self, share: float, *, seed: int = 0) -> tuple["Cohort", "Cohort"]:
        """The cohort as (kept, held out), with each subject held out with probability `share`.

        The draw is keyed by `id`, else by the row's place in the source.
        """
        if not isinstance(share, Real) or not 0 < share < 1:
            raise OptionError(f"`share` must be between 0 and 1, not {share!r}.")
        check_count("seed", seed)
        kept, held_out = copy(self), copy(self)
        kept._sides += (Side(float(share), int(seed), False),)
        held_out._sides += (Side(float(share), int(seed), True),)
        return kept, held_out

    @property
    def _is_imputed(self) -> bool:
        return self.imputation is not None or self._imputer is not None

    @property
    def _filtered_columns(self) -> list[str]:
        return [each.column for group in parse_filters(self.filters) for each in group]

    def _apart(self) -> "Cohort":
        """The same rows, sharing nothing that a fit would change."""
        own = copy(self)
        own.cache, own._selections, own._opened, own._code_source = {}, {}, None, None
        return own

    @contextmanager
    def _briefly(self) -> Iterator["Cohort"]:
        """Afterwards, free what fits keep here, though they may keep the cohort."""
        try:
            yield self
        finally:
            self.cache.clear()
            self._selections.clear()

    def _weighted(self, place: Any, weight: Any) -> "Cohort":
        """The rows at these places in the source, with these sampling weights."""
        own, values = self._apart(), np.zeros(place.max() + 1)
        own._added, values[place] = None, weight
        source, name = own._open(), "treatment_weight"
        while name in source.names:
            name += "_"
        own._added = Added(name, values, source.fingerprint())
        own._reserved = [*own._reserved, *filter(None, [own.weight])]
        own.weight, own.weight_type = name, "sampling"
        return own

    def _complete_in(self, columns: Sequence[str]) -> "Cohort":
        """The rows that an analysis of these `columns` would use."""
        if self.missing != "drop":
            return self
        own = self._apart()
        own._required = tuple(columns)
        return own

    def _where(self, filters: Sequence[Any] | None) -> "Cohort":
        """The rows that also meet `filters`."""
        if not (wanted := parse_filters(filters)):
            return self
        narrowed = copy(self)
        narrowed.filters = [
            [(name, how, some if how.endswith("in") else some[0]) for name, how, some in own + more]
            for own in parse_filters(self.filters) or [()]
            for more in wanted
        ]
        return narrowed

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": {}, "_selections": {}, "_opened": None}

    def __repr__(self) -> str:
        is_path = isinstance(self.source, str | os.PathLike)
        shown = repr(redacted(self.source)) if is_path else f"<{form_of(self.source)} table>"
        named = [*ROLES, "censored"] if self.events is None else [*ROLES, "events"]
        given = [
            f"{role}={value!r}"
            for role in named
            if (value := getattr(self, role)) is not None and not (self.events and role == "status")
        ]
        return f"Cohort({', '.join([shown, *given])})"
