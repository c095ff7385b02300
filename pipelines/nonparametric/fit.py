"""The fit of Aalen-Johansen curves by group, with Gray's test."""

from collections.abc import Iterator, Sequence
from functools import cached_property, wraps
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.scans import sum_before
from riskset.kernels.sorting import search
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import Grouping, column_list
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import DataError, OptionError, warn
from riskset.pipelines.execution.memory import check_by_time
from riskset.pipelines.execution.progress import report
from riskset.pipelines.inference.intervals import (
    Request,
    band_critical,
    limits,
    normal_quantile,
    time_lost,
)
from riskset.pipelines.inference.support import (
    Doubts,
    Support,
    saved_supports,
    spans_of,
    supports_in,
)
from riskset.pipelines.inference.unit_choice import Unit
from riskset.pipelines.nonparametric.curves import Curves, area, covariance
from riskset.pipelines.nonparametric.entry import RowCovariance, carried, linked
from riskset.pipelines.nonparametric.gray import gray_test
from riskset.pipelines.nonparametric.spells import spells_of
from riskset.pipelines.nonparametric.tally import Tally, tally_spells
from riskset.pipelines.results.fit import Fit, checked_times, describe
from riskset.pipelines.results.supported import supported_cube
from riskset.pipelines.results.variables import labelled

# The one cause of a cohort in which everybody is censored.
_ANY_CAUSE = "any"
# The numbers that the curves and their variances take at one time, while they are made.
_COLUMNS_PER_STATUS = 20
_GROUPS_PER_PASS = 32


class AalenJohansenFit(Fit):
    """Aalen-Johansen curves. `predict` also gives `event_free`, `at_risk` and `events`.

    Its profiles name groups, and None stands for all of them.
    """

    model = "aalen_johansen"
    _title = "Aalen-Johansen curves"

    def summary(self, *, level: float = 0.95, times: Any = None) -> pd.DataFrame:
        """Events so far and the incidence with its interval, by group and cause.

        They are those at each of `times`, or else at the group's last follow-up.
        """
        critical, data = normal_quantile(level), self.dataset
        groups = np.arange(self._grouping.size, dtype=np.int32)
        asked = self._follow_up[:, None] if times is None else checked_times(times)
        read = asked if times is None else self._tied(asked)
        when = np.broadcast_to(read, (groups.size, asked.shape[-1]))
        last = self._last_jump(groups, when)
        cif, se = (_read(data[name].values, last) for name in ("curve_cif", "curve_cif_se"))
        cif, se = np.where((when <= self._follow_up[:, None])[:, None], [cif, se], np.nan)
        ends = dict(zip(("_lower", "_upper"), limits(cif, se, critical, "loglog"), strict=True))
        self._doubts(groups, when).apply(ends, quietly=True)
        lower, upper = ends.values()
        columns = {
            "group": data.stratum.values[:, None, None],
            "cause": data.cause.values[:, None],
            "time": np.broadcast_to(asked, when.shape)[:, None],
            "at_risk": _whole(self._at_risk(groups, when)[:, None]),
            "events": _whole(_read(self._events, last)),
        } | {"cif": cif, "se": se, "lower": lower, "upper": upper}
        flat = {name: np.broadcast_to(v, cif.shape).ravel() for name, v in columns.items()}
        return pd.DataFrame(flat).set_index(["group", "cause"])

    @wraps(Fit.predict)
    def predict(self, profiles: Any = None, times: Any = None, **options: Any) -> xr.Dataset:  # noqa: D102
        if profiles is None and self._columns:
            profiles = self._grouping.table
        return super().predict(profiles, times, **options)

    @property
    def _columns(self) -> list[str]:
        return self._grouping.columns

    @property
    def _uncertainties(self) -> tuple[str, ...]:
        return "influence", "none"

    def _risks(  # type: ignore[override]
        self, profiles: pd.DataFrame, times: Floats, request: Request
    ) -> xr.Dataset:
        start = float(request.start)
        if start and "counts_from" not in self.dataset.attrs:
            return self._from(start, request)._risks(profiles, times, request)
        groups, of_profile = np.unique(
            self._grouping.codes(profiles, len(profiles)), return_inverse=True
        )
        when = np.broadcast_to(times, (groups.size, times.size))
        last = self._last_jump(groups, when)
        observed = (times <= self._follow_up[groups, None]) | request.extrapolate
        value = self._curves("", last)
        found = {"": value}
        if request.uncertainty == "influence":
            se = found["_se"] = self._curves("_se", last)
            ends = limits(value, se, normal_quantile(request.level), request.transform)
            found["_lower"], found["_upper"] = ends
            if request.band is not None:
                covered = request.band & observed
                critical = [
                    band_critical(matrices * np.outer(used, used), request)
                    for matrices, used in zip(self._covariances(groups, last), covered, strict=True)
                ]
                band = limits(value, se, np.array(critical)[..., None], request.transform)
                found["_band_lower"], found["_band_upper"] = np.where(request.band, band, np.nan)
        values = {
            name + suffix: array[of_profile, place]
            for name, place in (("cif", slice(-1)), ("event_free", -1))
            for suffix, array in found.items()
        }
        if request.time_lost:
            lost = time_lost(*self._areas(groups, times, request), times - start, request)
            values |= {name: array[of_profile] for name, array in lost.items()}
        doubts = self._doubts(groups[of_profile], times, start)
        counts = {"at_risk": self._at_risk(groups, when), "events": _read(self._events, last)}
        since = _read(self._events, self._last_jump(groups, np.minimum(when, start or -1.0)))
        counts["events"] -= since
        at_risk = labelled({name: own[of_profile] for name, own in counts.items()})
        return supported_cube(values, doubts, observed[of_profile]).assign(at_risk)

    def _areas(self, groups: Integers, times: Floats, request: Request) -> tuple[Floats, Any]:
        """Under each incidence (group, cause, time), and their standard errors if wanted."""
        data = self.dataset
        time, cif, se = (data[name].values for name in ("jump_time", "curve_cif", "curve_cif_se"))
        stored = "curve_covariance" in data
        factors = data.curve_covariance.values if stored else np.zeros_like(cif)[:, None]
        found = np.empty((2, groups.size, len(cif), times.size))
        for g, k in np.ndindex(found.shape[1:3]):
            own = slice(*self._starts[groups[g] : groups[g] + 2])
            found[:, g, k] = area(
                time[own], cif[k, own], se[k, own] ** 2, factors[k, :, own], times
            )
        if request.uncertainty == "none":
            return found[0], None
        if not stored:
            from_rows = self._row_covariance()
            found[1] = np.stack([from_rows.of_areas(time)[groups] for time in times], axis=-1)
        return found[0], np.sqrt(found[1])

    def _from(self, start: float, request: Request) -> "AalenJohansenFit":
        """The curves without the events up to `start`, from the stored counts."""
        data = self.dataset
        weighted = "curve_covariance" not in data or data.curve_covariance.shape[1] > 1
        if weighted and request.uncertainty != "none":
            raise OptionError(
                "With sampling weights, curves from a later `start` have no intervals. Pass "
                '`uncertainty="none"`, or raise `entry` to that time and fit again.'
            )
        group = np.repeat(np.arange(self._grouping.size, dtype=np.int32), data.curve_jumps.values)
        time, at_risk = data.jump_time.values, data.curve_at_risk.values
        events = data.curve_events.values.T * (time > start)[:, None]
        following = np.append(np.where(np.diff(group), 0.0, at_risk[1:]), 0.0)
        # Entries count as negative censoring, which gives the same numbers at risk.
        exits = np.column_stack([at_risk - following - events.sum(axis=1), events])
        found = _stored(Curves(Tally(group, time, exits, None, None)))
        kept = {name: found[name] for name in found if "cif" in name or "event_free" in name}
        later = labelled(kept | {"curve_covariance": found["curve_covariance"]})
        later = data.drop_vars(list(later), errors="ignore").assign(later)
        return AalenJohansenFit(later.assign_attrs(counts_from=start))

    def _doubts(self, groups: Integers, times: Floats, start: float = 0.0) -> Doubts:
        supports = supports_in(self._state, self.dataset.sizes["cause"])
        doubts = Doubts(groups.size, len(supports), times.shape[-1])
        for k, support in enumerate(supports):
            doubts.add_spans(k, support, groups, times, start)
        return doubts

    def _covariances(self, groups: Integers, last: Integers) -> Iterator[Floats]:
        """For each group, the covariance (curve, time, time) between its jumps `last`."""
        if "curve_covariance" in self.dataset:
            factors = self.dataset.curve_covariance.values
            for own in last:
                value, se = (self._curves(suffix, own[None])[0] for suffix in ("", "_se"))
                yield np.array(list(map(covariance, value, se**2, factors[..., own] * (own >= 0))))
            return
        from_rows = self._row_covariance()
        for first in range(0, groups.size, _GROUPS_PER_PASS):
            cut = slice(first, first + _GROUPS_PER_PASS)
            yield from from_rows(groups[cut], last[cut])

    def _row_covariance(self) -> RowCovariance:
        if self.cohort is None:
            raise OptionError(
                "With both sampling weights and delayed entry, bands and the limits of time lost "
                "need the patient rows. Name groups as the profiles, and for a saved fit pass "
                "`cohort=` to `load_fit`."
            )
        ties = self._reading.get("tie_times", False)
        rows = select_rows(self.cohort, self._columns, start_stop=True, ties=ties)
        spells = spells_of(rows, self._grouping)[0]
        curves = Curves(tally_spells(spells, rows))
        same = np.array_equal(curves.table.time, self.dataset.jump_time.values)
        if not (same and np.allclose(curves.values[:-1], self.dataset.curve_cif.values)):
            raise DataError(
                "The cohort does not have the rows that these curves came from. Use the same "
                "extract and options, or fit again."
            )
        return RowCovariance(curves, spells)

    def _curves(self, suffix: str, last: Integers) -> Floats:
        """The incidences and event-free survival, or their "_se", as (group, curve, time)."""
        cif, free = (self.dataset[f"curve_{name}{suffix}"].values for name in ("cif", "event_free"))
        start = 0.0 if suffix else 1.0
        return np.concatenate([_read(cif, last), _read(free[None], last, start)], axis=1)

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping.from_json(self._state["by"])

    @cached_property
    def _events(self) -> Floats:
        """(cause, jump): the group's events so far."""
        group = np.repeat(np.arange(self._grouping.size, dtype=np.int32), self.dataset.curve_jumps)
        events = np.ascontiguousarray(self.dataset.curve_events.values.T)
        return (events + sum_before(group, events, np.zeros(events.shape[1]))).T

    @cached_property
    def _starts(self) -> Integers:
        return np.append(0, np.cumsum(self.dataset.curve_jumps.values))

    @property
    def _follow_up(self) -> Floats:
        return self.dataset.follow_up.values[0]

    def _search(self, groups: Integers, when: Floats, right: bool) -> Integers:
        each, jumps = np.repeat(groups, when.shape[1]), self.dataset.jump_time.values
        return search(self._starts, jumps, each, when.flatten(), right).reshape(when.shape)

    def _last_jump(self, groups: Integers, when: Floats) -> Integers:
        """Each group's last jump at or before each of `when` (group, time), or -1."""
        after = self._search(groups, when, right=True)
        return np.where(after > self._starts[groups, None], after - 1, -1)

    def _at_risk(self, groups: Integers, when: Floats) -> Floats:
        following = self._search(groups, when, right=False)
        following[following == self._starts[groups + 1, None]] = -1
        return _read(self.dataset.curve_at_risk.values[None], following)[:, 0]

    def _headline(self) -> list[str]:
        data, lines = self.dataset, super()._headline()
        for k, cause in enumerate(data.cause.values if "gray_p" in data else ()):
            statistic, df, p = (data[f"gray_{name}"].values[k] for name in ("statistic", "df", "p"))
            if np.isfinite(statistic):
                lines.append(
                    f"Cause {cause}: Gray's test {statistic:.2f} on {df:.0f} df, p = {p:.3g}"
                )
        return lines


def estimate_curves(cohort: Cohort, by: str | Sequence[str] | None) -> AalenJohansenFit:
    """The work of `riskset.aalen_johansen`."""
    columns = column_list("by", by)
    rows = select_rows(cohort, columns, start_stop=True)
    grouping = Grouping.fit(columns, rows)
    cells = rows.cells(grouping.size, rows.n_records)
    check_by_time(cells, _COLUMNS_PER_STATUS * (len(rows.causes) + 1), "The curves")
    report("Counting")
    spells, notes = spells_of(rows, grouping)
    curves, support = Curves(tally_spells(spells, rows)), Support()
    if curves.table.entries is not None:
        curves.carried = carried(curves, spells, rows.frequency)
        if rows.start_stop:
            curves.linked = linked(curves, spells, rows.frequency)
        spans, warned = curves.table.turnover(rows.frequency).review()
        support, notes = support.with_spans(spans), notes + warned
    values, supports = _stored(curves), _with_eventless(support, curves)
    if rows.causes and any("no events" in each.spans for each in supports):
        notes.append(warn("Some group has no event of some cause, so that curve has no limits."))
    if not rows.causes:
        notes.append(warn(f"Everybody is censored, so the incidence of {_ANY_CAUSE!r} cause is 0."))
    elif columns:
        test, reasons = gray_test(curves, grouping.size)
        values, notes = values | test, notes + reasons
    labels = np.array(grouping.labels, object)
    dataset = labelled(
        values,
        cause=rows.causes or [_ANY_CAUSE],
        stratum=labels,
        jump_time=("jump", curves.table.time),
        jump_stratum=("jump", labels[curves.table.group]),
    )
    dataset.attrs["independent_unit"] = Unit().name(rows, None)
    state = {"by": grouping.to_json(), **saved_supports(supports)}
    dataset = describe(dataset, AalenJohansenFit.model, rows, notes=notes, **state)
    return AalenJohansenFit(dataset, cohort)


def _stored(curves: Curves) -> dict[str, Any]:
    table = curves.table
    variances, factors = zip(*map(curves.spread, range(len(curves.values))), strict=True)
    se, jumps = np.sqrt(variances), np.bincount(table.group)
    values = {
        "curve_cif": curves.values[:-1],
        "curve_cif_se": se[:-1],
        "curve_event_free": curves.values[-1],
        "curve_event_free_se": se[-1],
        "curve_at_risk": curves.at_risk,
        "curve_events": table.exits[:, 1:].T,
        "curve_censored": table.exits[:, 0],
        "curve_jumps": jumps,
        "follow_up": np.tile(table.time[np.cumsum(jumps) - 1], (len(se) - 1, 1)),
    }
    if table.sampling is None or table.entries is None:
        values["curve_covariance"] = np.array(factors)
    return values


def _with_eventless(support: Support, curves: Curves) -> list[Support]:
    """Each cause's support, with the groups that have none of its events."""
    table = curves.table
    eventless = (np.bincount(table.group, own) == 0 for own in table.exits[:, 1:].T)
    return [support.with_spans({"no events": spans_of(np.flatnonzero(e))}) for e in eventless]


def _read(curves: Floats, jump: Integers, start: float = 0.0) -> Floats:
    """`curves` (curve, jump) at `jump` (group, time), as (group, curve, time); `start` at -1."""
    return np.where(jump >= 0, curves[:, jump], start).swapaxes(0, 1)


def _whole(weights: Floats) -> Any:
    """`weights` as integers if they are counts, so that they print in full."""
    return weights.astype(np.int64) if (weights % 1 == 0).all() else weights
