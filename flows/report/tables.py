"""The report's tables, as text, and cut to a length that a person reads."""

import json
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskset.pipelines.display.coefficients import strongest
from riskset.pipelines.display.cubes import laid_out
from riskset.pipelines.display.curves import limits_label
from riskset.pipelines.display.style import number
from riskset.pipelines.results.fit import Fit

_MOST_ROWS = 100
_MOST_CHANGES = 20
_MOST_TIMES = 5
_ABSENT = "–"


class TextTable(NamedTuple):
    """Rows of text, whose first `labels` cells name them. `note` says what was left out."""

    title: str
    head: list[str]
    rows: list[list[str]]
    labels: int
    note: str = ""


def figure(value: Any) -> str:
    """A cell's text."""
    if pd.isna(value):
        return _ABSENT
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        if 1e4 <= abs(float(value)) < 1e12:
            return f"{value:,.0f}"
        return f"{value:.4g}".replace("inf", "∞")
    return str(value)


def from_frame(title: str, frame: pd.DataFrame, note: str = "") -> TextTable:
    """`frame`, with its index as the labels."""
    labels, flat = frame.index.nlevels, frame.reset_index(allow_duplicates=True)
    rows = [
        [*map(number, row[:labels]), *map(figure, row[labels:])]
        for row in islice(flat.itertuples(index=False, name=None), _MOST_ROWS)
    ]
    if len(frame) > _MOST_ROWS:
        note = f"The first {_MOST_ROWS} of {len(frame):,} rows. {note}"
    return TextTable(title, [str(name) for name in flat.columns], rows, labels, note)


def settings(cohort: Mapping[str, Any]) -> dict[str, str]:
    """The cohort's keys that have a value. Those for dates and weights need their column."""
    needs = {"unit": "origin", "weight_type": "weight"}
    cohort = {**cohort.get("build", {}), **cohort, "build": None}
    if cohort.get("events"):
        cohort |= {"status": None, "censored": None}
    return {
        key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for key, value in cohort.items()
        if cohort.get(needs.get(key, key)) is not None
    }


def attrition(steps: Sequence[Mapping[str, Any]]) -> TextTable:
    """Who is left after each rule of a built cohort."""
    return from_frame("Attrition", pd.DataFrame(steps).set_index("step"))


def rows_used(tree: xr.DataTree, names: Sequence[str]) -> TextTable:
    """Each analysis's rows: dropped, used, and by status."""
    counts: list[Any] = [
        tree[name].status_count.to_series().rename(number) if "status_count" in tree[name] else {}
        for name in names
    ]
    codes = list(dict.fromkeys(code for own in counts for code in dict(own)))
    rows = [
        [name, *(figure(tree[name].attrs[key]) for key in ("n_dropped", "n_rows"))]
        + [figure(own.get(code)) for code in codes]
        for name, own in zip(names, counts, strict=True)
    ]
    head = ["analysis", "dropped", "used", *(f"status {code}" for code in codes)]
    note = "A row is dropped when it lacks a value that the analysis uses. Rows that filters or a "
    return TextTable("Rows", head, rows, 1, note + "weight of 0 leave out are not counted.")


def summary(fit: Fit) -> TextTable:
    """The fit's own table. Of very many terms, it keeps those that matter most."""
    frame, notes = fit.summary(), []
    if "lower" in frame and "brier" not in fit.dataset:
        notes.append(f"lower and upper are {100 * fit.dataset.attrs.get('level', 0.95):g}% limits.")
    if "coef_bootstrap" in fit.dataset:
        frame["bootstrap_se"] = fit.dataset.coef_se_bootstrap.to_series()
    if len(frame) > _MOST_ROWS and "term" in frame.index.names:
        count = len(frame)
        frame = strongest(frame[frame.selected] if "selected" in frame else frame, _MOST_ROWS)
        notes.append(f"The strongest {len(frame)} of {count:,} rows. The stored run has them all.")
    return from_frame("Results", frame, " ".join(notes))


def proportionality(data: xr.Dataset) -> TextTable:
    """The tests of constant effects, the smallest p-values first."""
    columns = {name: data[f"proportionality_{name}"].to_series() for name in ("statistic", "p")}
    frame = pd.DataFrame(columns).dropna(how="all").sort_values("p")
    return from_frame("Test of constant effects", frame)


def over_time(data: xr.Dataset, name: str, title: str) -> TextTable:
    """`name` with its limits, with a row for each cause and series, and a column for each time."""
    cube, notes = laid_out(data, name), []
    if name.startswith("risk_"):
        cube = cube.isel(series=slice(1, None))
    if (count := cube.time.size) > _MOST_TIMES:
        cube = cube.isel(time=np.linspace(0, count - 1, _MOST_TIMES).round().astype(int))
        notes.append(f"{_MOST_TIMES} of {count:,} times.")
    cells = _decimals(cube[name])
    if f"{name}_lower" in cube:
        lower, upper = _decimals(cube[f"{name}_lower"]), _decimals(cube[f"{name}_upper"])
        limits = " (" + lower + "\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}" + upper + ")"
        cells = np.where(cube[name].isnull(), cells, cells + limits)
        notes.append(f"In brackets: {limits_label(data).lower()}.")
    index = pd.MultiIndex.from_product([cube.cause.values, cube.series.values], names=["cause", ""])
    columns = [f"time {number(time)}" for time in cube.time.values]
    frame = pd.DataFrame(cells.swapaxes(0, 1).reshape(len(index), -1), index, columns)
    if cube.series.size == 1 and not name.startswith("risk_"):
        frame = frame.droplevel(1)
    title += f": {cube.attrs['shared']}" if cube.attrs["shared"] else ""
    return from_frame(title, frame, " ".join(notes))


def _decimals(values: xr.DataArray) -> Any:
    def text(value: float) -> str:
        return _ABSENT if np.isnan(value) else f"{value:.{4 if abs(value) < 0.01 else 3}f}"

    return np.vectorize(text, [object])(values.values)


def changes(moved: Mapping[str, Any], private: bool) -> list[TextTable]:
    """The counts before and after, and the coefficients and risks that moved most."""
    counts = {"rows": moved["rows"]} | {f"status {c}": pair for c, pair in moved["status"].items()}
    frame = pd.DataFrame(list(counts.values()), pd.Index(counts, name=""), ["before", "after"])
    found = [from_frame("Counts", frame.assign(change=frame.after - frame.before))]
    if moved.get("coefficients"):
        frame = pd.DataFrame(moved["coefficients"]).set_index(["cause", "term"]).astype(float)
        note = "shift_se is the change in the earlier fit's standard errors."
        found.append(_most_moved("Coefficients", frame, frame.shift_se, note))
    if moved.get("risks"):
        frame = pd.DataFrame(moved["risks"]).set_index(["cause", "time"]).astype(float)
        # The largest shift in a whole cohort is one patient's.
        frame = frame.drop(columns="largest_shift") if private else frame
        found.append(_most_moved("Mean risks", frame, frame.after - frame.before))
    return found


def _most_moved(title: str, frame: pd.DataFrame, shift: pd.Series, note: str = "") -> TextTable:
    if len(frame) > _MOST_CHANGES:
        size = shift.fillna(frame.after - frame.before).abs().fillna(np.inf)
        note = f"The {_MOST_CHANGES} of {len(frame):,} that moved most. {note}"
        frame = frame.iloc[np.sort(np.argsort(-size.to_numpy(), kind="stable")[:_MOST_CHANGES])]
    return from_frame(title, frame, note)
