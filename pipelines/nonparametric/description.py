"""The baseline table: who the patients are by group, how long they were followed, and to what."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import as_recorded
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.quantiles import Sample, quantiles_of_each
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.inference import differences
from riskset.pipelines.nonparametric.tally import Spells, Tally, tally_spells
from riskset.pipelines.readers.labels import plain
from riskset.pipelines.results.fit import Fit, describe
from riskset.pipelines.results.variables import labelled

# A column of numbers with at most this many values is counted by value.
_FEW_VALUES = 9
_MOST_LEVELS, _MOST_GROUPS = 200, 50
# Beyond this many distinct times, the median follow-up is found to four digits.
_MOST_TIMES = 100_000
# With weights this large, an interpolated quantile is that of the weighted distribution.
_AMPLE_WEIGHT = 1e6
_NO_RISKS = "A description has no risks to give. `aalen_johansen` gives the observed ones."


class Description(Fit):
    """The patients' characteristics, events and follow-up, overall and by group."""

    _title = "Description"

    def summary(self) -> pd.DataFrame:  # type: ignore[override]
        """The baseline table, as text. `dataset` has its numbers."""
        return self.table().to_frame()

    def predict(self, *arguments: Any, **options: Any) -> xr.Dataset:
        """Refused: a description has no risks."""
        raise OptionError(_NO_RISKS)

    @property
    def _columns(self) -> list[str]:
        raise OptionError(_NO_RISKS)

    def _text(self, **options: Any) -> str:
        return "\n".join([repr(self.table()), *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


class _Layout(NamedTuple):
    """The `levels` of each column, or None where it is a measurement."""

    groups: Grouping
    levels: dict[str, list[Any] | None]
    frequency: bool

    @property
    def measured(self) -> list[str]:
        return [name for name, own in self.levels.items() if own is None]

    def copies_and_weights(self, partition: Partition) -> tuple[Floats, Floats]:
        ones = np.ones(partition.time.size)
        weight = ones if partition.weight is None else partition.weight
        return weight if self.frequency else ones, weight

    def group(self, partition: Partition) -> Integers:
        return self.groups.codes(partition.columns, partition.time.size)

    def with_overall(self, by_group: Floats) -> Floats:
        """Sums (group, …) with their total in front, unless there is no `by`."""
        total = by_group.sum(axis=0, keepdims=True)
        return np.concatenate([total, by_group]) if self.groups.columns else total


def check_groups(groups: Grouping) -> None:
    """Refuse more groups than a table can show."""
    if groups.size > _MOST_GROUPS:
        raise DataError(f"`by` gives over {_MOST_GROUPS} groups, too many for a table.")


def describe_rows(cohort: Cohort, columns: list[str], by: list[str]) -> Description:
    """The work of `riskset.describe`."""
    if getattr(cohort, "_imputer", None):  # A reader wants what was recorded, and what was not.
        cohort = as_recorded(cohort)
    if getattr(cohort, "id", None) in (*columns, *by):
        raise OptionError(f"`{cohort.id}` names patients, so it cannot be described.")
    rows = select_rows(cohort, by, nullable=columns)
    groups = Grouping.fit(by, rows)
    check_groups(groups)
    layout = _Layout(groups, _levels(rows, columns), rows.frequency)
    by_status, time, squares, *by_column = map(
        layout.with_overall, rows.sum(_totals, layout, len(rows.causes))
    )
    sums = dict(zip(columns, by_column, strict=True))
    counted = {name: own for name, own in sums.items() if layout.levels[name] is not None}
    by_level = np.concatenate([by_status[:, :0], *(own[:, 1:] for own in counted.values())], axis=1)
    values = {
        "patients": by_status[..., 0].sum(axis=1),
        "group_weight": by_status[..., 1].sum(axis=1),
        "effective_patients": by_status[..., 1].sum(axis=1) ** 2 / squares,
        "event_patients": by_status[:, 1:, 0],
        "event_weight": by_status[:, 1:, 1],
        "person_time": time,
        "median_follow_up": _median_follow_up(rows, layout),
        "level_patients": by_level[..., 0],
        "level_weight": by_level[..., 1],
        "column_missing": np.reshape([own[:, 0, 0] for own in by_column], (-1, len(time))).T,
    }
    values |= _measurements(rows, layout, sums, by_status.sum(axis=(0, 1)), len(time))
    own = slice(1, None)
    values["standardized_difference"] = np.array(
        [
            differences.of_levels(counted[name][own, 1:, 1])
            if name in counted
            else differences.of_means(values["column_mean"][own, j], values["column_sd"][own, j])
            for j, name in enumerate(columns)
        ]
    )
    pairs = [(name, level) for name in counted for level in layout.levels[name] or ()]
    dataset = labelled(
        values,
        group=["all", *groups.labels * bool(by)],
        cause=rows.causes,
        column=np.array(columns, object),
        level=np.array([f"{name}={level}" for name, level in pairs], object),
    )
    state = {"by": groups.to_json(), "levels": layout.levels}
    return Description(describe(dataset, Description.model, rows, **state), cohort)


def _levels(rows: Rows, columns: Sequence[str]) -> dict[str, list[Any] | None]:
    numeric = [name for name in columns if name not in rows.levels]
    found: dict[str, Any] = {name: rows.levels.get(name) for name in columns}
    for name, *each in zip(numeric, *rows.collect(_some_values, numeric), strict=True):
        values = np.unique(np.concatenate(each))
        found[name] = list(map(plain, values)) if values.size <= _FEW_VALUES else None
    for name in found.keys() & rows.doubts.keys():
        raise rows.doubts[name]
    if wide := [name for name, own in found.items() if len(own or ()) > _MOST_LEVELS]:
        raise DataError(f"`{wide[0]}` has over {_MOST_LEVELS} levels. Merge some, or leave it out.")
    return found


def _some_values(partition: Partition, names: Sequence[str]) -> list[Floats]:
    each = (pd.unique(partition.columns[name]) for name in names)
    return [values[~np.isnan(values)][: _FEW_VALUES + 1] for values in each]


def _spans(partition: Partition) -> Floats:
    return partition.time - (0.0 if partition.entry is None else partition.entry)


def _totals(partition: Partition, layout: _Layout, causes: int) -> tuple[Floats, ...]:
    """By group: the statuses, the person-time, the squared weights, and each column.

    Statuses and columns are (group, class, patients and weight). A column's first class is the
    missing, and a measurement's others are the known rows, their sum and their squared weights.
    """
    group, both = layout.group(partition), layout.copies_and_weights(partition)
    count = layout.groups.size

    def by_class(own: Any, size: int, factor: Any = 1.0) -> Floats:
        sums = [np.bincount(group * size + own, each * factor, count * size) for each in both]
        return np.stack(sums, axis=-1).reshape(count, size, 2).astype(float)

    found = [by_class(partition.cause, causes + 1), by_class(0, 1, _spans(partition))[:, 0, 1]]
    found.append(np.bincount(group, both[1] ** 2 / both[0], count).astype(float))
    for name, levels in layout.levels.items():
        values = partition.columns[name]
        if levels is None:
            total = by_class(0, 1, np.nan_to_num(values))
            known = ~np.isnan(values)
            squares = by_class(0, 1, known * both[1] / both[0])
            found.append(np.hstack([by_class(known, 2), total, squares]))
        elif isinstance(values, pd.Categorical):
            found.append(by_class(values.codes.astype(int) + 1, len(levels) + 1))
        else:
            own = np.where(np.isnan(values), 0, np.searchsorted(levels, values) + 1)
            found.append(by_class(own, len(levels) + 1))
    return tuple(found)


@np.errstate(divide="ignore", invalid="ignore")
def _measurements(
    rows: Rows, layout: _Layout, sums: dict[str, Floats], totals: Floats, groups: int
) -> dict[str, Floats]:
    """Means, standard deviations and quartiles (group, column), which are NaN for categories."""
    found = np.full((6, groups, len(layout.levels)), np.nan)
    if layout.measured:
        known = np.array([sums[name][:, 1] for name in layout.measured])
        mean = np.array([sums[name][:, 2, 1] for name in layout.measured]) / known[..., 1]
        worth = known[..., 1] ** 2 / np.array([sums[name][:, 3, 1] for name in layout.measured])
        sampled = rows.cohort.weight is not None and not rows.frequency
        scale = _AMPLE_WEIGHT * totals[0] / totals[1] if sampled else 1.0
        samples = rows.partitions.then(_samples, layout, scale)
        squares = samples.then(_squares, mean.ravel()).sum().reshape(mean.shape) / scale
        variance = squares / known[..., 1] * known[..., 0] / (known[..., 0] - 1)
        quartiles = quantiles_of_each(samples, np.array([0.25, 0.5, 0.75]), -np.inf, np.inf)
        quartiles = np.where(np.isnan(mean), np.nan, quartiles.T.reshape(3, *mean.shape))
        measured = [own is None for own in layout.levels.values()]
        found[..., measured] = np.swapaxes([mean, np.sqrt(variance), *quartiles, worth], 1, 2)
    names = "mean", "sd", "q1", "median", "q3", "effective"
    return {f"column_{name}": own for name, own in zip(names, found, strict=True)}


def _samples(partition: Partition, layout: _Layout, scale: float) -> list[Sample]:
    """The known values of each measurement: overall, and in each group."""
    group, weight = layout.group(partition), scale * layout.copies_and_weights(partition)[1]
    members = [group == g for g in range(layout.groups.size) if layout.groups.columns]
    found = []
    for name in layout.measured:
        values = partition.columns[name]
        known = ~np.isnan(values)
        found += [
            Sample(values[own], weight[own]) for own in (known, *(known & m for m in members))
        ]
    return found


def _squares(samples: list[Sample], means: Floats) -> Floats:
    return np.array([w @ (x - mean) ** 2 for (x, w), mean in zip(samples, means, strict=True)])


def _median_follow_up(rows: Rows, layout: _Layout) -> Floats:
    """By the reverse Kaplan-Meier curve, in which censoring is the event."""
    coarse = rows.distinct_times > _MOST_TIMES or (rows.cohort.entry and rows.n_rows > _MOST_TIMES)
    table = tally_spells(rows.partitions.then(_follow_up, layout, bool(coarse)), rows)
    groups = [table.group == g for g in range(layout.groups.size) if layout.groups.columns]
    return np.array([_median(table, own) for own in (slice(None), *groups)])


def _follow_up(partition: Partition, layout: _Layout, coarse: bool) -> Spells:
    spans = _spans(partition)
    if coarse:
        unit = 10 ** (np.floor(np.log10(np.maximum(spans, 1e-30))) - 3)
        spans = np.round(spans / unit) * unit
    return Spells(layout.group(partition), spans, partition.cause, partition.weight)


def _median(table: Tally, own: Any) -> float:
    time, place = np.unique(table.time[own], return_inverse=True)
    censored, leaving = (
        np.bincount(place, e) for e in (table.exits[own, 0], table.exits[own].sum(1))
    )
    followed = np.cumprod(1 - censored / np.cumsum(leaving[::-1])[::-1])
    reached, passed = time[followed <= 0.5 + 1e-9], time[followed < 0.5 - 1e-9]
    # Where the curve rests at a half, R's survfit takes the middle of that stretch.
    return float(np.mean([*reached[:1], *passed[:1]])) if reached.size else np.nan
