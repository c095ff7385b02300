"""The case and base series as rows of their own: drawn from a cohort, or given by the user."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from riskset.kernels.case_base import arrivals
from riskset.kernels.hashing import mixed, streams
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.case_base.clock import Clock
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import DataError, OptionError, check_count, listing, warn
from riskset.pipelines.execution.progress import report
from riskset.pipelines.readers.labels import find_column, positions

OFFSET = "offset"

_STRETCH_VALUES, _STRETCH_MOMENTS = 2**22, 2**16
_thread = threading.local()


class Extent(NamedTuple):
    """Totals over rows. `first` and `last` are the ends of follow-up."""

    person_time: float
    first: float
    last: float
    events_at_zero: int
    mean_event_weight: float


class Moments(NamedTuple):
    """Person-moments, in which cause 0 is the base series and the time column holds the moment.

    `offset` is None where it is a column. `places` are the rows of the source that each drawn
    stretch may come from. `subjects_known` says whether the moments of one subject can be told.
    """

    rows: Rows
    offset: float | None
    extent: Extent
    places: Sequence[range] = ()
    subjects_known: bool = True


def check_sampling(ratio: Any, seed: Any) -> None:
    """Refuse a wrong `ratio` or `seed`."""
    if isinstance(ratio, bool) or not isinstance(ratio, Real) or not 0 < float(ratio) < np.inf:
        raise OptionError(f"`ratio` must be a number above 0, such as 100, not {ratio!r}.")
    check_count("ratio", int(float(ratio)))
    check_count("seed", seed)


def select_timed(
    cohort: Cohort, columns: Sequence[str], clock: Clock, cluster: str | None = None
) -> Rows:
    """The rows with those `columns` that `clock` does not set, and with its start times."""
    fixed = [name for name in columns if name not in clock.moving]
    starts = list(clock.starts.values())
    rows = select_rows(
        cohort,
        fixed,
        cluster=cluster,
        start_stop=True,
        nullable=starts,
        ties=bool(starts),
        times=starts,
    )
    for start in starts:
        rows.check_numeric("exposure", start)
    if not rows.causes:
        raise DataError(f"Every row of `{cohort.status}` is censored: there is no event.")
    return rows


def base_size(rows: Rows, ratio: float) -> int:
    """`ratio` base moments for each event of any cause."""
    return max(1, round(ratio * sum(rows.events)))


def draw_moments(rows: Rows, clock: Clock, size: int, seed: int) -> Moments:
    """Every event, and the `size` base moments with the smallest marks (equation 1).

    Nothing is held: a stretch is drawn again, the same, whenever it is loaded.
    """
    report("Sampling moments")
    extent = extent_of(rows)
    if not extent.person_time > 0:
        raise DataError(f"`{rows.cohort.time}` is 0 in every row, so there is no follow-up.")
    draws = streams(seed, "case-base", 2)
    # The last mark lies within ten standard deviations of its mean, so only those are sent here.
    reach = 10 * np.sqrt(size) + 50
    low, high = (max(end, 0.0) / extent.person_time for end in (size - reach, size + reach))
    width = len(clock.moving) + sum(len(levels) for levels in rows.levels.values())
    found = rows.collect(_stretches, rows.frequency, draws, low, high, width)
    stretches = [
        (load, stretch) for load, own in zip(rows.loaders, found, strict=True) for stretch in own
    ]
    marks = np.sort(np.concatenate([stretch.marks for _, stretch in stretches]))
    last = size - sum(stretch.base for _, stretch in stretches) - 1
    cut = marks[last : last + 2].mean()
    sizes = [p.cases + p.base + int(np.count_nonzero(p.marks < cut)) for _, p in stretches]
    loaders: list[Callable[[], Partition]] = [
        partial(_drawn, load, stretch.rows, clock, rows.frequency, draws, cut)
        for load, stretch in stretches
    ]
    moments = replace(
        rows, loaders=loaders, partition_rows=sizes, n_rows=sum(sizes), n=size + sum(rows.events)
    )
    # The last digits of a sum depend on the partitions.
    offset = round(float(np.log(extent.person_time / size)), 12)
    return Moments(replace(moments, token=None), offset, extent, [p.places for _, p in stretches])


def read_moments(
    source: Any, cohort_rows: Rows, columns: Sequence[str], clock: Clock, cluster: str | None
) -> Moments:
    """The user's own moments, whose outcome columns and codes are those of the cohort."""
    cohort = cohort_rows.cohort
    table = Cohort(
        source,
        time=cohort.time,
        status=cohort.status,
        censored=[*cohort._censoring_codes, base_code(cohort_rows)],
        unit=cohort.unit,
        weight=cohort.weight,
        weight_type=cohort.weight_type,
        missing=cohort.missing,
        block_rows=cohort.block_rows,
        encoding=cohort.encoding,
        tie_times=False,  # Moments are drawn, so none are equal.
    )
    table._spare_codes = True
    needed = [cohort.time, cohort.status, OFFSET, cohort.weight, *clock.starts.values()]
    needed += [name for name in columns if name not in clock.moving]
    known = table.columns
    if absent := [name for name in needed if name and not find_column(name, known)]:
        raise DataError(
            f"`moments` has no column {listing(absent)}. Start from `sample_case_base`, and add "
            "the formula's other columns."
        )
    unit = cluster or (cohort.id if cohort.id and find_column(cohort.id, known) else None)
    rows = select_timed(table, [*columns, OFFSET], clock, unit)
    rows.check_numeric("moments", OFFSET)
    if len(rows.status_counts) == len(rows.causes):
        raise DataError(f"`moments` has no base series: no row of `{cohort.status}` is censored.")
    if (positions(rows.causes, cohort_rows.causes) < 0).any():
        raise DataError(
            f"`{cohort.status}` of `moments` has a cause that the cohort lacks.",
            f"The moments have {listing(rows.causes)}, and the cohort "
            f"{listing(cohort_rows.causes)}.",
        )
    notes = [f"In the moments: {note}" for note in rows.notes]
    too_many = sum(rows.events) > sum(cohort_rows.events)
    if too_many or (rows.events != cohort_rows.events and not rows.n_dropped):
        notes.append(
            warn(
                f"The moments have {sum(rows.events):,.0f} events and the cohort has "
                f"{sum(cohort_rows.events):,.0f}, or their causes differ. The fit is that of the "
                "moments: check that they were drawn from this cohort."
            )
        )
    whole, own = extent_of(cohort_rows), extent_of(rows)
    extent = own._replace(
        person_time=whole.person_time, first=whole.first, last=max(whole.last, own.last)
    )
    loaders: list[Callable[[], Partition]] = [partial(_given, load, clock) for load in rows.loaders]
    rows = replace(rows, loaders=loaders, notes=notes, token=None)
    return Moments(rows, None, extent, subjects_known=unit is not None)


def base_code(rows: Rows) -> Any:
    """The status of the base series: a censoring code, or a new one if the cohort has none."""
    censoring = [code for code in rows.status_counts if code not in rows.causes]
    codes = [*censoring, *rows.cohort._censoring_codes, 0, -1, "base"]
    return next(code for code in codes if positions([code], rows.causes)[0] < 0)


def extent_of(rows: Rows) -> Extent:
    """The totals of `rows`, in one pass."""
    totals = np.array(rows.collect(_totals, rows.frequency))
    person_time, zeros, events, weight = totals[:, :4].sum(axis=0)
    return Extent(person_time, totals[:, 4].min(), rows.max_time, int(zeros), weight / events)


def _totals(partition: Partition, frequency: bool) -> list[float]:
    events = partition.cause > 0
    return [
        _person_time(partition, frequency).sum(),
        (events & (partition.time == 0)).sum(),
        events.sum(),
        events.sum() if partition.weight is None else partition.weight[events].sum(),
        entry_times(partition).min(initial=np.inf),
    ]


def entry_times(partition: Partition) -> Floats:
    """When each row's follow-up starts."""
    return np.zeros(partition.time.size) if partition.entry is None else partition.entry


def _person_time(partition: Partition, frequency: bool) -> Floats:
    length = partition.time - entry_times(partition)
    return length * partition.weight if frequency and partition.weight is not None else length


def _keys(partition: Partition) -> Keys:
    """A key for each row. The intervals of one subject differ in their entry."""
    return partition.subject ^ (entry_times(partition) + 0.0).view(np.uint64)


class _Stretch(NamedTuple):
    """Some rows, with the `base` moments that are surely in, and the doubtful marks."""

    rows: slice
    places: range
    cases: int
    base: int
    marks: Floats


def _stretches(
    partition: Partition, frequency: bool, draws: Keys, low: float, high: float, width: int
) -> list[_Stretch]:
    """A partition may have a hundred moments a row, so it is cut into stretches of even size."""
    if not partition.time.size:
        return []
    base, row, marks, _ = arrivals(
        mixed(_keys(partition)), _person_time(partition, frequency), draws, low, high
    )
    cases = partition.cause > 0
    running = np.cumsum(base + cases)
    most = np.clip(_STRETCH_VALUES // (width + len(partition.columns)), 1, _STRETCH_MOMENTS)
    shares = np.linspace(0, running[-1], -(-running[-1] // most) + 1)[1:-1]
    ends = np.unique([0, *np.searchsorted(running, shares), running.size])
    return [
        _Stretch(
            slice(a, b),
            range(partition.place[a], partition.place[b - 1] + 1),
            int(cases[a:b].sum()),
            int(base[a:b].sum()),
            marks[(row >= a) & (row < b)],
        )
        for a, b in pairwise(ends)
    ]


def _taken(partition: Partition, rows: slice | Integers) -> Partition:
    columns = {name: column[rows] for name, column in partition.columns.items()}
    arrays: list[Any] = [None if array is None else array[rows] for array in partition[1:]]
    return Partition(columns, *arrays)


def _latest(load: Callable[[], Partition]) -> Partition:
    """`load()`, read once for all the stretches of a partition that a thread draws in a row."""
    held = vars(_thread).setdefault("held", WeakKeyDictionary())
    if load not in held:
        held.clear()
        held[load] = load()
    return held[load]


def _drawn(
    load: Callable[[], Partition],
    rows: slice,
    clock: Clock,
    frequency: bool,
    draws: Keys,
    cut: float,
) -> Partition:
    partition = _taken(_latest(load), rows)
    _, row, _, position = arrivals(
        mixed(_keys(partition)), _person_time(partition, frequency), draws, 0.0, cut
    )
    cases = np.flatnonzero(partition.cause)
    moments, base = _taken(partition, np.append(cases, row)), slice(cases.size, None)
    entry = entry_times(partition)[row]
    moments.time[base] = entry + position * (moments.time[base] - entry)
    moments.cause[base] = 0
    if frequency and moments.weight is not None:
        moments.weight[base] = 1  # The weight went into the number of moments.
    return moments._replace(columns=clock.at(moments.columns, moments.time), entry=None)


def _given(load: Callable[[], Partition], clock: Clock) -> Partition:
    partition = load()
    return partition._replace(columns=clock.at(partition.columns, partition.time))


def moment_keys(partition: Partition) -> Keys:
    """A key of each moment's time and series, which a trip through a text file leaves alone."""
    time = (partition.time + 0.0).astype(np.float32).view(np.uint32).astype(np.uint64)
    return mixed(time << np.uint64(16) | partition.cause.astype(np.uint64))
