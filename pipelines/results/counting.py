"""The patients and events behind a fit, for its table and for disclosure control."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.copies import as_recorded, copies_of
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.periods import Periods
from riskset.pipelines.display.terms import encoders_in
from riskset.pipelines.errors import RisksetError, RisksetWarning
from riskset.pipelines.inference.level_counts import Horizons, LevelCounts, count_levels
from riskset.pipelines.tables.control import Control

_COUNTS, _KNOWN = "level_counts", "level_counts_known"


def counts_of(fit: Any, times: Sequence[float] | None = None) -> LevelCounts | None:
    """The counts of a fit's rows, which it keeps from then on.

    It is None if they were never counted, and the cohort is absent or has changed.
    """
    data = fit.dataset
    wanted = _COUNTS not in data.attrs or times is not None
    if wanted and fit.cohort is not None and "rows" in fit._reading:
        with suppress(RisksetError, OSError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RisksetWarning)  # The fit has given them.
            _count(fit, np.unique(fit._tied(np.array(times or (), float))))
    return LevelCounts.from_json(data.attrs[_COUNTS]) if _COUNTS in data.attrs else None


def counts_under(control: Control, fit: Any) -> LevelCounts | None:
    """`counts_of`, but under `control` neither imputed cells nor more rows make more patients."""
    counts, attrs = counts_of(fit), fit.dataset.attrs
    if not (control and counts):
        return counts
    if is_pooled_over_levels(fit):
        if _KNOWN not in attrs:
            return None
        counts = counts.vouched_by(LevelCounts.from_json(attrs[_KNOWN]), control.least)
    return counts.by_events() if fit._reading["start_stop"] else counts


def is_pooled_over_levels(fit: Any) -> bool:
    """Whether imputed values may be among those that it counts by."""
    return "imputations" in fit.dataset.attrs and not fit._traits.scores


def _count(fit: Any, times: Floats) -> None:
    data, cohort = fit.dataset, fit.cohort
    copies = copies_of(cohort) if cohort._is_imputed else None
    rows = select_rows(copies.one(0) if copies else cohort, start_stop=True, **fit._reading["rows"])
    if not np.array_equal(list(rows.status_counts.values()), data.status_count):
        return
    counts = _counted(fit, rows, times)
    data.attrs[_COUNTS] = counts.to_json()
    if copies and copies.cells and is_pooled_over_levels(fit):
        recorded = as_recorded(cohort)
        recorded.missing = "drop"
        known = select_rows(recorded, start_stop=True, **fit._reading["rows"])
        if known.causes == rows.causes:
            data.attrs[_KNOWN] = _counted(fit, known, times, counts).to_json()


def _counted(fit: Any, rows: Rows, times: Floats, like: LevelCounts | None = None) -> LevelCounts:
    data = fit.dataset
    when = Horizons(times, Grouping.fit([], rows), fit._traits.scores)
    if fit._traits.effects:
        when = when._replace(groups=Grouping.from_json(fit._state["arms"]), kept=fit._untrimmed)
    encoders = encoders_in(data) if "coef" in data else []
    used = data.term.values[data.coef.fillna(0).values.any(axis=0)] if encoders else []
    return count_levels(rows, encoders, Periods.stored_in(data), used, when, like)
