"""One cause's ratios and tests, and the events on which they rest."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskset.pipelines.display.terms import Effect, Line
from riskset.pipelines.inference.level_counts import Cells, LevelCounts
from riskset.pipelines.inference.wald import wald_test


class Ratios(NamedTuple):
    """One cause of a fit. `summary` and `crude` are by term, and `ratio` names their estimate.

    `effects` are by their keys, and have terms in `summary`.
    """

    data: xr.Dataset
    summary: pd.DataFrame
    ratio: str
    effects: Mapping[tuple[str, ...], Effect]
    counts: LevelCounts | None
    crude: pd.DataFrame | None = None
    bootstrap: bool = False

    @property
    def cause(self) -> Any:
        """Its label."""
        return self.data.cause.item()

    @property
    def tested(self) -> bool:
        """Whether it has p-values."""
        return "p" in self.summary and "coef_draws" not in self.data

    def estimate(self, term: str, crude: bool = False) -> list[float] | None:
        """The ratio with any limits, or None where it is absent or infinite."""
        table = self.crude if crude else self.summary
        if table is None or term not in table.index or np.isinf(table.loc[term].get("se", 0.0)):
            return None
        return [table.at[term, name] for name in (self.ratio, "lower", "upper") if name in table]

    def p(self, effect: Effect) -> float:
        """That none of the effect's terms matters."""
        terms, data = [term for term in effect.terms if term in self.summary.index], self.data
        if len(terms) == 1:
            return self.summary.p[terms[0]] if self.estimate(terms[0]) else np.nan
        if "joint_p" in data:
            return float(data.joint_p.to_series().get(effect.source, np.nan))
        end = "_bootstrap" * self.bootstrap
        own = data.sel(term=terms, term2=terms)
        spread = own[f"coef_cov{end}"].values, own[f"coef_se{end}"].values
        return wald_test(np.eye(len(terms)), own.coef.values, *spread)[2]

    def cells(self, effect: Effect) -> Cells | None:
        """The patients and events of an effect, if they were counted."""
        return self.counts.cells.get(effect.source) if self.counts else None

    def fewest_events(self, effect: Effect, line: Line | None) -> float:
        """Of all the cells that a line compares. None is the whole effect."""
        if self.counts is None:
            return 0.0
        fewest = self.counts.telling(effect.source)[self.counts.column(self.cause)]
        # A main effect holds at one level of whatever it interacts with.
        wider = [own for own in self.effects.values() if set(effect.factors) < set(own.factors)]
        for other in effect, *wider:
            if (cells := self.cells(other)) is None:
                return 0.0
            events = cells.informative()[..., self.counts.column(self.cause)]
            if other is effect and line is not None:
                events = events.sum(axis=-1) if line.period is None else events[..., line.period]
                if effect.reference and line.cell[0] is not None:
                    events = events[np.array([line.cell[0], effect.reference.cell[0]])]
            fewest = min(fewest, events.min())
        return fewest
