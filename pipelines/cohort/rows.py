"""The rows that one analysis uses: checked once, then loaded wherever they are needed."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.cohort import survey as checks
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.outcomes import outcomes
from riskset.pipelines.cohort.placeholders import placeholder_faults
from riskset.pipelines.cohort.plan import Plan, date_faults, locate, make_plan, read_partition
from riskset.pipelines.cohort.subjects import Repeats, count_repeats, subject_keys
from riskset.pipelines.errors import DataError, OptionError, listing, nearest, warn
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers.columns import Labels
from riskset.pipelines.readers.labels import Faults, plain, positions, rows_of, with_codes
from riskset.pipelines.readers.source import RawPartition, Source

T = TypeVar("T")

Columns = Mapping[str, np.ndarray | pd.Categorical]
"""Numbers as float64, which may be read-only views, and text as categories on the global levels."""

_KEPT_SELECTIONS = 8
_DESIGN_VALUES = 2**25


class Partition(NamedTuple):
    """The checked rows of one partition, which may be none.

    `cause` is 0 for censoring and k for `rows.causes[k - 1]`. `place` is the row's position in the
    source. `subject` is the mixed key of `id`, else of `place`, and `cluster` that of its column.
    """

    columns: Columns
    time: Floats
    entry: Floats | None
    weight: Floats | None
    cause: NDArray[np.int16]
    place: Integers
    subject: Keys
    cluster: Keys | None
    id: np.ndarray | None


class _Coding(NamedTuple):
    """What the checking pass learned that every partition must know."""

    cause_of: dict[Any, int]
    levels: dict[str, tuple[pa.Array, pd.CategoricalDtype]]


class _Loader:
    def __init__(self, partition: RawPartition, clean: bool, plan: Plan, coding: _Coding) -> None:
        self.partition, self.clean, self.plan, self.coding = partition, clean, plan, coding

    def __call__(self) -> Partition:
        plan, roles = self.plan, self.plan.roles
        reading = read_partition(self.partition.read(), self.partition, plan, clean=self.clean)
        codes = [self.coding.cause_of.get(plain(c), 0) for c in reading.status.values.to_pylist()]
        # Copies, so that kernels meet only contiguous, writable arrays, and no negative zero.
        time, entry, weight = (
            reading.values[roles[role]] + 0.0 if role in roles else None
            for role in ("time", "entry", "weight")
        )
        assert time is not None
        ids = reading.ids[roles["id"]] if "id" in roles else None
        return Partition(
            {name: self._column(name, reading.values[name]) for name in plan.columns},
            time,
            entry,
            weight,
            np.array(codes, np.int16).take(reading.status.codes),
            reading.place,
            subject_keys(reading.place if ids is None else ids),
            subject_keys(reading.ids[roles["cluster"]]) if "cluster" in roles else None,
            ids,
        )

    def _column(self, name: str, values: Floats | Labels) -> Any:
        if not isinstance(values, Labels):
            return values
        levels, dtype = self.coding.levels[name]
        known = np.full(len(values.values) + 1, -1)
        if len(levels) and len(values.values):
            known[:-1] = pc.index_in(values.values.cast(levels.type), levels).fill_null(-1)
        return pd.Categorical.from_codes(known[values.codes], dtype=dtype, validate=False)


@dataclass(repr=False)
class Rows:
    """The rows of one analysis, as a loader for each partition and the totals over them.

    `n`, `events` and `status_counts` count frequency weights. `token` is equal for two selections
    only if they have the same rows, and is None where that cannot be known cheaply. `doubts` says
    why a text column should not pass for categories unasked. `warnings` are those of `notes` that
    change how a result should be read. `codes` has the (code, value label) pairs of a column.
    `undeclared` columns are plain text, which nobody declared to be categories.
    """

    cohort: Cohort
    loaders: list[Callable[[], Partition]]
    partition_rows: list[int]
    n_rows: int
    n: float
    n_dropped: int
    causes: list[Any]
    status_counts: dict[Any, int]
    events: list[float]
    levels: dict[str, list[Any]]
    max_time: float
    start_stop: bool = False
    notes: list[str] = field(default_factory=list)
    frequency: bool = False
    doubts: dict[str, DataError] = field(default_factory=dict)
    token: Hashable | None = None
    warnings: list[str] = field(default_factory=list)
    codes: dict[str, tuple[tuple[Any, str], ...]] = field(default_factory=dict)
    undeclared: frozenset[str] = frozenset()

    def map(self, function: Callable[..., T], *arguments: Any) -> Parts[T]:
        """`function(partition, *arguments)` for every partition, left where it is computed."""
        return Parts(self.loaders).map(_on_partition, function, *arguments)

    def collect(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """`map`, with the results brought here."""
        return self.map(function, *arguments).gather()

    def sum(self, function: Callable[..., T], *arguments: Any) -> T:
        """The sum of `function(partition, *arguments)` in partition order."""
        return Parts(self.loaders).sum(_on_partition, function, *arguments)

    def cause_index(self, cause: Any) -> int:
        """The number, from 1, that `Partition.cause` has for a status code."""
        found = positions([cause], self.causes)[0] if pd.api.types.is_scalar(cause) else -1
        if found < 0 and isinstance(cause, str) and (pairs := self.codes.get(self.cohort.status)):
            (at,) = positions([cause], [label for _, label in pairs])
            found = positions([pairs[at][0]], self.causes)[0] if at >= 0 else -1
        if found < 0:
            known = f"The causes are {listing(self.causes)}" if self.causes else "All are censored"
            raise OptionError(
                f"`cause` must be a code of `{self.cohort.status}` that some row has, and not one"
                " of censoring.",
                f"Got {cause!r}.{nearest(cause, self.causes)} {known}; the codes found are"
                f" {listing(self.status_counts)}.",
            )
        return int(found) + 1

    def check_numeric(self, option: str, name: str) -> None:
        """Refuse a column of text for an `option` that needs numbers."""
        if name in self.levels:
            raise self.doubts.get(name) or DataError(
                f"`{option}` needs numbers, and `{name}` is text."
            )


def _on_partition(
    loader: Callable[[], Partition], function: Callable[..., T], *arguments: Any
) -> T:
    return function(loader(), *arguments)


def select_rows(
    cohort: Cohort,
    columns: Sequence[str],
    *,
    cluster: str | None = None,
    start_stop: bool = False,
    nullable: Collection[str] = (),
    ties: bool = True,
    times: Collection[str] = (),
) -> Rows:
    """Check the outcome and `columns` of a cohort in one pass, and give the rows to analyse.

    An id may repeat only with `start_stop`, on disjoint intervals. `nullable` columns may hold NaN.
    Dates come as time since the origin. All that is wrong is raised together, as `Faults`.
    With `ties`, the cohort's rule for tied times applies, to the columns in `times` too. A model
    that is smooth in time has no use for it.
    """
    if not isinstance(cohort, Cohort):
        raise OptionError(
            f"A model takes a riskset.Cohort, not {type(cohort).__name__}. Wrap the table or path:"
            " riskset.Cohort(source, time=..., status=...)."
        )
    if cluster is not None and not isinstance(cluster, str):
        raise OptionError("`cluster` must name one column.")
    cohort._check()
    source, columns = cohort._open(), list(dict.fromkeys([*columns, *nullable]))
    roles, names, faults = locate(cohort, source, columns, cluster)
    to_tie = frozenset(times) if ties and cohort.tie_times else None
    request = (
        cohort._settings,
        cohort.block_rows,
        tuple(columns),
        cluster,
        frozenset(nullable),
        to_tie,
    )
    state = None if faults else source.state(list(names.values()))
    token = None if state is None else (state, request)
    kept = cohort._selections
    rows = kept.pop(request, None)
    if rows is None or token is None or rows.token != token:
        plan = make_plan(cohort, source, roles, names, columns, nullable, to_tie, faults)
        rows = replace(_checked(cohort, source, plan, names, faults), token=token)
    if token is not None:
        kept[request] = rows
        while len(kept) > _KEPT_SELECTIONS:
            del kept[next(iter(kept))]
    if rows.start_stop and not start_stop:
        raise DataError(
            f"`{cohort.id}` repeats, and this model does not take start-stop rows: it would read"
            " the end of each interval as a censoring. Give it one row for each subject."
        )
    for warning in rows.warnings:
        warn(warning)
    return replace(rows, notes=list(rows.notes))


def _checked(
    cohort: Cohort, source: Source, plan: Plan, names: Mapping[str, str], faults: list[DataError]
) -> Rows:
    if dates := date_faults(plan):
        raise Faults([*faults, *dates])
    names = {name: own for name, own in names.items() if name in plan.fields | plan.key_fields}
    size = min(source.rows_per_partition(len(names)), cohort.block_rows or np.inf)
    partitions = source.partitions(names, int(size), plan.filters)
    surveys = Parts(partitions).collect(checks.survey, plan)
    texts = (
        {name: [s.texts[name] for s in surveys] for name in surveys[0].texts} if partitions else {}
    )
    warnings = list(source.notes)
    found = {n: checks.global_levels(n, plan.fields[n], t, warnings) for n, t in texts.items()}
    levels = {name: each for name, (each, _) in found.items()}
    # Levels may become columns of the design, so many of them call for smaller partitions.
    width = len(names) + sum(n for n in map(len, levels.values()) if n <= checks.MOST_LEVELS)
    if max((partition.rows for partition in partitions), default=0) * width > 2 * _DESIGN_VALUES:
        partitions = source.partitions(names, int(min(size, _DESIGN_VALUES // width)), plan.filters)
        surveys = Parts(partitions).collect(checks.survey, plan)
    bad_rows, notes = checks.row_faults(surveys, plan, cohort.missing == "drop")
    odd_dates = [each for part in surveys for each in part.placeholders]
    bad_dates, doubtful_dates = placeholder_faults(odd_dates, set(plan.roles.values()))
    faults += [*bad_dates, *bad_rows]
    try:
        codes, spare = cohort._censoring_codes, cohort._spare_codes
        status = outcomes(surveys, cohort.status, plan.key_fields[cohort.status], codes, spare)
    except DataError as fault:
        raise Faults([*faults, fault]) from None
    n_rows = sum(part.rows for part in surveys)
    if not n_rows and not faults:
        why = notes or (["No row meets `filters`."] if plan.filters else [])
        faults.append(DataError(" ".join(["The cohort has no rows to analyse.", *why])))
    coding = _Coding(status.cause_of, {name: _categories(each) for name, each in levels.items()})
    loaders: list[Callable[[], Partition]] = [
        _Loader(partition, part.clean, plan, coding)
        for partition, part in zip(partitions, surveys, strict=True)
    ]
    repeats = Repeats(0, 0, 0)
    if cohort.id and n_rows and not checks.ids_never_repeat(surveys):
        repeats = count_repeats(Parts(loaders), n_rows, cohort.tie_times)
        if repeats.overlaps:
            faults.append(_overlap_fault(cohort, repeats))
    if faults:
        raise Faults(
            [*faults, *(DataError("A date may be a placeholder.", d) for d in doubtful_dates)]
        )
    warnings += [*doubtful_dates, *status.warnings]
    for name in dict.fromkeys([cohort.time, *plan.columns]):
        warnings += checks.label_warnings(name, plan.fields[name], levels.get(name), surveys)
    fields = plan.fields | plan.key_fields
    warnings += checks.label_warnings(cohort.status, fields[cohort.status], status.causes, surveys)
    doubts = {name: checks.doubt_about(name, levels[name], texts[name]) for name in levels}
    return Rows(
        cohort,
        loaders,
        [part.rows for part in surveys],
        n_rows,
        n=float(sum(status.counts.values())),
        n_dropped=sum(part.problems["incomplete", ""] for part in surveys),
        causes=status.causes,
        status_counts=status.counts,
        events=[float(status.counts[cause]) for cause in status.causes],
        levels={n: with_codes(map(plain, each), fields[n].codes) for n, each in levels.items()},
        max_time=max(part.max_time for part in surveys),
        start_stop=repeats.rows > 0,
        notes=[*notes, *warnings, *(n for _, ns in found.values() for n in ns)],
        frequency=plan.frequency,
        doubts={name: doubt for name, doubt in doubts.items() if doubt},
        warnings=warnings,
        codes={name: each.codes for name, each in fields.items() if each.codes},
        undeclared=frozenset(name for name in levels if not fields[name].declared),
    )


def _categories(levels: list[Any]) -> tuple[pa.Array, pd.CategoricalDtype]:
    return pa.array(levels), pd.CategoricalDtype(list(map(plain, levels)))


def _overlap_fault(cohort: Cohort, repeats: Repeats) -> DataError:
    where = f"{rows_of(repeats.overlaps)}, first in row {repeats.first + 1:,} of the data"
    if cohort.entry:
        return DataError(
            f"`{cohort.id}` repeats on overlapping intervals in {where}. A subject's"
            f" intervals from `{cohort.entry}` to `{cohort.time}` must be disjoint."
        )
    return DataError(
        f"`{cohort.id}` repeats in {where}. Remove duplicates, give `entry` for start-stop"
        " rows, or pass the column as `cluster` instead if related rows share it."
    )
