"""What a population-time plot shows, in a summary whose size does not grow with the cohort."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.kernels.hashing import mixed, streams, uniforms
from riskset.kernels.jit import Floats, Keys
from riskset.pipelines.case_base import series
from riskset.pipelines.case_base.clock import Clock, Exposure, exposures
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import Grouping, column_list
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.errors import OptionError, check_count
from riskset.pipelines.results.variables import labelled

_GRID = 1001
_MOST_GROUPS = 24


class _Panels(NamedTuple):
    """Each combination of the fixed columns, before and after each of the `exposures` starts."""

    fixed: Grouping
    exposures: dict[str, str]

    @property
    def labels(self) -> list[str]:
        labels = self.fixed.labels if self.fixed.columns or not self.exposures else [""]
        for name in self.exposures:
            labels = [f"{label}, {name}={on}".lstrip(", ") for label in labels for on in (0, 1)]
        return labels

    def at(self, partition: Partition, time: Floats) -> Any:
        """Each row's group at its `time`."""
        codes = self.fixed.codes(partition.columns, time.size)
        for start in self.exposures.values():
            codes = 2 * codes + (np.asarray(partition.columns[start]) < time)
        return codes


def population_time(
    cohort: Cohort,
    *,
    by: Any = None,
    exposure: Exposure = None,
    ratio: float = 100,
    points: int = 2000,
    seed: int = 0,
    columns: Any = (),
) -> xr.Dataset:
    """The number at risk in each group, and up to `points` moments of each series.

    `by` names columns or exposures. Rows that lack one of `columns` are left out, as in a fit.
    """
    series.check_sampling(ratio, seed)
    check_count("points", points, 1)
    names, clock = column_list("by", by), Clock.of(cohort, [], exposures(exposure))
    if clock.running & set(names):
        raise OptionError("`by` must name covariates or exposures, not a column of times.")
    rows = series.select_timed(cohort, [*columns, *names], clock)
    fixed = Grouping.fit([name for name in names if name not in clock.starts], rows, check=False)
    groups = _Panels(fixed, {name: clock.starts[name] for name in names if name in clock.starts})
    if len(groups.labels) > _MOST_GROUPS:
        raise OptionError(
            f"`by` makes {len(groups.labels):,} groups, and {_MOST_GROUPS} is the most."
        )
    size = series.base_size(rows, ratio)
    moments = series.draw_moments(rows, clock, min(points, size), seed)
    grid = np.linspace(moments.extent.first, moments.extent.last, _GRID)
    at_risk, person_time = rows.sum(_at_risk, groups, grid, rows.frequency)
    draws, causes = streams(seed, "population-time", 2), len(rows.causes)
    counts: Floats = np.zeros((causes + 1, len(groups.labels)))
    kept: Floats = np.zeros((0, 5))
    for own, sample in moments.rows.collect(_points, groups, causes, points, draws, rows.frequency):
        counts, kept = counts + own, _first(np.vstack([kept, sample]), points)
    counts[0] = size * person_time / person_time.sum()
    which, _, time, group, height = kept.T
    for g, curve in enumerate(at_risk):
        height[group == g] *= np.interp(time[group == g], grid, curve)
    values = {
        "population": at_risk,
        "person_time": person_time,
        "series_size": counts,
        "point_series": which.astype(int),
        "point_group": group.astype(int),
        "point_time": time,
        "point_height": height,
    }
    labels = ["base", *map(str, rows.causes)]
    return labelled(values, group=groups.labels, time=grid, series=labels)


def _at_risk(
    partition: Partition, groups: _Panels, grid: Floats, frequency: bool
) -> tuple[Floats, Floats]:
    entry, size = series.entry_times(partition), len(groups.labels)
    weight = partition.weight if frequency and partition.weight is not None else np.ones(entry.size)
    starts = [
        np.fmin(partition.columns[start], partition.time) for start in groups.exposures.values()
    ]
    cuts = [entry, *(np.sort(np.maximum(starts, entry), axis=0) if starts else ()), partition.time]
    changes, person_time = np.zeros(size * (grid.size + 1)), np.zeros(size)
    # The first point stands for just after it, when those who start there are at risk.
    probes = np.append(np.nextafter(grid[0], np.inf), grid[1:])
    for enters, leaves in pairwise(cuts):
        group = groups.at(partition, leaves)
        person_time += np.bincount(group, weight * (leaves - enters), size)
        for ends, sign in ((enters, 1), (leaves, -1)):
            cell = group * (grid.size + 1) + np.searchsorted(probes, ends, side="right")
            changes += sign * np.bincount(cell, weight, changes.size)
    return changes.reshape(size, -1).cumsum(axis=1)[:, :-1], person_time


def _points(
    partition: Partition, groups: _Panels, causes: int, most: int, draws: Keys, frequency: bool
) -> tuple[Floats, Floats]:
    """The size of each series by group, and rows of series, priority, time, group and height."""
    group, size = groups.at(partition, partition.time), len(groups.labels)
    weight = partition.weight if frequency and partition.weight is not None else np.ones(group.size)
    counts = np.bincount(partition.cause.astype(int) * size + group, weight, (causes + 1) * size)
    priority, height = uniforms(mixed(series.moment_keys(partition) ^ partition.subject), draws).T
    table = np.column_stack(
        [partition.cause, -np.log(priority) / weight, partition.time, group, height]
    )
    return counts.reshape(-1, size).astype(float), _first(table, most)


def _first(table: Floats, most: int) -> Floats:
    """The `most` rows of each series that have the lowest priority numbers."""
    table = table[np.lexsort((table[:, 1], table[:, 0]))]
    return table[np.arange(len(table)) - np.searchsorted(table[:, 0], table[:, 0]) < most]
