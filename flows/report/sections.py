"""One analysis's part of the report. A piece that fails leaves a line in its place."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import xarray as xr

from riskset.flows.config.load import EVERY_PATIENT
from riskset.flows.report import figures, tables
from riskset.flows.report.methods import methods
from riskset.pipelines.display.cubes import MOST_CURVES, mean_over
from riskset.pipelines.display.history import followed
from riskset.pipelines.models import specification_of
from riskset.pipelines.models.stored import rebuild
from riskset.pipelines.results.access import headline, view_of
from riskset.pipelines.results.fit import Fit

_MOST_PROFILES = 16


class Chapter:
    """What the template shows of the analysis `name`, which was run with `settings`."""

    def __init__(
        self, name: str, node: xr.DataTree, settings: dict[str, Any], moved: dict[str, Any] | None
    ) -> None:
        self.name, self.model = name, node.attrs["model"]
        self.warnings: list[str] = json.loads(node.attrs["warnings"])
        self.headline: list[str] = []
        self.parts: list[tables.TextTable | figures.Picture] = []
        self.changes: list[tables.TextTable] = []
        self.failures: list[str] = []
        self.methods = ""
        group, private = node.to_dataset(), settings.get("profiles") == EVERY_PATIENT
        with self._guard("results"):
            fit = rebuild(group)
            self.headline = headline(fit)
            self._add("table", partial(tables.summary, fit))
            self._of_fit(fit)
        if "cif" in group:
            with self._guard("predictions"):
                self._of_cube(group, private)
        if "standardized" in node.children:
            with self._guard("standardised risks"):
                self._of_averages(node["standardized"].to_dataset())
        with self._guard("changes"):
            self.changes = tables.changes(moved, private) if moved else []
        with self._guard("methods"):
            self.methods = methods(settings, group)

    def add_history(self, past: xr.Dataset) -> None:
        """Plot this analysis's part of `past`, if it has been run more than once."""
        own = past.sel(analysis=self.name)
        own = own.isel(run=own.n_rows.notnull().values)
        for name in figures.leading(followed(own)) if own.sizes["run"] > 1 else ():
            self._draw(own, "history", measure=name)

    def _of_fit(self, fit: Fit) -> None:
        if "proportionality_p" in fit.dataset:
            self._add("test of constant effects", partial(tables.proportionality, fit.dataset))
        for kind, options in figures.planned(view_of(fit)):
            self._draw(fit, kind, **options)

    def _of_cube(self, group: xr.Dataset, private: bool) -> None:
        count, whom = group.sizes["profile"], "patients" if private else "profiles"
        title = "Predicted cumulative incidence"
        cube, observed = group, specification_of(self.model).traits.observed_curves
        # Aalen-Johansen's profiles are groups, whose mean says little.
        if private or count > (MOST_CURVES if observed else _MOST_PROFILES):
            title = f"Mean predicted cumulative incidence of {count:,} {whom}"
            cube = mean_over(group.cif, "profile").to_dataset(name="cif")
        self._add("table of predictions", partial(tables.over_time, cube, "cif", title))
        # Aalen-Johansen curves were drawn whole, from the fit.
        if not observed:
            self._draw(cube, "cif", title)

    def _of_averages(self, averages: xr.Dataset) -> None:
        titles = {
            "average_cif": "Standardised risk",
            "risk_difference": "Risk difference from the first setting",
            "risk_ratio": "Risk ratio to the first setting",
        }
        for name, title in titles.items():
            if name in averages:
                self._add(title.lower(), partial(tables.over_time, averages, name, title))
        self._draw(averages, "standardized")

    def _draw(self, result: Any, kind: str, title: str = "", **options: Any) -> None:
        self._add(f"{kind} plot", partial(figures.picture, result, kind, title, **options))

    def _add(self, what: str, make: Callable[[], tables.TextTable | figures.Picture]) -> None:
        with self._guard(what):
            self.parts.append(make())

    @contextmanager
    def _guard(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # The results are stored by now, and are worth more than their picture.
            self.failures.append(f"The {what} could not be shown ({type(error).__name__}).")
