"""One analysis's part of a report that may leave a secure environment.

Nothing is shown by default. Each kind of result is checked against the patients behind it, and its
figure is drawn from the numbers that pass.
"""

import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.flows.report import figures
from riskset.flows.report.sections import MOST_PROFILES, Chapter
from riskset.kernels.jit import Flags
from riskset.pipelines.design.expressions import called, columns_in, operands
from riskset.pipelines.display.coefficients import draw_forest
from riskset.pipelines.display.terms import encoders_in
from riskset.pipelines.inference.level_counts import LevelCounts
from riskset.pipelines.results import tabulating
from riskset.pipelines.results.access import profile_columns
from riskset.pipelines.results.counting import counts_under, is_pooled_over_levels
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.tables import horizons
from riskset.pipelines.tables.baseline import baseline_table
from riskset.pipelines.tables.coarse_curves import coarse_curves, steps_table
from riskset.pipelines.tables.control import Control

_MOST_DRAWN = 60
_MOST_GROUPS = 16


class ReleasedChapter(Chapter):
    """A `Chapter` under disclosure control. `control.withheld` lists what it leaves out."""

    public = True

    def __init__(self, *arguments: Any, control: Control) -> None:
        self.control = Control(control.least, control.step)
        super().__init__(*arguments)
        if self.warnings or self.notes:
            self.control.say(
                "Its warnings and notes, which can hold counts. Read them in the run's own report."
            )
        self.warnings, self.notes = [], []
        self.methods *= bool(self.parts)

    def _fill(self, fit: Any) -> None:
        data, control, unit = fit.dataset, self.control, self.words.time()
        reading = json.loads(data.attrs.get("reading", "{}"))
        counts = counts_under(control, fit)
        if counts is None and is_pooled_over_levels(fit):
            control.say("All of it: its imputed values cannot be told from recorded ones.")
        elif "rows" not in reading or (
            counts is None and not (self.traits.describes or self.traits.observed_curves)
        ):
            control.say(
                "All of it: its run did not count who stands behind it. Run again with --force."
            )
        elif not control.enough(data.status_count.sum()):
            control.say("All of it: it has too few patients.")
        elif (
            self.traits.describes
            and (
                control.enough(data.patients) & ~control.enough(data.effective_patients.round())
            ).any()
        ):
            control.say("All of it: a few patients have most of a group's weight.")
        elif self.traits.describes:
            self._add("table", partial(baseline_table, data, self.words, unit, control))
        elif self.traits.observed_curves and reading["sampled"]:
            control.say("All of it: sampling weights hide how many patients make each step.")
        elif self.traits.observed_curves:
            self._of_observed(fit)
        elif counts is None or not counts.distinct:
            control.say("All of it: one patient can have many of its events.")
        elif self.traits.effects:
            control.say("The diagnostics of its weights.")
            if (own := self._supported(self.words.onto(data), counts)) is not None:
                self._add("table", partial(tabulating.effect_table, fit, own, unit))
        elif self.traits.scores:
            control.say("Its scores by subgroup, threshold and risk group, and their plots.")
            if (
                own := self._supported(
                    data[["time"]].assign_coords(cause=[fit._state["cause"]]), counts
                )
            ) is not None:
                self._add(
                    "table",
                    partial(
                        tabulating.score_table,
                        fit,
                        self.words,
                        unit,
                        None,
                        own.withheld[0].drop_vars("cause"),
                    ),
                )
        elif "coef" in data:
            self._of_regression(fit, counts)
        else:
            control.say("All of it: there is no rule for releasing this model.")

    def _of_observed(self, fit: Fit) -> None:
        control, times = self.control, self.settings.get("times") or []
        cube = coarse_curves(fit, times, control)
        if cube is None:
            control.say("All of it: no group has enough events.")
            return
        cube, unit = self.words.in_order(self.words.onto(cube)), self.words.time()
        if times:
            self._add(
                "table",
                partial(self._risks, cube.sel(time=np.unique(times)), "Cumulative incidence"),
            )
        self._add("table of steps", partial(steps_table, cube, unit, control))
        # Between its released points, a curve stays where it was.
        names = ["cif", "cif_lower", "cif_upper"]
        held = {name: _carried(cube[name]).where(cube.followed) for name in names}
        drawn = cube.assign(held).drop_vars(["events", "withheld"])
        for cause in cube.cause.values if cube.sizes["profile"] <= _MOST_GROUPS else ():
            self._draw(
                drawn,
                "cif",
                cause=cause,
                percent=True,
                steps=True,
                test="gray_p" in cube,
                ticks=cube.attrs["ticks"],
            )

    def _risks(self, cube: xr.Dataset, title: str) -> Any:
        table = horizons.risks_table(cube, f"{title} (%)", self.words.time())
        return replace(table, notes=[*table.notes, self.control.note])

    def _of_regression(self, fit: Any, counts: LevelCounts) -> None:
        control, data = self.control, fit.dataset
        events = [counts.total[counts.column(cause)] for cause in data.cause.values]
        if not control.enough(events).any():
            control.say("All of it: it has too few events.")
            return
        control.say("Its baseline, knots, intercept and diagnostics.")
        ratios = tabulating.ratio_table(fit, self.words, tabulating.Asked(), control)
        self._add("table", lambda: ratios.table)
        if 0 < len(ratios.drawn) <= _MOST_DRAWN:
            frame = pd.DataFrame(ratios.drawn).rename(
                columns=dict(enumerate(["cause", "heading", "term", "ratio", "lower", "upper"]))
            )
            frame = frame.assign(cause=frame.cause.map(self.words.of_cause))
            frame = frame.iloc[np.argsort(pd.factorize(frame.cause)[0], kind="stable")]
            title = frame.cause.iloc[0] * (frame.cause.nunique() == 1)
            frame = frame.set_index(["cause", "heading", "term"]).rename(
                columns={"ratio": fit._ratio}
            )
            draw = partial(draw_forest, frame, fit._ratio, "95% interval", title)
            self._add("forest plot", partial(figures.picture, draw, "Ratios by term"))
        if "cif" in self.group:
            self._of_profiles(fit, counts)
        if "standardized" in self.node.children:
            self._of_settings(fit, counts)

    def _of_profiles(self, fit: Fit, counts: LevelCounts) -> None:
        cube, columns = self._cube(fit), profile_columns(fit)
        listed = isinstance(self.settings.get("profiles"), list | dict | None)
        plain = fit.dataset.sizes.get("stratum", 1) == 1 and "start" not in cube.attrs
        if not (
            listed
            and plain
            and cube.sizes["profile"] <= MOST_PROFILES
            and set(columns) <= set(cube.coords)
        ):
            self.control.say(
                "Its predictions. Only those of a few profiles that the config lists are "
                "released, from time 0 and without strata or codes."
            )
            return
        cube = cube.drop_vars(
            [n for n in cube.coords if n not in (*columns, "profile", "cause", "time")]
        )
        values = {name: cube[name].values for name in columns}
        own = self._supported(cube, counts, ("profile", values))
        if own is not None:
            self._add(
                "table of predictions", partial(self._risks, own, "Predicted cumulative incidence")
            )

    def _of_settings(self, fit: Fit, counts: LevelCounts) -> None:
        averages, asked = self._averages(), self.settings["standardize"]
        by = asked.get("by")
        # A column that a term coarsens has values of its own, which no count vouches for.
        own_levels = by is None or _is_counted_by_value(
            by, self.group, counts, averages.setting.size
        )
        listed = asked.get("values") and any(by in e.columns for e in encoders_in(self.group))
        if asked.get("filters") or not (own_levels or listed):
            self.control.say(
                "Its standardised risks, which are of a subgroup, of strata or at patients' own "
                "values."
            )
            return
        own = self._supported(
            averages, counts, ("setting", {by: averages.setting.values} if by else {})
        )
        if own is not None and own.setting[0] != averages.setting[0]:
            self.control.say("Contrasts with a rare level.")
            own = own[
                [name for name in own.data_vars if str(name).startswith(("average", "withheld"))]
            ]
        if own is not None:
            self._add(
                "table of standardised risks",
                partial(horizons.averages_table, own, "Standardised risks", self.words.time()),
            )

    def _supported(
        self,
        data: xr.Dataset,
        counts: LevelCounts,
        series: tuple[str, dict[str, Any]] | None = None,
    ) -> xr.Dataset | None:
        """`data` without rare causes and `series`, and with its thin horizons marked `withheld`."""
        control, times = self.control, data.time.values
        data = data.isel(
            cause=control.enough([counts.total[counts.column(c)] for c in data.cause.values])
        )
        events = counts.by_time.cumsum(axis=1)[:, :-1]
        followed = control.enough(counts.followed).all(axis=0)
        place = np.abs(counts.times[:, None] - times).argmin(axis=0)
        columns = [counts.column(cause) for cause in data.cause.values]
        kept = [
            followed & np.all([control.steps(own[:, k]) for own in events], axis=0) for k in columns
        ]
        passed = xr.DataArray(
            np.reshape(kept, (len(columns), -1))[:, place]
            if columns
            else np.zeros((0, times.size), bool),
            dims=("cause", "time"),
        )
        if series:
            cells = _behind(counts, self.group, series[1], data.sizes[series[0]])
            known: Flags = control.enough(cells[:, 0])
            if not known.all():
                control.say("Risks for a rare level, with its name.")
            passed = passed & xr.DataArray(
                control.enough(cells[known][:, columns]), dims=(series[0], "cause")
            )
            data = data.isel({series[0]: known})
        if not passed.all():
            control.say(
                "Results at horizons, or for levels, that have too few events or patients left."
            )
        if not passed.any() or not control.enough(counts.by_time[..., 0].sum(axis=1)).all():
            return None
        return data.assign(withheld=~passed)


def _is_counted_by_value(column: str, group: xr.Dataset, counts: LevelCounts, values: int) -> bool:
    """Whether some factor is just `column`, with a count for each of its `values`."""
    names = {
        name
        for encoder in encoders_in(group)
        for name, node in encoder.formula.factors.items()
        if getattr(operands(node)[0] if called(node) == "C" else node, "id", None) == column
    }
    return any(
        own.name in names and (own.is_factor or (own.size > 1 and values == 2))
        for cells in counts.cells.values()
        for own in cells.classes
    )


def _behind(counts: LevelCounts, group: xr.Dataset, values: dict[str, Any], n: int) -> Any:
    """(series, count): those of the thinnest cell that each series with these `values` is in."""
    least = np.tile(counts.total, (n, 1))
    for encoder in encoders_in(group):
        for factors in encoder.formula.terms:
            used = {c for name in factors for c in columns_in(encoder.formula.factors[name])}
            if (cells := counts.cells.get(":".join(factors))) is None:
                least *= used.isdisjoint(values)
            elif not used.isdisjoint(values):
                least = np.minimum(least, cells.behind(encoder, values, n))
                least = np.minimum(least, counts.telling(":".join(factors)))
    return least


def _carried(values: xr.DataArray) -> xr.DataArray:
    return values.copy(data=np.fmax.accumulate(values.fillna(0).values, axis=-1))
