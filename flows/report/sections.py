"""One analysis's part of the report. A piece that fails leaves a line in its place."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from riskset.flows.config.load import EVERY_PATIENT
from riskset.flows.report import figures, overview
from riskset.flows.report.methods import methods
from riskset.pipelines.display.cubes import MOST_CURVES, mean_over
from riskset.pipelines.display.history import followed
from riskset.pipelines.display.numbers import p_value
from riskset.pipelines.display.terms import term_names
from riskset.pipelines.display.words import Words
from riskset.pipelines.models import specification_of
from riskset.pipelines.models.stored import rebuild
from riskset.pipelines.results.access import profile_columns, view_of
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.store.groups import safe_name
from riskset.pipelines.tables import horizons
from riskset.pipelines.tables.table import Table

MOST_PROFILES = 16
_MOST_CAUSES = 4


class Chapter:
    """What the template shows of the analysis `name`, which was run with `settings`."""

    public = False

    def __init__(self, name: str, node: xr.DataTree, settings: dict[str, Any], cited: list[str]):
        self.name, self.node, self.settings = name, node, settings
        self.group, self.traits = node.to_dataset(), specification_of(node.attrs["model"]).traits
        self.words = Words.of(self.group)
        self.title = name[0].upper() + name[1:].replace("_", " ")
        self.notes: list[str] = json.loads(node.attrs.get("remarks", "[]"))
        self.warnings = [
            text for text in json.loads(node.attrs["warnings"]) if text not in self.notes
        ]
        self.parts: list[Table | figures.Picture] = []
        self.changes: list[Table] = []
        self.failures: list[str] = []
        self.methods = ""
        with self._guard("results"):
            self._fill(rebuild(self.group))
        with self._guard("methods"):
            self.methods = methods(settings, self.group, cited, public=self.public)

    def add_history(self, past: xr.Dataset | None, moved: dict[str, Any] | None) -> None:
        """Say what `moved`, and plot this analysis's part of `past` if it has several runs."""
        with self._guard("changes"):
            private = self.settings.get("profiles") == EVERY_PATIENT
            self.changes = overview.changes(moved, self.group, private) if moved else []
        if past is not None:
            own = past.sel(analysis=self.name)
            own = own.isel(run=own.n_rows.notnull().values)
            for name in figures.leading(followed(own)) if own.sizes["run"] > 1 else ():
                self._draw(own, "history", measure=name)

    def _fill(self, fit: Fit) -> None:
        observed = self.traits.observed_curves
        times = {"times": self.settings["times"]} if observed and "times" in self.settings else {}
        self._add("table", partial(fit.table, **times))
        if "proportionality_p" in fit.dataset:
            self._add("test of constant effects", partial(self._constancy, fit.dataset))
        for kind, options in figures.planned(view_of(fit), self.settings.get("times")):
            self._draw(fit, kind, **options)
        if "cif" in self.group:
            with self._guard("predictions"):
                self._of_cube(fit)
        if "standardized" in self.node.children:
            with self._guard("standardised risks"):
                self._of_averages(self._averages())

    def _constancy(self, data: xr.Dataset) -> Table:
        columns = {name: data[f"proportionality_{name}"].to_series() for name in ("statistic", "p")}
        frame = (
            columns["statistic"].to_frame("largest score").assign(p=columns["p"]).dropna(how="all")
        )
        frame = frame.sort_values("p").assign(p=lambda own: own.p.map(p_value))
        frame = frame.rename(index=term_names(data, self.words), level="term")
        return horizons.frame_table(
            "Test of constant effects", frame.rename(index=self.words.cause, level="cause")
        )

    def _cube(self, fit: Fit) -> xr.Dataset:
        """The stored predictions, whose only coordinates are the profiles' own columns."""
        group = self.group.drop_vars(
            [n for n in self.group.data_vars if "profile" not in self.group[n].dims]
        )
        stored = [str(name) for name, own in group.coords.items() if own.dims == ("profile",)]
        own = {safe_name(name).rstrip("_"): name for name in profile_columns(fit)}
        names = {name: own.get(name.rstrip("_"), name) for name in stored if name != "profile"}
        taken = {*map(str, group.variables), *group.dims}
        return self.words.onto(
            group.rename({old: new for old, new in names.items() if new not in taken})
        )

    def _of_cube(self, fit: Fit) -> None:
        cube, unit, observed = self._cube(fit), self.words.time(), self.traits.observed_curves
        private, count = self.settings.get("profiles") == EVERY_PATIENT, cube.sizes["profile"]
        title, start = "Predicted cumulative incidence", cube.attrs.get("start")
        # Aalen-Johansen's profiles are groups, whose mean says little.
        if private or count > (MOST_CURVES if observed else MOST_PROFILES):
            title = f"Mean {title.lower()} of {count:,} {'patients' if private else 'profiles'}"
            cube = self.words.onto(mean_over(cube.cif, "profile").to_dataset(name="cif"))
        title += f" from {start}" if start else ""
        if not observed or start:
            self._add(
                "table of predictions", partial(horizons.risks_table, cube, f"{title} (%)", unit)
            )
        if "time_lost" in cube:
            self._add(
                "table of time lost",
                partial(horizons.risks_table, cube, "Time lost", unit, "time_lost"),
            )
        if observed:  # Their curves were drawn whole, from the fit.
            return
        curves = self._curves(fit, cube)
        several = "profile" in cube.dims and count > 1
        for cause in self.words.in_order(cube).cause.values[:_MOST_CAUSES] if several else [None]:
            self._draw(
                curves, "cif", title, cause=cause, percent=True, steps=curves.attrs.get("steps")
            )

    def _curves(self, fit: Fit, cube: xr.Dataset) -> xr.Dataset:
        """The profiles' whole curves up to the last horizon, if the stored fit can give them."""
        columns, options = profile_columns(fit), self.settings["predict"]
        columns = [*columns, *[options.get("start")] * isinstance(options.get("start"), str)]
        if (
            "profile" not in cube.dims
            or not set(columns) <= set(cube.coords)
            or "recalibration" in fit.dataset
        ):
            return cube
        dropped = "band", "uncertainty", "draws", "time_lost", "codes"
        own = {name: value for name, value in options.items() if name not in dropped}
        profiles = {name: cube[name].values for name in columns} or None
        found = fit.predict(profiles, np.linspace(0, cube.time.values.max(), 121), **own)
        return found.assign_attrs(steps="jump_time" in fit.dataset.coords)

    def _averages(self) -> xr.Dataset:
        averages = self.node.children["standardized"].to_dataset()
        own = [name for name in averages.dims if str(name).startswith("standardized_")]
        plain = {name: str(name).removeprefix("standardized_") for name in own}
        averages = averages.drop_vars(plain.values(), errors="ignore").rename(plain)
        return self.words.onto(averages)

    def _of_averages(self, averages: xr.Dataset) -> None:
        table = partial(horizons.averages_table, averages, "Standardised risks", self.words.time())
        self._add("table of standardised risks", table)
        self._draw(averages, "standardized", percent=True)

    def _draw(self, result: Any, kind: str, title: str = "", **options: Any) -> None:
        self._add(f"{kind} plot", partial(figures.plotted, result, kind, title, **options))

    def _add(self, what: str, make: Callable[[], Table | figures.Picture]) -> None:
        with self._guard(what):
            self.parts.append(make())

    @contextmanager
    def _guard(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # The results are stored by now, and are worth more than their picture.
            self.failures.append(f"The {what} could not be shown ({type(error).__name__}).")
