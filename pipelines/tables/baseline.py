"""The baseline table, from the dataset of `describe`."""

import json
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.display import numbers
from riskset.pipelines.display.words import TimeUnit, Words, natural_order
from riskset.pipelines.inference import differences
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.table import Row, Table


def baseline_table(
    data: xr.Dataset, words: Words, unit: TimeUnit, control: Control, means: bool = False
) -> Table:
    """Characteristics, events and follow-up. Under `control`, all comes from released counts."""
    return _Baseline(data, words, control).table(unit, means)


class _Baseline:
    def __init__(self, data: xr.Dataset, words: Words, control: Control) -> None:
        self.words, self.control = words, control
        self.absent = numbers.WITHHELD if control else numbers.ABSENT
        state = json.loads(data.attrs["state"])
        self.levels, self.by = state["levels"], Grouping.from_json(state["by"])
        self.sampled = json.loads(data.attrs["reading"])["sampled"]
        ranks = [np.argsort(natural_order(own)) for own in self.by.levels]
        keys = [own[codes] for own, codes in zip(ranks, self.by.members.T, strict=True)]
        order = np.lexsort(keys[::-1]) if keys else np.empty(0, int)
        self.groups = order[~np.isnan(control.parts(data.patients.values[1 + order]))]
        self.short = self.groups.size < order.size
        if self.short:
            control.say("Small groups of the baseline table, with their names.")
        self.data = words.in_order(data).isel(group=[0, *(1 + self.groups)])
        self.size = self._released(self.data.patients.values[:, None])[:, 0]

    def table(self, unit: TimeUnit, means: bool) -> Table:
        compared = self.groups.size > 1
        names = [
            ", ".join(
                self.words.level(name, levels[j])
                for name, levels, j in zip(self.by.columns, self.by.levels, own, strict=True)
            )
            for own in self.by.members[self.groups]
        ]
        counted = [numbers.count(size, self.absent) for size in self.size]
        sizes = (f"N = {n}".replace("= ≥", "≥ ") for n in _marked(counted, self.size, self.short))
        head = ["Characteristic", *map("{}\n{}".format, ["Overall", *names], sizes)]
        rows = [row for name in self.levels for row in self._column(name, means)]
        rows = [row._replace(cells=row.cells[: len(head) + compared]) for row in rows]
        by = ", ".join(map(self.words.column, self.by.columns))
        spans = ["", "", *[by] * len(names), *[""] * compared] if names else []
        centre = "mean (SD)" if means else "median (quartiles)"
        notes = [f"Values are {centre}, or n (% of those with a value)."]
        if compared:
            pairs = ", the largest between any two groups" * (self.groups.size > 2)
            notes.append(f"SMD is the absolute standardised mean difference{pairs}.")
        notes.append("Median follow-up is by the reverse Kaplan-Meier method.")
        notes += ["Counts are of patients, and all other figures are weighted."] * self.sampled
        if self.control:
            notes.append(
                f"{self.control.note} Totals, percentages and rates come from the rounded counts, "
                "and a total marked ≥ leaves out what is withheld."
            )
        if self.short and self.groups.size:
            notes.append(
                "Some groups are withheld. The overall percentages and rates are of those that are "
                "shown, and the overall quartiles and median follow-up are of everyone."
            )
        rows += self._outcomes(unit)
        return Table("Baseline characteristics", head + ["SMD"] * compared, rows, notes, spans)

    def _released(self, counts: Floats) -> Floats:
        """(group, class): each group's classes, and for everyone the sum of what is released."""
        found = np.array([self.control.parts(own) for own in counts]).reshape(counts.shape)
        if self.control and self.by.columns:
            found[0] = np.where(np.isnan(found[1:]).all(axis=0), np.nan, np.nansum(found[1:], 0))
        return found

    def _weights(self, weight: Floats, counts: Floats, released: Floats) -> Floats:
        """`weight` as it would be if the released counts were the true ones."""
        return released * np.divide(weight, counts, out=np.ones_like(weight), where=counts > 0)

    def _shares(self, released: Floats, weight: Floats, whole: Floats) -> list[str]:
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = 100 * weight / whole
        cells = [
            self.absent
            if np.isnan(n)
            else numbers.count(n) + f" ({share:.1f})" * np.isfinite(share).item()
            for n, share in zip(released, shares, strict=True)
        ]
        return _marked(cells, released, self.short)

    def _column(self, name: str, means: bool) -> Iterator[Row]:
        data, label = self.data.sel(column=name), self.words.column(name)
        missing = data.column_missing.values
        if self.levels[name] is None:
            known = data.patients.values - missing
            released = self._released(np.column_stack([missing, known]))[:, 0]
            yield Row([label, *self._measurement(data, known, means)], heading=True)
        else:
            first = sum(len(self.levels[own] or ()) for own in takewhile(name.__ne__, self.levels))
            own = data.isel(level=slice(first, first + len(self.levels[name])))
            found = self._released(
                np.column_stack([missing, own.level_patients])[:, int(not missing[0]) :]
            )
            released = found[:, 0] if missing[0] else missing
            yield from self._categories(name, own, found[:, int(bool(missing[0])) :], released)
        if missing[0]:
            cells = [numbers.count(n, self.absent) for n in released]
            yield Row(["Missing", *_marked(cells, released, self.short)], 1)
            if np.isnan(released).any():
                self.control.say(f"Counts of missing values of {label}.")

    def _measurement(self, data: xr.Dataset, known: Floats, means: bool) -> list[str]:
        quartiles = np.column_stack([data.column_median, data.column_q1, data.column_q3])
        spreads = np.ptp(quartiles, axis=1)
        spread = spreads[0] or np.fmax.reduce(np.abs(quartiles), axis=None)
        # Enough patients must lie beyond each quartile. A mean would follow one extreme value.
        worth = np.nan_to_num(data.column_effective.values)
        shown = self.control.enough(worth.round() / 4) & (known > 0)
        spreads = np.where((spreads > 0) & shown, spreads, spread)
        quartiles = np.array(list(map(self.control.coarse, quartiles, spreads)))
        if means:
            digits = numbers.decimals_for(float(data.column_sd[0]), 2) or 1
            pairs = zip(data.column_mean.values, data.column_sd.values, strict=True)
            cells = [f"{numbers.fixed(m, digits)} ({numbers.fixed(s, digits)})" for m, s in pairs]
        else:
            most, own = numbers.decimals_for(spreads.min()), quartiles[shown]
            digits = next((d for d in range(most) if np.allclose(own.round(d), own)), most)
            cells = [numbers.interval(own, digits) for own in quartiles]
        if self.control and not shown.all():
            self.control.say(
                f"Quartiles of {self.words.column(data.column.item())} in small groups."
            )
        whole = shown.all() and self.groups.size == self.by.size
        gap = numbers.fixed(float(data.standardized_difference), 2) if whole else self.absent
        return [*(text if ok else self.absent for text, ok in zip(cells, shown, strict=True)), gap]

    def _categories(
        self, name: str, data: xr.Dataset, released: Floats, missing: Floats
    ) -> Iterator[Row]:
        counts, levels, label = (
            data.level_patients.values,
            self.levels[name],
            self.words.column(name),
        )
        weight = self._weights(data.level_weight.values, counts, released)
        hidden, whole = np.asarray(np.isnan(released).any(axis=1)), np.nansum(weight, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            rest = np.maximum((self.size - np.nan_to_num(missing)) / np.nansum(released, axis=1), 1)
        whole = np.where(
            hidden | hidden[1:].any() * (np.arange(whole.size) == 0), whole * rest, whole
        )
        gap = self.absent if hidden.any() else numbers.fixed(differences.of_levels(weight[1:]), 2)
        cells = [self._shares(n, w, whole) for n, w in zip(released.T, weight.T, strict=True)]
        named = self.control.enough(counts[0])
        if hidden.any():
            self.control.say(
                f"Counts of {label}{', and the names of its rare levels' * (not named.all())}."
            )
        if levels == [0, 1] and all(self.words.level(name, v) == str(v) for v in levels):
            yield Row([label, *cells[1], gap], heading=True)
            return
        yield Row([label, *[""] * len(whole), gap], heading=True)
        for j in natural_order(levels):
            if named[j]:
                yield Row([self.words.level(name, levels[j]), *cells[j]], 1)
        if not named.all():
            yield Row(["Other levels", *[self.absent] * len(whole)], 1)

    def _outcomes(self, unit: TimeUnit) -> list[Row]:
        data, control = self.data, self.control
        events, size = data.event_patients.values, data.patients.values
        released = self._released(np.column_stack([size - events.sum(axis=1), events]))[:, 1:]
        weight = self._weights(data.event_weight.values, events, released)
        time, median = data.person_time.values / unit.per, data.median_follow_up.values / unit.per
        if partly := self.short and self.groups.size > 0:  # As the events are.
            time[0] = time[1:].sum()
        time = np.array([control.coarse(own, own / 5) for own in time])
        median = control.coarse(median, np.fmax.reduce(median) / 2)
        counted = np.where(control.enough(size), 1, np.nan)
        inside, named = (
            f" ({unit.name})" * bool(unit.name),
            np.flatnonzero(control.enough(events[0])),
        )
        if np.isnan(released).any():
            control.say(
                "Small counts of events in the baseline table, and the names of rare causes."
            )
        digits = numbers.decimals_for(np.fmax.reduce(median))
        medians = ["Not reached" if np.isnan(own) else numbers.fixed(own, digits) for own in median]
        medians = np.where(control.enough(size / 4), medians, self.absent).tolist()
        rows = [
            Row(["Follow-up"], heading=True),
            Row([f"Median{inside}", *medians], 1),
            Row(
                [
                    f"Person-time{inside}",
                    *_marked(self._figures(time * counted, time[0]), time, partly),
                ],
                1,
            ),
        ]
        causes = [self.words.cause(cause) for cause in data.cause.values.tolist()]
        whole = self._weights(data.group_weight.values, size, self.size)
        rows += [Row(["Events"], heading=True)] * bool(named.size)
        rows += [
            Row([causes[k], *self._shares(released[:, k], weight[:, k], whole)], 1) for k in named
        ]
        per = f"person-{unit.name}" if unit.name else "units of person-time"
        rows += [Row([f"Rate per 1,000 {per}"], heading=True)] * bool(named.size)
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = 1000 * weight.T / time
        for k in named:
            cells = self._figures(rates[k], np.fmax.reduce(rates[k]))
            rows.append(Row([causes[k], *_marked(cells, released[:, k])], 1))
        return rows

    def _figures(self, values: Any, size: float) -> list[str]:
        """With the decimals that show three digits of `size`."""
        digits = numbers.decimals_for(size, 3)
        return [self.absent if np.isnan(own) else numbers.fixed(own, digits) for own in values]


def _marked(cells: list[str], released: Floats, short: bool = False) -> list[str]:
    """The first cell is a total, which must say if it lacks a count, or is `short` of a group."""
    partial = (short or np.isnan(released[1:]).any()) and not np.isnan(released[0])
    return ["≥" * bool(partial) + cells[0], *cells[1:]]
